// SPDX-License-Identifier: GPL-2.0
/*
 * bindgen's input, and wrappers for the inline functions and macros that Rust cannot call.
 * Rust sees each name without its prefix.
 */

#include <linux/blkdev.h>
#include <linux/inetdevice.h>
#include <linux/module.h>
#include <linux/namei.h>
#include <linux/nsproxy.h>
#include <linux/random.h>
#include <linux/ratelimit.h>
#include <net/net_namespace.h>
#include <rdma/ib_cache.h>
#include <rdma/ib_cm.h>
#include <rdma/ib_mad.h>
#include <rdma/ib_verbs.h>
#include <rdma/rdma_cm.h>
#include <scsi/scsi_common.h>
#include <scsi/scsi_proto.h>
#include <target/target_core_base.h>
#include <target/target_core_backend.h>
#include <target/target_core_fabric.h>

#ifdef __BINDGEN__
/* Page allocations that fail, and never call the OOM killer. */
const gfp_t SRPT_RS_GFP_PERSIST = GFP_KERNEL | __GFP_ZERO | __GFP_NOWARN | __GFP_RETRY_MAYFAIL;
const gfp_t SRPT_RS_GFP_TRY = GFP_KERNEL | __GFP_ZERO | __GFP_NOWARN | __GFP_NORETRY;
const gfp_t SRPT_RS_GFP_IF_FREE = GFP_NOWAIT | __GFP_ZERO | __GFP_NOWARN;
const gfp_t SRPT_RS_GFP_THISNODE = __GFP_THISNODE;
const gfp_t SRPT_RS_GFP_KERNEL = GFP_KERNEL;
const int SRPT_RS_HZ = HZ;
#else
MODULE_VERSION(SRPT_RS_VERSION);
#define CREATE_TRACE_POINTS
#endif
#include "trace.h"
#include "../compat/compat.h"

/* Memory */

struct page *srpt_rs_alloc_pages_node(int node, gfp_t gfp, unsigned int order)
{
	return alloc_pages_node(node, gfp, order);
}

void *srpt_rs_page_address(const struct page *page)
{
	return page_address(page);
}

unsigned long srpt_rs_totalram_pages(void)
{
	return totalram_pages();
}

void srpt_rs_sg_set_buf(struct scatterlist *sg, const void *buf, unsigned int len)
{
	sg_set_buf(sg, buf, len);
}

void *srpt_rs_sg_virt(struct scatterlist *sg)
{
	return sg_virt(sg);
}

int srpt_rs_sg_page_count(struct scatterlist *sg)
{
	return page_count(sg_page(sg));
}

unsigned int srpt_rs_sg_dma_len(const struct scatterlist *sg)
{
	return sg_dma_len(sg);
}

void srpt_rs_sg_set_dma_len(struct scatterlist *sg, unsigned int len)
{
	sg_dma_len(sg) = len;
}

unsigned int srpt_rs_nr_cpus_node(int node)
{
	return nr_cpus_node(node);
}

unsigned int srpt_rs_num_nodes_with_cpus(void)
{
	return num_node_state(N_CPU);
}

unsigned int srpt_rs_num_online_cpus(void)
{
	return num_online_cpus();
}

/* Locks, lists and contexts */

void srpt_rs_spin_lock(spinlock_t *lock)
{
	spin_lock(lock);
}

void srpt_rs_spin_unlock(spinlock_t *lock)
{
	spin_unlock(lock);
}

unsigned long srpt_rs_spin_lock_irqsave(spinlock_t *lock)
{
	unsigned long flags;

	spin_lock_irqsave(lock, flags);
	return flags;
}

bool srpt_rs_spin_trylock_irqsave(spinlock_t *lock, unsigned long *flags)
{
	return spin_trylock_irqsave(lock, *flags);
}

void srpt_rs_spin_unlock_irqrestore(spinlock_t *lock, unsigned long flags)
{
	spin_unlock_irqrestore(lock, flags);
}

void srpt_rs_mutex_lock(struct mutex *lock)
{
	mutex_lock(lock);
}

void srpt_rs_mutex_unlock(struct mutex *lock)
{
	mutex_unlock(lock);
}

void *srpt_rs_rcu_dereference(void __rcu **pointer)
{
	return rcu_dereference(*pointer);
}

