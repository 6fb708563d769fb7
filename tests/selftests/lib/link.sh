# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# shellcheck disable=SC2034
# Soft RDMA devices on links that lead nowhere, with addresses reserved for documentation.

# In a guest, tests/softib/verbs_watch.c sees what the target asks of these devices, unless
# UNWATCHED is set.
WATCH=/sys/module/verbs_watch/parameters

# link_up [rxe|siw|ib] [N]: makes link N, from 0 to 9, and selects it.
link_up() {
	local type=${1:-rxe} n=${2:-0}
	if [ "$type" = ib ]; then
		infiniband_up
		return
	fi
	need_tools ip rdma
	need_module "$([ "$type" = rxe ] && echo rdma_rxe || echo siw)" || skip "this kernel has no $type"
	[ -z "${SRPT_RS_GUEST:-}" ] || [ -n "${UNWATCHED:-}" ] || need_module verbs_watch
	link_select "$n"
	# siw refuses a dummy link.
	if [ "$type" = rxe ]; then
		ip link add "$NETDEV" address "00:00:5e:00:53:1$n" mtu "${MTU:-9000}" type dummy
	else
		ip link add "$NETDEV" address "00:00:5e:00:53:1$n" type veth peer name "${NETDEV}p"
		ip link set "${NETDEV}p" up
	fi
	defer ip link del "$NETDEV"
	ip link set "$NETDEV" up
	{
		printf "address add %s/32 dev $NETDEV\n" "$TARGET_IP" "$INITIATOR_IP" "$OTHER_IP"
		printf "address add %s/128 dev $NETDEV nodad\n" "$TARGET_IP6" "$INITIATOR_IP6" "$OTHER_IP6"
	} | ip -batch -
	device_add "$type"
	defer device_remove "$RDMA_DEV"
	link_select "$n"
}

# shared_link rxe|siw|ib: selects a link of that kind, which the first case to ask for it makes and
# the end of the script removes. Making a device takes as long as most cases do.
shared_link() {
	local undo_list=$WORK/undo n=0
	[ "$1" != siw ] || n=1
	if [ "$1" = ib ]; then
		if [ -d "$SOFTIB" ]; then subnet_select 1; else link_up ib; fi
	elif [ -e /sys/class/net/srptest$n ]; then
		link_select $n
	else
		link_up "$1" $n
	fi
}

# Sets the variables that describe link N. Those of its RDMA device need that to exist.
link_select() {
	NETDEV=srptest$1 RDMA_DEV=srptest$1
	TARGET_IP=192.0.2.$(($1 * 10 + 1)) TARGET_IP6=2001:db8:1$1::1
	INITIATOR_IP=192.0.2.$(($1 * 10 + 2)) INITIATOR_IP6=2001:db8:1$1::2
	OTHER_IP=192.0.2.$(($1 * 10 + 3)) OTHER_IP6=2001:db8:1$1::3
	[ ! -d "/sys/class/infiniband/$RDMA_DEV" ] || read_port_names
}

read_port_names() {
	GID=$(<"/sys/class/infiniband/$RDMA_DEV/ports/1/gids/0")
	GUID=${GID:20} PORT=0x${GID//:/} SRP_PORT=$RDMA_DEV-1
	INITIATOR_GUID=$GUID
	# ib_srp's port identifier is its initiator_ext option, then its port's GUID.
	INITIATOR=0x0000000000000001${GUID//:/}
}

on_iwarp() { [ -e "/sys/class/net/${NETDEV}p" ]; }

device_add() { rdma link add "$RDMA_DEV" type "${1:-rxe}" netdev "$NETDEV"; }

device_remove() { [ ! -d "/sys/class/infiniband/$1" ] || rdma link delete "$1"; }
