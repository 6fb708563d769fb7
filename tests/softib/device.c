// SPDX-License-Identifier: GPL-2.0
/*
 * The module, its parameters, and an adapter for each of two PCI functions.
 *
 * The functions are QEMU's "edu" device. Their registers are never touched: an adapter needs one
 * only for its place behind the IOMMU or the bounce buffers.
 */

#include "softib.h"

#include <linux/debugfs.h>
#include <linux/module.h>
#include <linux/pci.h>

#define PCI_VENDOR_QEMU	0x1234
#define PCI_DEVICE_EDU	0x11e8

DEFINE_SPINLOCK(softib_lock);
struct softib_adapter *softib_adapters[SOFTIB_ADAPTERS];
static struct dentry *debugfs;

#define USUAL_LIMITS {				\
	.send_sges = 30,			\
	.read_sges = 30,			\
	.queue_entries = 16384,			\
	.shared_entries = 32768,		\
	.completions = SZ_4M - 1,		\
	.reads = SOFTIB_MOST_READS,		\
	.message_bytes = SZ_1G,			\
	.segment_bytes = SZ_1G,			\
	.region_pages = 512,			\
}

/* Only softib0 has the chosen limits, so that a test can squeeze the target and not ib_srp. */
static struct softib_limits chosen = USUAL_LIMITS;
static const struct softib_limits usual = USUAL_LIMITS;

#define LIMIT(name, field, meaning)				\
	module_param_named(name, chosen.field, uint, 0444);	\
	MODULE_PARM_DESC(name, meaning " on softib0")

LIMIT(max_send_sge, send_sges, "SGEs in a send or an RDMA write");
LIMIT(max_sge_rd, read_sges, "SGEs in an RDMA read");
LIMIT(max_sgl_rd, quick_read_sges, "SGEs in an RDMA read of full speed (3 on mlx5)");
LIMIT(max_qp_wr, queue_entries, "Entries in a send or receive queue");
LIMIT(max_srq_wr, shared_entries, "Entries in a shared receive queue");
LIMIT(max_cqe, completions, "Entries in a completion queue");
LIMIT(max_rd_atom, reads, "RDMA reads in flight");
LIMIT(max_msg_sz, message_bytes, "Bytes in a message");
LIMIT(max_segment, segment_bytes, "Bytes in a DMA segment");
LIMIT(max_mr_pages, region_pages, "Pages in a fast registration");

unsigned int softib_latency_ns = 1000;
module_param_named(latency_ns, softib_latency_ns, uint, 0644);
MODULE_PARM_DESC(latency_ns, "How long a message takes to cross the cable");

unsigned int softib_link_mbps;
module_param_named(link_mbps, softib_link_mbps, uint, 0644);
MODULE_PARM_DESC(link_mbps, "Megabits that a cable carries each way in a second, or 0 for no limit");

unsigned int softib_moderation_ns;
module_param_named(moderation_ns, softib_moderation_ns, uint, 0644);
MODULE_PARM_DESC(moderation_ns, "The least time between two interrupts");

bool softib_payload = true;
module_param_named(payload, softib_payload, bool, 0644);
MODULE_PARM_DESC(payload, "N copies only the start of each message, for benchmarks");

bool softib_last_wqe_event = true;
module_param_named(last_wqe_event, softib_last_wqe_event, bool, 0644);
MODULE_PARM_DESC(last_wqe_event, "N raises no last-WQE event, like qedr and the newest irdma");

unsigned int softib_destroy_qp_fails;
module_param_named(destroy_qp_fails, softib_destroy_qp_fails, uint, 0644);
MODULE_PARM_DESC(destroy_qp_fails, "Fail to destroy a queue pair of softib0 N times, as ionic can");

static char *make = "";
module_param(make, charp, 0444);
MODULE_PARM_DESC(make, "bnxt_re or irdma has softib0 pass for that driver, and share its faults");

