/* SPDX-License-Identifier: GPL-2.0 */
/* Work requests that most adapters accept, and that one make or another gets wrong. */
#ifndef SOFTIB_QUIRKS_H
#define SOFTIB_QUIRKS_H

#include <rdma/ib_verbs.h>

/* Says what a real adapter would make of the request, or returns NULL if all would agree. */
static inline const char *quirk_in(const struct ib_device *device, const struct ib_send_wr *wr)
{
	bool is_empty_write = wr->opcode == IB_WR_RDMA_WRITE && !wr->num_sge;

	if (device->ops.driver_id == RDMA_DRIVER_BNXT_RE)
		return is_empty_write ? "an RDMA write has no SGE, and bnxt_re expects one" : NULL;
	if (is_empty_write && wr->sg_list)
		return "an empty RDMA write has an SGE list, whose first entry irdma would send";
	if (is_empty_write && wr->next)
		return "a request follows an empty RDMA write, whose missing SGE cxgb4 would read";
	if (wr->opcode == IB_WR_RDMA_READ_WITH_INV && wr->num_sge &&
	    wr->ex.invalidate_rkey != wr->sg_list->lkey)
		return "a read with invalidation lacks the key, which erdma takes from the request";
	for (int i = 0; i < wr->num_sge; i++)
		if (!wr->sg_list[i].length)
			return "an SGE of length 0, which means 2 GiB to mlx4, mlx5 and ionic";
	return NULL;
}

#endif
