/* SPDX-License-Identifier: GPL-2.0 */
/* Work requests that most adapters accept, and that one make or another gets wrong. */
#ifndef SOFTIB_QUIRKS_H
#define SOFTIB_QUIRKS_H

#include <rdma/ib_verbs.h>

/* Says what a real adapter would make of the request, or returns NULL if all would agree. */
static inline const char *quirk_in(const struct ib_send_wr *wr)
{
	if (wr->opcode == IB_WR_RDMA_WRITE && !wr->num_sge && wr->sg_list)
		return "an empty RDMA write has an SGE list, whose first entry irdma would send";
	if (wr->opcode == IB_WR_RDMA_READ_WITH_INV && wr->num_sge &&
	    wr->ex.invalidate_rkey != wr->sg_list->lkey)
		return "a read with invalidation lacks the key, which erdma takes from the request";
	for (int i = 0; i < wr->num_sge; i++)
		if (!wr->sg_list[i].length)
			return "an SGE of length 0, which means 2 GiB to mlx4 and mlx5";
	return NULL;
}

#endif
