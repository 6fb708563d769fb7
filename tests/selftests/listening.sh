#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Where the target takes logins: on chosen addresses, and in network namespaces.

# shellcheck source=tests/selftests/lib.sh
. "$(dirname "$0")/lib.sh"

ADDRESSES=$FABRIC/discovery_auth/listen_addresses
NAMESPACE=/run/netns/srptest

# On iWARP, ib_srp does not read the target's answer.
not_served() {
	login_fails "$(on_iwarp && echo 'REJ received' || echo 'SRP LOGIN .*REJECTED')" "$@"
	matches "$(last_refusal)" 'reason=it dialled an address outside listen_addresses'
}

chosen_addresses() {
	link_up "$1"
	driver_load
	export_disk ramdisk 1
	acl_add "0x0000000000000002${INITIATOR_GUID//:/}"
	same "$(<"$ADDRESSES")" ''
	log_in "dest=$OTHER_IP:$CM_PORT"
	put "$ADDRESSES" "$TARGET_IP, 198.51.100.1"
	same "$(<"$ADDRESSES")" "$TARGET_IP,198.51.100.1"
	same "$(sed 's/.*dest=//' "$GROUP/add_target")" "$TARGET_IP:$CM_PORT"
	round_trip
	not_served initiator_ext=2 "dest=$OTHER_IP:$CM_PORT"
	matches "$(<"$STATUS/refusal_totals")" '^reason=address_not_served count=1$'
	try_login initiator_ext=2
	channels_are 2
}

# The address is chosen before it exists, as at boot.
chosen_at_load() {
	link_select 0
	driver_load srpt_service_guid=2c90300000001 "listen_addresses=$TARGET_IP6"
	link_up
	export_disk ramdisk 1
	not_served
	not_served "src=[$INITIATOR_IP6]" "dest=[$OTHER_IP6]:$CM_PORT"
	try_login "src=[$INITIATOR_IP6]" "dest=[$TARGET_IP6]:$CM_PORT"
	log_out
	put "$ADDRESSES" ''
	try_login
}

bad_addresses() {
	fails_with 'Invalid argument' modprobe "$DRIVER" listen_addresses=eth0
	logged 'listen_addresses: "eth0" is not an IP address'
	driver_load listen_addresses=192.0.2.1
	fails_with 'Invalid argument' put "$ADDRESSES" 192.0.2.2,192.0.2.0/24
	logged '"192.0.2.0/24" is not an IP address'
	same "$(<"$ADDRESSES")" 192.0.2.1
}

infiniband_has_no_address() {
	link_up ib
	driver_load listen_addresses=192.0.2.1
	export_disk ramdisk 1
	try_login
}

inside() { nsenter --net=$NAMESPACE "$@"; }

# shellcheck disable=SC2016
put_inside() { inside bash -c 'echo "$2" >"$1"' bash "$@"; }

served_namespaces() { sed 's/ .*//; s/.*=//' "$STATUS/listeners" | xargs; }

namespace_delete() { [ ! -e $NAMESPACE ] || ip netns delete srptest; }

# The target's link is in a namespace, and the initiator's is the other end of a veth pair.
namespace_up() {
	need_tools nsenter
	need_module rdma_rxe
	need_module ib_srp
	ip netns add srptest
	defer namespace_delete
	link_select 0
	ip link add srptest0 address 00:00:5e:00:53:10 type veth \
		peer name srptest1 address 00:00:5e:00:53:11 netns srptest
	defer eval '[ ! -e /sys/class/net/srptest0 ] || ip link del srptest0'
	ip address add "$INITIATOR_IP/24" dev srptest0
	ip link set srptest0 up
	printf '%s\n' "address add $TARGET_IP/24 dev srptest1" 'link set srptest1 up' | inside ip -batch -
	device_add
	defer device_remove srptest0
	inside rdma link add srptest1 type rxe netdev srptest1
	defer eval "[ ! -e $NAMESPACE ] || inside rdma link delete srptest1"
	read_port_names
	PORT=$(</sys/class/infiniband/srptest1/ports/1/gids/0) PORT=0x${PORT//:/}
	INITIAL=$(stat -Lc %i /proc/self/ns/net) INODE=$(stat -c %i $NAMESPACE)
}

configured_inside() {
	namespace_up
	driver_load
	export_disk ramdisk 1
	# The connection manager itself turns this one down.
	login_fails 'REJ received'
	same "$(<"$STATUS/refusals")" ''
	put_inside $FABRIC/discovery_auth/rdma_cm_port "$CM_PORT"
	same "$(served_namespaces)" "$INITIAL $INODE"
	log_in
	round_trip
	log_out
	# A new port is for all that are served, and zero is for none.
	CM_PORT=5556
	put $FABRIC/discovery_auth/rdma_cm_port $CM_PORT
	try_login
	log_out
	stop_listening
	same "$(served_namespaces)" ''
	nobody_listens
}

# The veth pair goes only when the namespace is really freed.
namespace_deleted() {
	namespace_up
	inside modprobe "$DRIVER" rdma_cm_port=5555
	defer unload "$DRIVER"
	driver_load
	export_disk ramdisk 1
	if [ "$1" = busy ]; then
		log_in
		fail_for_good
	fi
	same "$(served_namespaces)" "$INITIAL $INODE"
	namespace_delete
	# Before Linux 6.19 nothing tells that a namespace was deleted, and the manual says what to do.
	if ! grep -qw __ns_ref_active_put /proc/kallsyms; then
		[ "$1" != busy ] || put "$GROUP/enable" 0
		stop_listening
		within 30 test ! -e /sys/class/net/srptest0
		within 30 test ! -e /sys/class/infiniband/srptest0
		within 30 test ! -e /sys/class/infiniband/srptest1
		return
	fi
	within 30 test ! -e /sys/class/net/srptest0
	# Their RDMA devices follow a little later.
	within 30 test ! -e /sys/class/infiniband/srptest0
	within 30 test ! -e /sys/class/infiniband/srptest1
	same "$(served_namespaces)" "$INITIAL"
	within 30 channels_are 0
	[ "$1" != busy ] || logged 'closed: its network namespace was deleted'
}

need_own_guest
check "only chosen addresses are served, on RoCE" chosen_addresses rxe
check "only chosen addresses are served, on iWARP" chosen_addresses siw
check "addresses are chosen by a module parameter, before they exist" chosen_at_load
check "a bad list of addresses is refused, and changes nothing" bad_addresses
check "InfiniBand is served whatever addresses are chosen" infiniband_has_no_address
tags=namespace-login check "the namespace that sets the port is served" configured_inside
check "a deleted namespace is let go" namespace_deleted idle
tags=namespace-login check "a deleted namespace's channels are closed" namespace_deleted busy