unsigned int srpt_rs_kref_read(const struct kref *kref)
{
	return kref_read(kref);
}

bool srpt_rs_refcount_dec_and_test(refcount_t *count)
{
	return refcount_dec_and_test(count);
}

void srpt_rs_list_add(struct list_head *entry, struct list_head *head)
{
	list_add(entry, head);
}

void srpt_rs_list_del(struct list_head *entry)
{
	list_del(entry);
}

bool srpt_rs_list_empty_careful(const struct list_head *head)
{
	return list_empty_careful(head);
}

void srpt_rs_warn_once(const char *what)
{
	WARN_ONCE(1, "srpt_rs: %s\n", what);
}

bool srpt_rs_in_task(void)
{
	return in_task();
}

struct workqueue_struct *srpt_rs_alloc_workqueue(const char *name, unsigned int flags, int max_active)
{
	return alloc_workqueue("%s", flags, max_active, name);
}

void srpt_rs_ratelimit_state_init(struct ratelimit_state *state, int interval, int burst)
{
	ratelimit_state_init(state, interval, burst);
}

int srpt_rs_notifier_from_errno(int error)
{
	return notifier_from_errno(error);
}

u32 srpt_rs_get_random_u32(void)
{
	return get_random_u32();
}

const char *srpt_rs_module_version(void)
{
	return THIS_MODULE->version;
}

void srpt_rs_pin_module(void)
{
	__module_get(THIS_MODULE);
}

void srpt_rs_dev_put(struct net_device *netdev)
{
	dev_put(netdev);
}

unsigned int srpt_rs_scsi_command_size(const unsigned char *cdb)
{
	return scsi_command_size(cdb);
}

/* Network namespaces */

struct nsproxy *srpt_rs_current_nsproxy(void)
{
	return current->nsproxy;
}

struct net *srpt_rs_get_net(struct net *net)
{
	return get_net(net);
}

void srpt_rs_put_net(struct net *net)
{
	put_net(net);
}

unsigned int srpt_rs_net_inode(struct net *net)
{
	return net->ns.inum;
}

/* RDMA devices */

void srpt_rs_ib_dealloc_pd(struct ib_pd *pd)
{
	ib_dealloc_pd(pd);
}

int srpt_rs_ibdev_to_node(struct ib_device *device)
{
	return ibdev_to_node(device);
}

enum rdma_driver_id srpt_rs_ib_driver_id(const struct ib_device *device)
{
	return device->ops.driver_id;
}

bool srpt_rs_rdma_protocol_iwarp(const struct ib_device *device, u32 port)
{
	return rdma_protocol_iwarp(device, port);
}

bool srpt_rs_rdma_protocol_roce(const struct ib_device *device, u32 port)
{
	return rdma_protocol_roce(device, port);
}

bool srpt_rs_rdma_cap_ib_cm(const struct ib_device *device, u32 port)
{
	return rdma_cap_ib_cm(device, port);
}

bool srpt_rs_rdma_cap_ib_mad(const struct ib_device *device, u32 port)
{
	return rdma_cap_ib_mad(device, port);
}

u32 srpt_rs_rdma_start_port(const struct ib_device *device)
{
	return rdma_start_port(device);
}

u32 srpt_rs_rdma_end_port(const struct ib_device *device)
{
	return rdma_end_port(device);
}

void srpt_rs_rdma_destroy_ah(struct ib_ah *ah, u32 flags)
{
	rdma_destroy_ah(ah, flags);
}

/* DMA */

bool srpt_rs_ib_uses_virt_dma(struct ib_device *device)
{
	return ib_uses_virt_dma(device);
}

unsigned int srpt_rs_ib_dma_max_seg_size(struct ib_device *device)
{
	return ib_dma_max_seg_size(device);
}

int srpt_rs_ib_dma_map_sg(struct ib_device *device, struct scatterlist *sg, int count,
			  enum dma_data_direction direction)
{
	return ib_dma_map_sg(device, sg, count, direction);
}

void srpt_rs_ib_dma_unmap_sg(struct ib_device *device, struct scatterlist *sg, int count,
			     enum dma_data_direction direction)
{
	ib_dma_unmap_sg(device, sg, count, direction);
}

