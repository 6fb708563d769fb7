// SPDX-License-Identifier: GPL-2.0
/* Work requests are checked and queued here. None is carried out before its post returns. */

#include "softib.h"

#include "quirks.h"

static bool is_supported(struct softib_qp *qp, enum ib_wr_opcode opcode)
{
	if (opcode == IB_WR_SEND)
		return true;
	return qp->ib.qp_type == IB_QPT_RC &&
	       (opcode == IB_WR_RDMA_READ || opcode == IB_WR_RDMA_WRITE ||
		opcode == IB_WR_REG_MR || opcode == IB_WR_LOCAL_INV);
}

static bool has_bad_lengths(struct softib_qp *qp, const struct ib_send_wr *wr)
{
	const struct softib_limits *limits = softib_limits(qp->ib.device);
	u64 most = qp->ib.qp_type == IB_QPT_RC ? limits->message_bytes : SOFTIB_MTU, total = 0;

	for (int i = 0; i < wr->num_sge; i++) {
		u32 length = wr->sg_list[i].length;

		if (!qp->is_user && softib_misuse(qp, length > limits->segment_bytes,
						  "an SGE of %u bytes is over the limit", length))
			return true;
		total += length;
	}
	return softib_misuse(qp, total > most, "a message of %llu bytes is over the limit", total);
}

static int check_send(struct softib_qp *qp, const struct ib_send_wr *wr)
{
	struct softib_sq *sq = &qp->sq;
	u32 max_sges = sq->max_sges;
	const char *quirk;

	if (wr->opcode == IB_WR_RDMA_READ)
		max_sges = min(max_sges, softib_limits(qp->ib.device)->read_sges);
	if (softib_misuse(qp, qp->attr.qp_state < IB_QPS_RTS,
			  "a send is posted before the queue pair is ready") ||
	    softib_misuse(qp, !is_supported(qp, wr->opcode) || (wr->send_flags & IB_SEND_INLINE),
			  "opcode %d with flags %#x is not supported", wr->opcode, wr->send_flags) ||
	    softib_misuse(qp, (u32)wr->num_sge > max_sges,
			  "too many SGEs: %d, where %u fit", wr->num_sge, max_sges) ||
	    has_bad_lengths(qp, wr))
		return -EINVAL;
	if (softib_misuse(qp, sq->posted - sq->freed == sq->size,
			  "a send queue of %u entries has overrun", sq->size))
		return -ENOMEM;
	/* A request that is only flushed never reaches an adapter. */
	quirk = qp->attr.qp_state == IB_QPS_ERR ? NULL : quirk_in(qp->ib.device, wr);
	softib_misuse(qp, quirk, "%s", quirk);
	return 0;
}

/* A read goes there and back, and waits its turn among those that may be in flight. */
static ktime_t end_of_read(struct softib_qp *qp, ktime_t now)
{
	ktime_t *end = &qp->sq.read_ends[qp->sq.reads++ % max(qp->attr.max_rd_atomic, 1)];

	*end = max(now, *end) + 2ULL * softib_latency_ns;
	return *end;
}

/* The bytes of a request take their turn on the cable, in the direction in which they go. */
static void share_cable(struct softib_qp *qp, struct softib_send *send)
{
	struct softib_port *from = softib_port_of(qp);
	u32 mbps = READ_ONCE(softib_link_mbps);

	if (send->opcode == IB_WR_RDMA_READ)
		from = softib_far_end(from);
	if (!mbps || !from || !send->length)
		return;
	send->due = max(send->due, from->busy_until) + div_u64(8000ULL * send->length, mbps);
	from->busy_until = send->due;
}

static void count_read(struct softib_adapter *adapter, const struct softib_send *send)
{
	u32 quick = adapter->limits.quick_read_sges, sges = send->sge_count;

	adapter->longest_read = max(adapter->longest_read, send->length);
	adapter->most_read_sges = max(adapter->most_read_sges, sges);
	adapter->slow_reads += quick && sges > quick;
}

