// SPDX-License-Identifier: GPL-2.0
/* Unreliable datagrams, which carry all management traffic. There is no multicast, so no IPoIB. */

#include "softib.h"

#include <rdma/ib_cm.h>

/* A receive leaves room for a global route header, although none is sent within a subnet. */
#define GRH_BYTES		40
#define REQ_PRIVATE_DATA	(IB_MGMT_MAD_SIZE - IB_CM_REQ_PRIVATE_DATA_SIZE)
/* The count is in the lowest three bits of this byte. */
#define REQ_RETRY_COUNT		(sizeof(struct ib_mad_hdr) + 47)

/* Returns the index of the receiver's P_Key that lets the datagram in, or a negative number. */
static int admitting_pkey(struct softib_qp *peer, __be16 pkey)
{
	struct softib_port *port = softib_port_of(peer);

	for (int index = 0; index < SOFTIB_PKEYS; index++)
		if ((peer->ib.qp_type == IB_QPT_GSI || index == peer->attr.pkey_index) &&
		    softib_pkeys_match(port->pkeys[index], pkey))
			return index;
	return -1;
}

static u32 qkey_of(struct softib_qp *qp)
{
	return qp->ib.qp_type == IB_QPT_GSI ? IB_QP1_QKEY : qp->attr.qkey;
}

void softib_deliver_datagram(const struct softib_datagram *datagram)
{
	struct softib_port *to = softib_route(datagram->from, datagram->dlid);
	struct softib_qp *peer = to ? softib_find_qp(to, datagram->qpn) : NULL;
	struct softib_cursor cursor = { .qp = peer, .offset = GRH_BYTES };
	struct ib_wc wc = {
		.byte_len = GRH_BYTES + datagram->length,
		.src_qp = datagram->source_qpn,
		.slid = softib_lid(datagram->from),
	};
	struct softib_recv *recv;

	if (!peer || peer->ib.qp_type == IB_QPT_RC || !softib_is_receiving(peer))
		return;
	/* The subnet manager's packets pass before a port is active, and in no partition. */
	if (peer->ib.qp_type != IB_QPT_SMI) {
		int index = admitting_pkey(peer, datagram->pkey);

		if (index < 0 || datagram->qkey != qkey_of(peer) ||
		    softib_port_state(datagram->from) != IB_PORT_ACTIVE ||
		    softib_port_state(to) < IB_PORT_ARMED ||
		    softib_loses(&datagram->from->mishaps.lose_datagrams))
			return;
		wc.pkey_index = index;
	} else if (datagram->dlid == be16_to_cpu(IB_LID_PERMISSIVE)) {
		wc.slid = datagram->dlid;
	}

	recv = softib_take_recv(peer);
	if (!recv)
		return;
	cursor.sge = recv->sges;
	wc.wr_id = recv->id;
	wc.status = softib_check_recv(peer, recv, wc.byte_len);
	if (wc.status == IB_WC_SUCCESS && !softib_write(&cursor, datagram->bytes, datagram->length))
		wc.status = IB_WC_LOC_PROT_ERR;
	softib_complete_recv(peer, &wc, datagram->solicited);
}

static bool is_connection_request(struct softib_qp *qp, const struct ib_mad_hdr *header)
{
	return qp->ib.qp_type == IB_QPT_GSI && header->mgmt_class == IB_MGMT_CLASS_CM &&
	       header->attr_id == CM_REQ_ATTR_ID;
}

int softib_send_datagram(struct softib_qp *qp, struct softib_send *send)
{
	/* softib_lock protects this. */
	static u8 packet[SOFTIB_MTU] __aligned(8);
	struct softib_cursor cursor = { qp, send->sges };
	struct softib_port *port = softib_port_of(qp);
	struct softib_datagram datagram = {
		.from = port,
		.source_qpn = qp->ib.qp_num,
		.qpn = send->datagram.qpn,
		.qkey = send->datagram.qkey,
		.dlid = send->datagram.dlid,
		.solicited = send->flags & IB_SEND_SOLICITED,
		.bytes = packet,
		.length = send->length,
	};

	if (softib_misuse(qp, send->datagram.pkey_index >= SOFTIB_PKEYS,
			  "P_Key index %u is outside the table", send->datagram.pkey_index))
		return IB_WC_LOC_QP_OP_ERR;
	datagram.pkey = port->pkeys[send->datagram.pkey_index];
	if (datagram.qkey & IB_QP_SET_QKEY)
		datagram.qkey = qkey_of(qp);
	if (!softib_read(&cursor, packet, send->length))
		return IB_WC_LOC_PROT_ERR;
	if (port->mishaps.first_private_byte && is_connection_request(qp, (void *)packet)) {
		packet[REQ_PRIVATE_DATA] = port->mishaps.first_private_byte;
		port->mishaps.first_private_byte = 0;
	}
	if (port->mishaps.retry_count && is_connection_request(qp, (void *)packet)) {
		packet[REQ_RETRY_COUNT] &= ~7;
		packet[REQ_RETRY_COUNT] |= port->mishaps.retry_count & 7;
		port->mishaps.retry_count = 0;
	}
	softib_deliver_datagram(&datagram);
	return IB_WC_SUCCESS;
}