void srpt_rs_dma_sync_sg_for_cpu(struct device *device, struct scatterlist *sg, int count,
				 enum dma_data_direction direction)
{
	dma_sync_sg_for_cpu(device, sg, count, direction);
}

void srpt_rs_dma_sync_sg_for_device(struct device *device, struct scatterlist *sg, int count,
				    enum dma_data_direction direction)
{
	dma_sync_sg_for_device(device, sg, count, direction);
}

u64 srpt_rs_ib_dma_map_single(struct ib_device *device, void *buf, size_t len,
			      enum dma_data_direction direction)
{
	return ib_dma_map_single(device, buf, len, direction);
}

bool srpt_rs_dma_need_sync(struct device *device, u64 address)
{
	return dma_need_sync(device, address);
}

size_t srpt_rs_dma_max_mapping_size(struct device *device)
{
	return dma_max_mapping_size(device);
}

void srpt_rs_dma_unmap_single_unsynced(struct device *device, u64 address, size_t len,
				       enum dma_data_direction direction)
{
	dma_unmap_single_attrs(device, address, len, direction, DMA_ATTR_SKIP_CPU_SYNC);
}

int srpt_rs_ib_dma_mapping_error(struct ib_device *device, u64 address)
{
	return ib_dma_mapping_error(device, address);
}

void srpt_rs_ib_dma_unmap_single(struct ib_device *device, u64 address, size_t len,
				 enum dma_data_direction direction)
{
	ib_dma_unmap_single(device, address, len, direction);
}

void srpt_rs_ib_dma_sync_single_for_cpu(struct ib_device *device, u64 address, size_t len,
					enum dma_data_direction direction)
{
	ib_dma_sync_single_for_cpu(device, address, len, direction);
}

void srpt_rs_ib_dma_sync_single_for_device(struct ib_device *device, u64 address, size_t len,
					   enum dma_data_direction direction)
{
	ib_dma_sync_single_for_device(device, address, len, direction);
}

/* Queues */

struct ib_qp *srpt_rs_ib_create_qp(struct ib_pd *pd, struct ib_qp_init_attr *attr)
{
	return ib_create_qp(pd, attr);
}

struct ib_srq *srpt_rs_ib_create_srq(struct ib_pd *pd, struct ib_srq_init_attr *attr)
{
	return ib_create_srq(pd, attr);
}

int srpt_rs_ib_post_send(struct ib_qp *qp, const struct ib_send_wr *wr)
{
	return ib_post_send(qp, wr, NULL);
}

int srpt_rs_ib_post_recv(struct ib_qp *qp, const struct ib_recv_wr *wr)
{
	return ib_post_recv(qp, wr, NULL);
}

int srpt_rs_ib_post_srq_recv(struct ib_srq *srq, const struct ib_recv_wr *wr)
{
	return ib_post_srq_recv(srq, wr, NULL);
}

void srpt_rs_ib_advance_fast_reg_key(struct ib_mr *mr)
{
	ib_update_fast_reg_key(mr, ib_inc_rkey(mr->lkey));
}

/* Files */

struct dentry *srpt_rs_lookup_in_dcache(struct dentry *directory, const char *name)
{
	return try_lookup_noperm(&QSTR(name), directory);
}

struct inode *srpt_rs_d_inode(const struct dentry *dentry)
{
	return d_inode(dentry);
}

void srpt_rs_inode_lock_nested(struct inode *inode, enum inode_i_mutex_lock_class subclass)
{
	inode_lock_nested(inode, subclass);
}

void srpt_rs_inode_unlock(struct inode *inode)
{
	inode_unlock(inode);
}

/* Tracepoints */

void srpt_rs_emit_login(u64 channel, const char *initiator, const char *result)
{
	trace_srpt_login(channel, initiator, result);
}

void srpt_rs_emit_command(u64 channel, u64 tag, u64 lun, u8 opcode, u32 out_len, u32 in_len)
{
	trace_srpt_command(channel, tag, lun, opcode, out_len, in_len);
}

void srpt_rs_emit_completion(u64 channel, u64 tag, u8 status, bool aborted)
{
	trace_srpt_completion(channel, tag, status, aborted);
}

void srpt_rs_emit_send_done(u64 channel)
{
	trace_srpt_send_done(channel);
}

void srpt_rs_emit_logout(u64 channel, const char *cause)
{
	trace_srpt_logout(channel, cause);
}
