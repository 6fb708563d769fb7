// SPDX-License-Identifier: GPL-2.0
/*
 * Commits one misuse of softib0 as it loads, so that a test can see the adapter catch it.
 *
 * It connects a queue pair to itself, writes one page to another, and logs whether the data
 * arrived. The parameter names what it does wrong on the way.
 */

#define pr_fmt(format) "softib_misuse: " format

#include <linux/module.h>
#include <rdma/ib_verbs.h>

#define DEPTH	4
#define SGES	2
#define PATTERN	0xa5

static char *misuse = "none";
module_param(misuse, charp, 0444);

struct rig {
	struct ib_device *device;
	struct ib_pd *pd;
	struct ib_cq *cq;
	struct ib_qp *qp;
	/* The source is the first page, and the sink the second. */
	u8 *pages;
	u64 address;
	bool mapped;
};

static bool commits(const char *name)
{
	return !strcmp(misuse, name);
}

static int connect_to_itself(struct rig *rig)
{
	struct ib_port_attr port;
	struct ib_qp_attr attr = {
		.qp_state = IB_QPS_INIT,
		.port_num = 1,
		.qp_access_flags = IB_ACCESS_REMOTE_WRITE,
		.path_mtu = IB_MTU_4096,
		.dest_qp_num = rig->qp->qp_num,
		.ah_attr = { .type = RDMA_AH_ATTR_TYPE_IB, .port_num = 1 },
		.max_rd_atomic = commits("too-many-reads") ? U8_MAX : 1,
		.timeout = 10,
	};
	int error;

	error = ib_query_port(rig->device, 1, &port) ?:
		ib_modify_qp(rig->qp, &attr,
			     IB_QP_STATE | IB_QP_PORT | IB_QP_PKEY_INDEX | IB_QP_ACCESS_FLAGS);
	if (error)
		return error;
	rdma_ah_set_dlid(&attr.ah_attr, port.lid);
	attr.qp_state = IB_QPS_RTR;
	error = ib_modify_qp(rig->qp, &attr,
			     IB_QP_STATE | IB_QP_AV | IB_QP_PATH_MTU | IB_QP_DEST_QPN | IB_QP_RQ_PSN |
			     IB_QP_MAX_DEST_RD_ATOMIC | IB_QP_MIN_RNR_TIMER);
	attr.qp_state = IB_QPS_RTS;
	return error ?: ib_modify_qp(rig->qp, &attr,
				     IB_QP_STATE | IB_QP_SQ_PSN | IB_QP_TIMEOUT | IB_QP_RETRY_CNT |
				     IB_QP_RNR_RETRY | IB_QP_MAX_QP_RD_ATOMIC);
}

static void unmap(struct rig *rig)
{
	if (rig->mapped)
		ib_dma_unmap_single(rig->device, rig->address, 2 * PAGE_SIZE, DMA_BIDIRECTIONAL);
	rig->mapped = false;
}

static DECLARE_COMPLETION(interrupted);

static void handle_completion(struct ib_cq *cq, void *context)
{
	complete(&interrupted);
}

static int post_write(struct rig *rig)
{
	struct ib_sge sges[SGES + 1];
	struct ib_rdma_wr writes[DEPTH + 1];
	int count = commits("send-overrun") ? DEPTH + 1 : commits("completion-overrun") ? DEPTH : 1;

	for (int i = 0; i <= SGES; i++)
		sges[i] = (struct ib_sge) {
			.addr = rig->address,
			.length = commits("empty-sge") ? 0 : PAGE_SIZE,
			.lkey = rig->pd->local_dma_lkey + commits("wrong-local-key"),
		};
	for (int i = 0; i < count; i++)
		writes[i] = (struct ib_rdma_wr) {
			.wr.next = i + 1 < count ? &writes[i + 1].wr : NULL,
			.wr.opcode = IB_WR_RDMA_WRITE,
			.wr.send_flags = IB_SEND_SIGNALED,
			.wr.sg_list = sges,
			.wr.num_sge = commits("too-many-sges") ? SGES + 1 : !commits("stale-sge"),
			.remote_addr = rig->address + PAGE_SIZE,
			.rkey = rig->pd->unsafe_global_rkey + commits("wrong-remote-key"),
		};
	return ib_post_send(rig->qp, &writes[0].wr, NULL);
}

