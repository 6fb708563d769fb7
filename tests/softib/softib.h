/* SPDX-License-Identifier: GPL-2.0 */
/*
 * softib: two software InfiniBand adapters for tests, with two ports each, cabled port to port.
 *
 * Soft RoCE and soft iWARP never map DMA, and forgive what hardware punishes. These adapters reach
 * kernel memory only through the DMA addresses of a PCI function, do their work after the post
 * has returned, complete it in a hard interrupt, and report every misuse by a kernel consumer.
 *
 * A work request passes through post.c and engine.c, then reliable.c or datagram.c, and ends in
 * completion.c. softib_lock protects all that can change in either adapter.
 */
#ifndef SOFTIB_H
#define SOFTIB_H

#undef pr_fmt
#define pr_fmt(format) "softib: " format

#include <linux/iommu.h>
#include <rdma/ib_mad.h>
#include <rdma/ib_smi.h>
#include <rdma/ib_verbs.h>

#define SOFTIB_ADAPTERS		2
#define SOFTIB_PORTS		2
#define SOFTIB_PKEYS		32
#define SOFTIB_MTU		4096
#define SOFTIB_MOST_SGES	32
#define SOFTIB_MOST_RECV_SGES	2
#define SOFTIB_MOST_READS	16

struct softib_limits {
	u32 send_sges;
	u32 read_sges;
	u32 quick_read_sges;
	u32 queue_entries;
	u32 shared_entries;
	u32 completions;
	u32 reads;
	u32 message_bytes;
	u32 segment_bytes;
	u32 region_pages;
};

/* What is to befall the next messages that leave a port. */
struct softib_mishaps {
	u32 lose_datagrams;
	u32 lose_messages;
	u32 delay_ms;
	u8 first_private_byte;
	u8 retry_count;
};

struct softib_port {
	struct softib_adapter *adapter;
	u32 number;
	struct ib_port_info info;
	__be16 pkeys[SOFTIB_PKEYS];
	/* Queue pairs 0 and 1. */
	struct softib_qp *special[2];
	struct softib_mishaps mishaps;
	bool trap_due;
	/* When the last byte that is to leave the port will have done so. */
	ktime_t busy_until;
};

/* How many of the regions and queue pairs that were used last are found without a search. */
#define SOFTIB_RECENT	4096

struct softib_adapter {
	struct ib_device ib;
	unsigned int index;
	/* NULL unless an IOMMU translates the adapter's addresses. */
	struct iommu_domain *domain;
	struct softib_limits limits;
	struct softib_port ports[SOFTIB_PORTS];
	struct dentry *debugfs;
	/* The newest reliable queue pair of a kernel consumer, for as long as it exists. */
	struct softib_qp *newest;
	u32 last_srq_size;
	u32 last_vector;
	u32 longest_read;
	u32 most_read_sges;
	/* The reads that had more than quick_read_sges. */
	u32 slow_reads;
	u32 empty_writes;
};

struct softib_pd {
	struct ib_pd ib;
};

struct softib_ucontext {
	struct ib_ucontext ib;
};

struct softib_ah {
	struct ib_ah ib;
	struct rdma_ah_attr attr;
};

enum softib_mr_kind {
	SOFTIB_MR_DMA,
	SOFTIB_MR_FAST,
	SOFTIB_MR_USER,
};

struct softib_mr {
	struct ib_mr ib;
	enum softib_mr_kind kind;
	bool valid;
	u32 key;
	int access;
	u64 start;
	u64 length;
	u32 page_size;
	u32 page_count;
	u32 page_room;
	/* DMA addresses for a fast registration, and pinned pages for a user's. */
	union {
		u64 *addresses;
		struct page **pages;
	};
};

/* A position in a list of SGEs whose keys have been checked. */
struct softib_cursor {
	struct softib_qp *qp;
	const struct ib_sge *sge;
	u32 offset;
};

struct softib_cqe {
	struct ib_wc wc;
	/* NULL once the queue pair has been destroyed. */
	struct softib_qp *qp;
	bool is_send;
	/* For a send, how far the send queue is free once this has been polled. */
	u64 frees_to;
};

struct softib_cq {
	struct ib_cq ib;
	struct softib_cqe *entries;
	u64 added;
	u64 polled;
	/* IB_CQ_SOLICITED, IB_CQ_NEXT_COMP or neither. */
	int armed;
	bool has_failed;
	struct list_head interrupting;
};

struct softib_recv {
	u64 id;
	int sge_count;
	struct ib_sge sges[SOFTIB_MOST_RECV_SGES];
};

/* As on hardware, an entry of either queue is free only once its completion has been polled. */
struct softib_rq {
	struct softib_recv *entries;
	u32 size;
	u32 max_sges;
	u64 posted;
	u64 used;
	u64 freed;
};

struct softib_srq {
	struct ib_srq ib;
	struct softib_rq rq;
};

struct softib_send {
	u64 id;
	enum ib_wr_opcode opcode;
	int flags;
	ktime_t due;
	u32 length;
	int sge_count;
	struct ib_sge *sges;
	union {
		/* The peer's memory for an RDMA operation, or the key to invalidate. */
		struct ib_sge remote;
		struct {
			u32 key;
			int access;
		} registration;
		struct {
			u32 qpn;
			u32 qkey;
			u16 dlid;
			u16 pkey_index;
		} datagram;
	};
};

