// SPDX-License-Identifier: GPL-2.0
/* A port's state and names, as the IB core asks for them, and address handles. */

#include "softib.h"

/* The prefix is the one that RFC 7042 sets aside for documentation. */
#define FIRST_GUID	0x00005eef10000000ULL
#define PKEY_FULL	0x8000

/* PortInfo packs several fields into a byte. These are a link of 4X at 10 Gb/s a lane. */
#define WIDTHS_1X_4X	3
#define SPEEDS_TO_QDR	7
#define LINK_POLLING	2
#define NIBBLES(high, low) ((high) << 4 | (low))

/* Port 0 stands for the node. */
__be64 softib_guid(struct softib_adapter *adapter, u32 port)
{
	return cpu_to_be64(FIRST_GUID + (adapter->index + 1) * 0x10 + port);
}

u16 softib_lid(struct softib_port *port)
{
	return be16_to_cpu(port->info.lid);
}

enum ib_port_state softib_port_state(struct softib_port *port)
{
	return port->info.linkspeed_portstate & 0xf;
}

void softib_set_port_state(struct softib_port *port, enum ib_port_state state)
{
	u8 physical = state == IB_PORT_DOWN ? LINK_POLLING : IB_PORT_PHYS_STATE_LINK_UP;

	port->info.linkspeed_portstate = NIBBLES(SPEEDS_TO_QDR, state);
	port->info.portphysstate_linkdown = NIBBLES(physical, LINK_POLLING);
}

void softib_announce(struct softib_port *port, enum ib_event_type type)
{
	struct ib_event event = {
		.device = &port->adapter->ib,
		.element.port_num = port->number,
		.event = type,
	};

	ib_dispatch_event(&event);
}

/* Two ends may talk if they are in one partition, and at least one is a full member. */
bool softib_pkeys_match(__be16 one, __be16 other)
{
	u16 a = be16_to_cpu(one), b = be16_to_cpu(other);

	return (a & ~PKEY_FULL) && !((a ^ b) & ~PKEY_FULL) && ((a | b) & PKEY_FULL);
}

void softib_init_port(struct softib_adapter *adapter, u32 number)
{
	struct softib_port *port = softib_port(&adapter->ib, number);

	port->adapter = adapter;
	port->number = number;
	port->pkeys[0] = cpu_to_be16(IB_DEFAULT_PKEY_FULL);
	port->info = (struct ib_port_info) {
		.gid_prefix = cpu_to_be64(0xfe80ULL << 48),
		.cap_mask = cpu_to_be32(IB_PORT_TRAP_SUP | IB_PORT_CAP_MASK_NOTICE_SUP |
					IB_PORT_CLIENT_REG_SUP),
		.link_width_enabled = WIDTHS_1X_4X,
		.link_width_supported = WIDTHS_1X_4X,
		.link_width_active = IB_WIDTH_4X,
		.linkspeedactive_enabled = NIBBLES(IB_SPEED_QDR, SPEEDS_TO_QDR),
		.neighbormtu_mastersmsl = NIBBLES(IB_MTU_4096, 0),
		.vlcap_inittype = NIBBLES(1, 0),
		.inittypereply_mtucap = NIBBLES(0, IB_MTU_4096),
		.operationalvl_pei_peo_fpi_fpo = NIBBLES(1, 0),
		.guid_cap = 1,
	};
	softib_set_port_state(port, IB_PORT_INIT);
}

static int query_port(struct ib_device *device, u32 number, struct ib_port_attr *attr)
{
	struct softib_port *port = softib_port(device, number);

	guard(spinlock_irqsave)(&softib_lock);
	attr->state = softib_port_state(port);
	attr->phys_state = port->info.portphysstate_linkdown >> 4;
	attr->port_cap_flags = be32_to_cpu(port->info.cap_mask);
	attr->lid = softib_lid(port);
	attr->sm_lid = be16_to_cpu(port->info.sm_lid);
	attr->sm_sl = port->info.neighbormtu_mastersmsl & 0xf;
	attr->subnet_timeout = port->info.clientrereg_resv_subnetto & 0x1f;
	attr->max_mtu = IB_MTU_4096;
	attr->active_mtu = port->info.neighbormtu_mastersmsl >> 4;
	attr->active_width = IB_WIDTH_4X;
	attr->active_speed = IB_SPEED_QDR;
	attr->max_vl_num = 1;
	attr->max_msg_sz = softib_limits(device)->message_bytes;
	attr->gid_tbl_len = 1;
	attr->pkey_tbl_len = SOFTIB_PKEYS;
	return 0;
}

/* The subnet manager learns of a new capability, such as device management, from a trap. */
static int modify_port(struct ib_device *device, u32 number, int mask,
		       struct ib_port_modify *change)
{
	struct softib_port *port = softib_port(device, number);
	__be32 before;

	guard(spinlock_irqsave)(&softib_lock);
	before = port->info.cap_mask;
	port->info.cap_mask |= cpu_to_be32(change->set_port_cap_mask);
	port->info.cap_mask &= ~cpu_to_be32(change->clr_port_cap_mask);
	if (port->info.cap_mask != before) {
		port->trap_due = true;
		softib_wake_engine(ktime_get());
	}
	return 0;
}

static int query_gid(struct ib_device *device, u32 number, int index, union ib_gid *gid)
{
	guard(spinlock_irqsave)(&softib_lock);
	gid->global.subnet_prefix = softib_port(device, number)->info.gid_prefix;
	gid->global.interface_id = softib_guid(to_softib(adapter, device), number);
	return 0;
}

static int query_pkey(struct ib_device *device, u32 number, u16 index, u16 *pkey)
{
	if (index >= SOFTIB_PKEYS)
		return -EINVAL;
	guard(spinlock_irqsave)(&softib_lock);
	*pkey = be16_to_cpu(softib_port(device, number)->pkeys[index]);
	return 0;
}

static int get_port_immutable(struct ib_device *device, u32 number,
			      struct ib_port_immutable *immutable)
{
	immutable->pkey_tbl_len = SOFTIB_PKEYS;
	immutable->gid_tbl_len = 1;
	immutable->core_cap_flags = RDMA_CORE_PORT_IBA_IB;
	immutable->max_mad_size = IB_MGMT_MAD_SIZE;
	return 0;
}

static int create_ah(struct ib_ah *ah, struct rdma_ah_init_attr *init, struct ib_udata *udata)
{
	to_softib(ah, ah)->attr = *init->ah_attr;
	return 0;
}

static int query_ah(struct ib_ah *ah, struct rdma_ah_attr *attr)
{
	*attr = to_softib(ah, ah)->attr;
	return 0;
}

static int destroy_ah(struct ib_ah *ah, u32 flags)
{
	return 0;
}

const struct ib_device_ops softib_port_ops = {
	.query_port = query_port,
	.modify_port = modify_port,
	.query_gid = query_gid,
	.query_pkey = query_pkey,
	.get_port_immutable = get_port_immutable,
	.create_ah = create_ah,
	.create_user_ah = create_ah,
	.query_ah = query_ah,
	.destroy_ah = destroy_ah,
	INIT_RDMA_OBJ_SIZE(ib_ah, softib_ah, ib),
};