static int write_page(struct rig *rig)
{
	struct ib_recv_wr receive = {};
	int error = 0;

	for (int i = 0; commits("receive-overrun") && i <= DEPTH; i++)
		error = ib_post_recv(rig->qp, &receive, NULL);
	if (error)
		return error;

	ib_dma_sync_single_for_cpu(rig->device, rig->address, PAGE_SIZE, DMA_BIDIRECTIONAL);
	memset(rig->pages, PATTERN, PAGE_SIZE);
	if (!commits("no-sync-for-device"))
		ib_dma_sync_single_for_device(rig->device, rig->address, PAGE_SIZE,
					      DMA_BIDIRECTIONAL);
	if (commits("early-unmap"))
		unmap(rig);
	ib_req_notify_cq(rig->cq, IB_CQ_NEXT_COMP);
	error = post_write(rig);
	if (error)
		return error;
	if (!wait_for_completion_timeout(&interrupted, 60 * HZ))
		return -ETIMEDOUT;
	if (rig->mapped && !commits("no-sync-for-cpu"))
		ib_dma_sync_single_for_cpu(rig->device, rig->address + PAGE_SIZE, PAGE_SIZE,
					   DMA_BIDIRECTIONAL);
	return memchr_inv(rig->pages + PAGE_SIZE, PATTERN, PAGE_SIZE) ? -EIO : 0;
}

static int run_on_queue_pair(struct rig *rig)
{
	struct ib_qp_init_attr init = {
		.send_cq = rig->cq,
		.recv_cq = rig->cq,
		.cap = { .max_send_wr = DEPTH, .max_recv_wr = DEPTH, .max_send_sge = SGES },
		.sq_sig_type = IB_SIGNAL_REQ_WR,
		.qp_type = IB_QPT_RC,
	};
	int error;

	if (commits("queue-too-long"))
		init.cap.max_send_wr = rig->device->attrs.max_qp_wr + 1;
	rig->address = ib_dma_map_single(rig->device, rig->pages, 2 * PAGE_SIZE, DMA_BIDIRECTIONAL);
	if (ib_dma_mapping_error(rig->device, rig->address))
		return -ENOMEM;
	rig->mapped = true;
	rig->qp = ib_create_qp(rig->pd, &init);
	error = PTR_ERR_OR_ZERO(rig->qp);
	if (!error) {
		error = connect_to_itself(rig) ?: write_page(rig);
		ib_destroy_qp(rig->qp);
	}
	unmap(rig);
	return error;
}

static int add(struct ib_device *device)
{
	struct ib_cq_init_attr entries = { .cqe = commits("completion-overrun") ? 1 : 2 * DEPTH };
	struct rig rig = { .device = device };
	int error;

	if (strcmp(dev_name(&device->dev), "softib0"))
		return -EOPNOTSUPP;
	rig.pages = kzalloc(2 * PAGE_SIZE, GFP_KERNEL);
	rig.pd = ib_alloc_pd(device, IB_PD_UNSAFE_GLOBAL_RKEY);
	rig.cq = ib_create_cq(device, handle_completion, NULL, NULL, &entries);
	error = !rig.pages || IS_ERR(rig.pd) || IS_ERR(rig.cq) ? -ENOMEM : run_on_queue_pair(&rig);
	pr_info("%s: %s (%d)\n", misuse, error ? "the data did not arrive" : "the data arrived",
		error);
	if (!IS_ERR(rig.cq))
		ib_destroy_cq(rig.cq);
	if (!IS_ERR(rig.pd))
		ib_dealloc_pd(rig.pd);
	kfree(rig.pages);
	return 0;
}

static struct ib_client client = { .name = "softib_misuse", .add = add };

static int __init misuse_init(void)
{
	return ib_register_client(&client);
}

static void __exit misuse_exit(void)
{
	ib_unregister_client(&client);
}

module_init(misuse_init);
module_exit(misuse_exit);
MODULE_DESCRIPTION("Misuses softib on purpose, to test its reports");
MODULE_LICENSE("GPL");