struct softib_sq {
	struct softib_send *entries;
	struct ib_sge *sges;
	u32 size;
	u32 max_sges;
	u64 posted;
	u64 done;
	u64 freed;
	bool signal_all;
	/* How often the oldest request has gone unanswered, and how often it found no receive. */
	u8 timeouts;
	u8 not_ready;
	/* When each of the latest reads ends, since only so many may be in flight. */
	ktime_t read_ends[SOFTIB_MOST_READS];
	u32 reads;
};

struct softib_qp {
	struct ib_qp ib;
	struct ib_qp_attr attr;
	struct softib_sq sq;
	struct softib_rq rq;
	bool is_user;
	bool has_heard;
	/* A bit for each enum ib_event_type that is waiting to be announced. */
	unsigned long events;
	struct list_head busy;
};

/* The outcome of a request that has a later due time and is to be tried again. */
#define SOFTIB_AGAIN (-1)

#define to_softib(type, pointer) container_of(pointer, struct softib_##type, ib)

/* device.c */
extern spinlock_t softib_lock;
extern struct softib_adapter *softib_adapters[SOFTIB_ADAPTERS];
extern unsigned int softib_latency_ns, softib_moderation_ns, softib_link_mbps;
extern unsigned int softib_destroy_qp_fails;
extern bool softib_payload, softib_last_wqe_event;
__printf(1, 2) void softib_report(const char *format, ...);

/* Returns the condition, and reports it unless the queue pair belongs to a user program. */
#define softib_misuse(qp, condition, ...) ({			\
	bool __misused = (condition);				\
								\
	if (__misused && !(qp)->is_user)			\
		softib_report(__VA_ARGS__);			\
	__misused;						\
})

static inline struct softib_port *softib_port(struct ib_device *device, u32 number)
{
	return &to_softib(adapter, device)->ports[number - 1];
}

static inline struct softib_port *softib_port_of(struct softib_qp *qp)
{
	return softib_port(qp->ib.device, qp->attr.port_num);
}

static inline const struct softib_limits *softib_limits(struct ib_device *device)
{
	return &to_softib(adapter, device)->limits;
}

static inline struct softib_rq *softib_rq_of(struct softib_qp *qp)
{
	return qp->ib.srq ? &to_softib(srq, qp->ib.srq)->rq : &qp->rq;
}

/* port.c */
extern const struct ib_device_ops softib_port_ops;
void softib_init_port(struct softib_adapter *adapter, u32 number);
__be64 softib_guid(struct softib_adapter *adapter, u32 port);
u16 softib_lid(struct softib_port *port);
enum ib_port_state softib_port_state(struct softib_port *port);
void softib_set_port_state(struct softib_port *port, enum ib_port_state state);
void softib_announce(struct softib_port *port, enum ib_event_type type);
bool softib_pkeys_match(__be16 one, __be16 other);

/* subnet.c */
extern const struct ib_device_ops softib_subnet_ops;
void softib_send_traps(void);

/* cable.c */
struct softib_port *softib_far_end(struct softib_port *port);
struct softib_port *softib_route(struct softib_port *from, u16 dlid);
bool softib_loses(u32 *count);
void softib_add_controls(struct softib_adapter *adapter, struct dentry *parent);

/* breakdown.c */
extern const struct file_operations softib_breakdown_fops;

/* memory.c */
extern const struct ib_device_ops softib_memory_ops;
bool softib_may_access(struct softib_qp *qp, const struct ib_sge *sges, int count, int access);
bool softib_read(struct softib_cursor *from, void *buffer, u32 length);
bool softib_write(struct softib_cursor *to, const void *buffer, u32 length);
bool softib_copy(struct softib_cursor *to, struct softib_cursor *from, u32 length);
int softib_register(struct softib_qp *qp, const struct softib_send *send);
int softib_invalidate(struct softib_qp *qp, u32 key);

/* completion.c */
extern const struct ib_device_ops softib_completion_ops;
void softib_complete_send(struct softib_qp *qp, const struct softib_send *send, int status);
void softib_complete_recv(struct softib_qp *qp, struct ib_wc *wc, bool solicited);
void softib_forget_completions(struct softib_qp *qp);
struct softib_cq *softib_next_interrupt(void);

/* queue_pair.c */
extern const struct ib_device_ops softib_queue_pair_ops;
struct softib_qp *softib_find_qp(struct softib_port *port, u32 number);
bool softib_is_receiving(struct softib_qp *qp);
void softib_fail_qp(struct softib_qp *qp);
void softib_raise(struct softib_qp *qp, enum ib_event_type type);

/* post.c */
extern const struct ib_device_ops softib_post_ops;
struct softib_recv *softib_take_recv(struct softib_qp *qp);
int softib_check_recv(struct softib_qp *qp, const struct softib_recv *recv, u32 length);

/* engine.c */
extern spinlock_t softib_interrupt_lock;
void softib_start_engine(void);
void softib_stop_engine(void);
void softib_wake_engine(ktime_t when);
void softib_schedule(struct softib_qp *qp, ktime_t when);

/* reliable.c */
int softib_send_reliable(struct softib_qp *qp, struct softib_send *send);

/* datagram.c */
struct softib_datagram {
	struct softib_port *from;
	u32 source_qpn;
	u32 qpn;
	u32 qkey;
	u16 dlid;
	__be16 pkey;
	bool solicited;
	const void *bytes;
	u32 length;
};

int softib_send_datagram(struct softib_qp *qp, struct softib_send *send);
void softib_deliver_datagram(const struct softib_datagram *datagram);

#endif