static bool expect_reports;
module_param(expect_reports, bool, 0644);
MODULE_PARM_DESC(expect_reports, "Y logs a misuse without a warning, to test the adapter itself");

/* The tests take any kernel warning for a failure. */
void softib_report(const char *format, ...)
{
	va_list arguments;
	struct va_format text = { .fmt = format, .va = &arguments };

	va_start(arguments, format);
	if (expect_reports)
		pr_info("expected misuse: %pV\n", &text);
	else
		WARN_RATELIMIT(true, "softib: misuse: %pV\n", &text);
	va_end(arguments);
}

static int query_device(struct ib_device *device, struct ib_device_attr *attr,
			struct ib_udata *udata)
{
	const struct softib_limits *limits = softib_limits(device);

	*attr = (struct ib_device_attr) {
		.sys_image_guid = device->node_guid,
		.vendor_id = be64_to_cpu(device->node_guid) >> 40,
		.vendor_part_id = PCI_DEVICE_EDU,
		.device_cap_flags = IB_DEVICE_MEM_MGT_EXTENSIONS | IB_DEVICE_RC_RNR_NAK_GEN,
		.max_mr_size = U64_MAX,
		.page_size_cap = PAGE_SIZE,
		.max_pd = SZ_64K,
		.max_ah = SZ_64K,
		.max_cq = SZ_64K,
		.max_qp = SZ_64K,
		.max_srq = SZ_1K,
		.max_mr = SZ_4M,
		.max_pkeys = SOFTIB_PKEYS,
		.max_qp_wr = limits->queue_entries,
		.max_srq_wr = limits->shared_entries,
		.max_cqe = limits->completions,
		.max_send_sge = limits->send_sges,
		.max_sge_rd = limits->read_sges,
		.max_sgl_rd = limits->quick_read_sges,
		.max_recv_sge = SOFTIB_MOST_RECV_SGES,
		.max_srq_sge = SOFTIB_MOST_RECV_SGES,
		.max_qp_rd_atom = limits->reads,
		.max_qp_init_rd_atom = limits->reads,
		.max_res_rd_atom = limits->reads * SZ_64K,
		.max_fast_reg_page_list_len = limits->region_pages,
	};
	return 0;
}

static int alloc_ucontext(struct ib_ucontext *context, struct ib_udata *udata)
{
	return 0;
}

static void release_ucontext(struct ib_ucontext *context)
{
}

/*
 * rdma-core's ipathverbs provider claims devices of the former qib driver, and under version 1 of
 * its ABI makes a system call for every verb. So stock libibverbs works with no provider of ours.
 */
static const struct ib_device_ops device_ops = {
	.owner = THIS_MODULE,
	.driver_id = RDMA_DRIVER_QIB,
	.uverbs_abi_ver = 1,
	.query_device = query_device,
	.alloc_ucontext = alloc_ucontext,
	.dealloc_ucontext = release_ucontext,
	.disassociate_ucontext = release_ucontext,
	INIT_RDMA_OBJ_SIZE(ib_ucontext, softib_ucontext, ib),
};