static void take_send(struct softib_qp *qp, const struct ib_send_wr *wr, ktime_t now)
{
	struct softib_adapter *adapter = to_softib(adapter, qp->ib.device);
	struct softib_sq *sq = &qp->sq;
	u32 slot = sq->posted++ % sq->size;
	struct softib_send *send = &sq->entries[slot];

	*send = (struct softib_send) {
		.id = wr->wr_id,
		.opcode = wr->opcode,
		.flags = wr->send_flags,
		.due = now + softib_latency_ns,
		.sge_count = wr->num_sge,
		.sges = &sq->sges[slot * sq->max_sges],
	};
	for (int i = 0; i < wr->num_sge; i++) {
		send->sges[i] = wr->sg_list[i];
		send->length += wr->sg_list[i].length;
	}

	if (qp->ib.qp_type != IB_QPT_RC) {
		const struct ib_ud_wr *ud = ud_wr(wr);

		send->datagram.qpn = ud->remote_qpn;
		send->datagram.qkey = ud->remote_qkey;
		send->datagram.dlid = rdma_ah_get_dlid(&to_softib(ah, ud->ah)->attr);
		send->datagram.pkey_index = qp->ib.qp_type == IB_QPT_GSI ? ud->pkey_index :
									   qp->attr.pkey_index;
	} else if (wr->opcode == IB_WR_RDMA_READ || wr->opcode == IB_WR_RDMA_WRITE) {
		send->remote.addr = rdma_wr(wr)->remote_addr;
		send->remote.length = send->length;
		send->remote.lkey = rdma_wr(wr)->rkey;
		if (wr->opcode == IB_WR_RDMA_READ) {
			send->due = end_of_read(qp, now);
			count_read(adapter, send);
		} else if (!send->length) {
			adapter->empty_writes++;
		}
	} else if (wr->opcode == IB_WR_REG_MR) {
		/* This and an invalidation do not cross the cable. */
		send->due = now;
		send->registration.key = reg_wr(wr)->key;
		send->registration.access = reg_wr(wr)->access;
	} else if (wr->opcode == IB_WR_LOCAL_INV) {
		send->due = now;
		send->remote.lkey = wr->ex.invalidate_rkey;
	}
	if (qp->ib.qp_type == IB_QPT_RC && qp->attr.qp_state != IB_QPS_ERR)
		share_cable(qp, send);
	softib_schedule(qp, qp->attr.qp_state == IB_QPS_ERR ? now : send->due);
}

static int post_send(struct ib_qp *ib, const struct ib_send_wr *wr, const struct ib_send_wr **bad)
{
	struct softib_qp *qp = to_softib(qp, ib);
	ktime_t now = ktime_get();

	guard(spinlock_irqsave)(&softib_lock);
	for (; wr; wr = wr->next) {
		int error = check_send(qp, wr);

		if (error) {
			*bad = wr;
			return error;
		}
		take_send(qp, wr, now);
	}
	return 0;
}

static int take_recvs(struct softib_rq *rq, bool is_user, const struct ib_recv_wr *wr,
		      const struct ib_recv_wr **bad)
{
	for (; wr; wr = wr->next) {
		bool full = rq->posted - rq->freed == rq->size;
		struct softib_recv *recv;

		if (full || (u32)wr->num_sge > rq->max_sges) {
			if (!is_user && full)
				softib_report("a receive queue of %u entries has overrun", rq->size);
			else if (!is_user)
				softib_report("too many SGEs in a receive: %d", wr->num_sge);
			*bad = wr;
			return full ? -ENOMEM : -EINVAL;
		}
		recv = &rq->entries[rq->posted++ % rq->size];
		recv->id = wr->wr_id;
		recv->sge_count = wr->num_sge;
		for (int i = 0; i < wr->num_sge; i++)
			recv->sges[i] = wr->sg_list[i];
	}
	return 0;
}

static int post_recv(struct ib_qp *ib, const struct ib_recv_wr *wr, const struct ib_recv_wr **bad)
{
	struct softib_qp *qp = to_softib(qp, ib);

	guard(spinlock_irqsave)(&softib_lock);
	if (softib_misuse(qp, qp->attr.qp_state == IB_QPS_RESET || ib->srq,
			  "a receive is posted to a queue pair that can take none")) {
		*bad = wr;
		return -EINVAL;
	}
	if (qp->attr.qp_state == IB_QPS_ERR)
		softib_schedule(qp, ktime_get());
	return take_recvs(&qp->rq, qp->is_user, wr, bad);
}

static int post_srq_recv(struct ib_srq *ib, const struct ib_recv_wr *wr,
			 const struct ib_recv_wr **bad)
{
	guard(spinlock_irqsave)(&softib_lock);
	return take_recvs(&to_softib(srq, ib)->rq, ib->uobject, wr, bad);
}

/* Returns the oldest receive that the queue pair can use, if there is one. */
struct softib_recv *softib_take_recv(struct softib_qp *qp)
{
	struct softib_rq *rq = softib_rq_of(qp);

	return rq->used == rq->posted ? NULL : &rq->entries[rq->used++ % rq->size];
}

/* Returns the status with which a receive takes a message of this length. */
int softib_check_recv(struct softib_qp *qp, const struct softib_recv *recv, u32 length)
{
	u64 room = 0;

	if (softib_misuse(qp, !softib_may_access(qp, recv->sges, recv->sge_count,
						 IB_ACCESS_LOCAL_WRITE),
			  "a receive has the wrong local key"))
		return IB_WC_LOC_PROT_ERR;
	for (int i = 0; i < recv->sge_count; i++)
		room += recv->sges[i].length;
	return length > room ? IB_WC_LOC_LEN_ERR : IB_WC_SUCCESS;
}

const struct ib_device_ops softib_post_ops = {
	.post_send = post_send,
	.post_recv = post_recv,
	.post_srq_recv = post_srq_recv,
};
