// SPDX-License-Identifier: GPL-2.0
/*
 * Watches what srpt_rs asks of soft RoCE and soft iWARP, which accept nearly anything.
 *
 * It puts itself in front of the verbs of each such device that exists or appears while it is
 * loaded. It warns of the quirks that softib reports, and shows in its parameters the most that
 * it has seen, so that a test can tell whether a limit was kept. Writing 0 starts a figure anew.
 */

#include <linux/module.h>
#include <rdma/iw_cm.h>

#include "quirks.h"

#define FIGURE(name, meaning)			\
	static unsigned int name;		\
	module_param(name, uint, 0644);		\
	MODULE_PARM_DESC(name, meaning)

FIGURE(sges, "The most SGEs in a work request");
FIGURE(sge_bytes, "The longest SGE of an RDMA write, or of a read that needs no registration");
FIGURE(reads, "The most RDMA reads that a connection was allowed to have in flight");

/* The verbs of the two drivers, which are the same for all of their devices. */
static struct ib_device_ops rxe_verbs, siw_verbs;

static struct ib_device_ops *verbs_of(struct ib_device *device)
{
	return device->ops.driver_id == RDMA_DRIVER_RXE ? &rxe_verbs : &siw_verbs;
}

static bool is_watched(struct ib_qp *qp)
{
	return qp->res.kern_name && !strcmp(qp->res.kern_name, "srpt_rs");
}

static void note(unsigned int *most, unsigned int value)
{
	unsigned int before = READ_ONCE(*most);

	while (value > before && !try_cmpxchg(most, &before, value))
		;
}

static void watch(struct ib_device *device, const struct ib_send_wr *wr)
{
	const char *quirk = quirk_in(device, wr);

	WARN_RATELIMIT(quirk, "verbs_watch: misuse: %s\n", quirk);
	note(&sges, wr->num_sge);
	if (wr->opcode == IB_WR_RDMA_WRITE || wr->opcode == IB_WR_RDMA_READ)
		for (int i = 0; i < wr->num_sge; i++)
			note(&sge_bytes, wr->sg_list[i].length);
}

static int post_send(struct ib_qp *qp, const struct ib_send_wr *first,
		     const struct ib_send_wr **bad)
{
	if (is_watched(qp))
		for (const struct ib_send_wr *wr = first; wr; wr = wr->next)
			watch(qp->device, wr);
	return verbs_of(qp->device)->post_send(qp, first, bad);
}

static int modify_qp(struct ib_qp *qp, struct ib_qp_attr *attr, int mask, struct ib_udata *udata)
{
	if (is_watched(qp) && (mask & IB_QP_MAX_QP_RD_ATOMIC))
		note(&reads, attr->max_rd_atomic);
	return verbs_of(qp->device)->modify_qp(qp, attr, mask, udata);
}

static int iw_accept(struct iw_cm_id *id, struct iw_cm_conn_param *parameters)
{
	note(&reads, parameters->ord);
	return siw_verbs.iw_accept(id, parameters);
}

static int add(struct ib_device *device)
{
	struct ib_device_ops *ops = &device->ops;

	if (ops->driver_id != RDMA_DRIVER_RXE && ops->driver_id != RDMA_DRIVER_SIW)
		return -EOPNOTSUPP;
	*verbs_of(device) = *ops;
	WRITE_ONCE(ops->post_send, post_send);
	WRITE_ONCE(ops->modify_qp, modify_qp);
	if (ops->iw_accept)
		WRITE_ONCE(ops->iw_accept, iw_accept);
	return 0;
}

static struct ib_client client = { .name = "verbs_watch", .add = add };

/* There is no way to wait for the callers of these verbs, so the module cannot be unloaded. */
static int __init verbs_watch_init(void)
{
	return ib_register_client(&client);
}

module_init(verbs_watch_init);
MODULE_DESCRIPTION("Watches the work requests of srpt_rs on soft RoCE and soft iWARP, for tests");
MODULE_LICENSE("GPL");
