// SPDX-License-Identifier: GPL-2.0
/*
 * Sends, RDMA writes and RDMA reads on a reliable connection.
 *
 * A message crosses whole, so both of its ends are handled here in one step. One that is lost, or
 * that finds no receive, is tried again after the times that the queue pairs were given.
 */

#include "softib.h"

#define PSN_MASK		0xffffff
#define RNR_RETRY_FOR_EVER	7

/* Returns the queue pair that would accept a packet from this one. Others drop it in silence. */
static struct softib_qp *find_peer(struct softib_qp *qp)
{
	struct softib_port *near = softib_port_of(qp);
	struct softib_port *far = softib_route(near, rdma_ah_get_dlid(&qp->attr.ah_attr));
	struct softib_qp *peer;

	if (!far || softib_port_state(near) != IB_PORT_ACTIVE ||
	    softib_port_state(far) != IB_PORT_ACTIVE)
		return NULL;
	peer = softib_find_qp(far, qp->attr.dest_qp_num);
	if (!peer || peer->ib.qp_type != IB_QPT_RC || !softib_is_receiving(peer) ||
	    peer->attr.dest_qp_num != qp->ib.qp_num ||
	    rdma_ah_get_dlid(&peer->attr.ah_attr) != softib_lid(near) ||
	    ((peer->attr.rq_psn ^ qp->attr.sq_psn) & PSN_MASK) ||
	    !softib_pkeys_match(near->pkeys[qp->attr.pkey_index], far->pkeys[peer->attr.pkey_index]))
		return NULL;
	return peer;
}

static int try_again(struct softib_send *send, u64 nanoseconds)
{
	send->due = ktime_get() + nanoseconds;
	return SOFTIB_AGAIN;
}

/* The acknowledgement timeout is 4.096 us times a power of two, and 0 turns it off. */
static int time_out(struct softib_qp *qp, struct softib_send *send)
{
	if (qp->sq.timeouts > qp->attr.retry_cnt)
		return IB_WC_RETRY_EXC_ERR;
	qp->sq.timeouts++;
	return try_again(send, 4096ULL << (qp->attr.timeout ?: 31));
}

/* The delay starts at 10 us and doubles with every second code. Code 0 comes last, at 655 ms. */
static int wait_for_receiver(struct softib_qp *qp, struct softib_qp *peer, struct softib_send *send)
{
	u32 code = peer->attr.min_rnr_timer ?: 32;
	u64 microseconds = code == 1 ? 10 : (code % 2 ? 15 : 10) << code / 2;

	if (qp->attr.rnr_retry != RNR_RETRY_FOR_EVER && qp->sq.not_ready++ == qp->attr.rnr_retry)
		return IB_WC_RNR_RETRY_EXC_ERR;
	qp->sq.timeouts = 0;
	return try_again(send, microseconds * NSEC_PER_USEC);
}

static int deliver_send(struct softib_qp *qp, struct softib_qp *peer, struct softib_send *send)
{
	struct softib_cursor from = { qp, send->sges }, to = { peer };
	struct softib_recv *recv = softib_take_recv(peer);
	struct ib_wc wc = { .byte_len = send->length };

	if (!recv)
		return wait_for_receiver(qp, peer, send);
	to.sge = recv->sges;
	wc.wr_id = recv->id;
	wc.status = softib_check_recv(peer, recv, send->length);
	if (wc.status == IB_WC_SUCCESS && !softib_copy(&to, &from, send->length))
		wc.status = IB_WC_LOC_PROT_ERR;
	softib_complete_recv(peer, &wc, send->flags & IB_SEND_SOLICITED);
	if (wc.status == IB_WC_SUCCESS)
		return IB_WC_SUCCESS;
	softib_fail_qp(peer);
	return wc.status == IB_WC_LOC_LEN_ERR ? IB_WC_REM_INV_REQ_ERR : IB_WC_REM_OP_ERR;
}

static int refuse(struct softib_qp *peer, int status)
{
	softib_raise(peer, status == IB_WC_REM_ACCESS_ERR ? IB_EVENT_QP_ACCESS_ERR :
							    IB_EVENT_QP_REQ_ERR);
	softib_fail_qp(peer);
	return status;
}

static int transfer(struct softib_qp *qp, struct softib_qp *peer, struct softib_send *send)
{
	struct softib_cursor local = { qp, send->sges }, remote = { peer, &send->remote };
	bool reading = send->opcode == IB_WR_RDMA_READ;
	int access = reading ? IB_ACCESS_REMOTE_READ : IB_ACCESS_REMOTE_WRITE;

	if (reading && softib_misuse(qp, !qp->attr.max_rd_atomic ||
					 qp->attr.max_rd_atomic > peer->attr.max_dest_rd_atomic,
				     "a read with %u allowed in flight, where the peer takes %u",
				     qp->attr.max_rd_atomic, peer->attr.max_dest_rd_atomic))
		return refuse(peer, IB_WC_REM_INV_REQ_ERR);
	if (!(peer->attr.qp_access_flags & access) ||
	    !softib_may_access(peer, &send->remote, 1, access)) {
		/* A user program may have handed out a bad key on purpose. */
		softib_misuse(qp, !peer->is_user, "the wrong remote key %#x for %u bytes at %#llx",
			      send->remote.lkey, send->length, send->remote.addr);
		return refuse(peer, IB_WC_REM_ACCESS_ERR);
	}
	if (!softib_copy(reading ? &local : &remote, reading ? &remote : &local, send->length))
		return IB_WC_LOC_PROT_ERR;
	return IB_WC_SUCCESS;
}

int softib_send_reliable(struct softib_qp *qp, struct softib_send *send)
{
	struct softib_mishaps *mishaps = &softib_port_of(qp)->mishaps;
	struct softib_qp *peer = find_peer(qp);

	if (mishaps->delay_ms)
		return try_again(send, (u64)xchg(&mishaps->delay_ms, 0) * NSEC_PER_MSEC);
	if (!peer || qp->sq.timeouts > qp->attr.retry_cnt || softib_loses(&mishaps->lose_messages))
		return time_out(qp, send);

	if (!peer->has_heard && peer->attr.qp_state == IB_QPS_RTR)
		softib_raise(peer, IB_EVENT_COMM_EST);
	peer->has_heard = true;
	return send->opcode == IB_WR_SEND ? deliver_send(qp, peer, send) : transfer(qp, peer, send);
}