static void describe(struct softib_adapter *adapter, struct pci_dev *pci)
{
	struct ib_device *device = &adapter->ib;

	snprintf(device->node_desc, sizeof(device->node_desc), "softib%u", adapter->index);
	device->node_type = RDMA_NODE_IB_CA;
	device->node_guid = softib_guid(adapter, 0);
	device->phys_port_cnt = SOFTIB_PORTS;
	device->num_comp_vectors = num_possible_cpus();
	device->dev.parent = &pci->dev;
	device->uverbs_cmd_mask |= BIT_ULL(IB_USER_VERBS_CMD_POST_SEND) |
				   BIT_ULL(IB_USER_VERBS_CMD_POST_RECV) |
				   BIT_ULL(IB_USER_VERBS_CMD_POST_SRQ_RECV) |
				   BIT_ULL(IB_USER_VERBS_CMD_POLL_CQ) |
				   BIT_ULL(IB_USER_VERBS_CMD_REQ_NOTIFY_CQ);
	ib_set_device_ops(device, &device_ops);
	ib_set_device_ops(device, &softib_port_ops);
	ib_set_device_ops(device, &softib_subnet_ops);
	ib_set_device_ops(device, &softib_memory_ops);
	ib_set_device_ops(device, &softib_completion_ops);
	ib_set_device_ops(device, &softib_queue_pair_ops);
	ib_set_device_ops(device, &softib_post_ops);
	if (!adapter->index && !strcmp(make, "bnxt_re"))
		device->ops.driver_id = RDMA_DRIVER_BNXT_RE;
	else if (!adapter->index && !strcmp(make, "irdma"))
		device->ops.driver_id = RDMA_DRIVER_IRDMA;
}

static int probe(struct pci_dev *pci, const struct pci_device_id *id)
{
	struct iommu_domain *domain = iommu_get_domain_for_dev(&pci->dev);
	unsigned int index = softib_adapters[0] ? 1 : 0;
	struct softib_adapter *adapter;
	int error;

	if (softib_adapters[index])
		return -ENODEV;
	error = dma_set_mask_and_coherent(&pci->dev, DMA_BIT_MASK(64));
	if (error)
		return error;
	adapter = ib_alloc_device(softib_adapter, ib);
	if (!adapter)
		return -ENOMEM;
	adapter->index = index;
	adapter->limits = index ? usual : chosen;
	if (domain && (domain->type & __IOMMU_DOMAIN_PAGING))
		adapter->domain = domain;
	dma_set_max_seg_size(&pci->dev, adapter->limits.segment_bytes);
	describe(adapter, pci);
	for (u32 number = 1; number <= SOFTIB_PORTS; number++)
		softib_init_port(adapter, number);

	error = ib_register_device(&adapter->ib, adapter->ib.node_desc, &pci->dev);
	if (error) {
		ib_dealloc_device(&adapter->ib);
		return error;
	}
	scoped_guard(spinlock_irq, &softib_lock)
		softib_adapters[index] = adapter;
	softib_add_controls(adapter, debugfs);
	pci_set_drvdata(pci, adapter);
	return 0;
}

static void remove(struct pci_dev *pci)
{
	struct softib_adapter *adapter = pci_get_drvdata(pci);

	debugfs_remove(adapter->debugfs);
	ib_unregister_device(&adapter->ib);
	scoped_guard(spinlock_irq, &softib_lock)
		softib_adapters[adapter->index] = NULL;
	ib_dealloc_device(&adapter->ib);
}

static const struct pci_device_id functions[] = {
	{ PCI_DEVICE(PCI_VENDOR_QEMU, PCI_DEVICE_EDU) },
	{}
};

static struct pci_driver driver = {
	.name = "softib",
	.id_table = functions,
	.probe = probe,
	.remove = remove,
};

static int __init softib_init(void)
{
	int error;

	if (chosen.send_sges > SOFTIB_MOST_SGES || chosen.reads > SOFTIB_MOST_READS) {
		pr_err("max_send_sge is at most %d, and max_rd_atom at most %d\n",
		       SOFTIB_MOST_SGES, SOFTIB_MOST_READS);
		return -EINVAL;
	}
	softib_start_engine();
	debugfs = debugfs_create_dir("softib", NULL);
	error = pci_register_driver(&driver);
	if (error)
		debugfs_remove(debugfs);
	return error;
}

static void __exit softib_exit(void)
{
	pci_unregister_driver(&driver);
	debugfs_remove(debugfs);
	softib_stop_engine();
}

module_init(softib_init);
module_exit(softib_exit);
MODULE_DESCRIPTION("Two strict software InfiniBand adapters, for tests");
MODULE_LICENSE("GPL");
