#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Names and links change under a running target, last messages get lost, and initiators vanish.
# With DRIVER=ib_srpt and CASES='a new|another device', five cases run against the kernel's own target.
# The case with a bond sends a descriptor that crashes it.

# shellcheck source=tests/selftests/lib.sh
. "$(dirname "$0")/lib.sh"
# shellcheck source=tests/selftests/lib/workloads.sh
. "$HERE/lib/workloads.sh"
# shellcheck source=tests/selftests/lib/scripted.sh
. "$HERE/lib/scripted.sh"

# ib_srp's port identifier changes with the MAC address, so the ACL is its IP address. ib_srpt takes
# that only on a port that is named by its GUID, and it compares the address that was dialled.
export_by_address() {
	backstore ramdisk 1
	group_create "$GUID"
	lun_add
	acl_add "$INITIATOR_IP"
	[ "$DRIVER" = srpt_rs ] || { acl_add "$TARGET_IP" && acl_add 192.0.2.9; }
}

# shows REGEX [UNWANTED-REGEX]: what add_target and the list of ports say.
shows() {
	[ "$DRIVER" = srpt_rs ] || return 0
	matches "$(cat "$GROUP/add_target" $STATUS/ports)" "$1"
	lacks "$(cat "$GROUP/add_target" $STATUS/ports)" "${2:-^$}"
}

gid_is_not() { [ "$(<"/sys/class/infiniband/$RDMA_DEV/ports/1/gids/0")" != "$1" ]; }

has_gid_for() { grep -qs "ffff:$1" "/sys/class/infiniband/$RDMA_DEV"/ports/1/gids/*; }

serves_anew() {
	log_in "$@"
	round_trip
}

# No login comes before the change, so it is the configuration alone that binds the port.
new_mac_address() {
	link_up
	export_by_address
	ip link set "$NETDEV" address 00:00:5e:00:53:77
	within 30 gid_is_not "$GID"
	within 30 has_gid_for c000:0201
	serves_anew
	shows "dest=$TARGET_IP:"
	shows "^group=$GUID/tpgt_1 device=$RDMA_DEV/1$"
	[ "$DRIVER" = srpt_rs ] || return 0
	matches "$(tools/srpt-status --interval 0)" "^Port $GUID .$RDMA_DEV/1, Ethernet"
}

# The name belonged to the device that has gone, so one with another name must not inherit it.
other_device() {
	link_up
	export_by_address
	device_remove "$RDMA_DEV"
	ip link set "$NETDEV" address 00:00:5e:00:53:77
	device_add
	login_refused 'the port has no port group'
}

new_address_mtu_and_name() {
	link_up
	export_by_address
	serves_anew
	ip address add 192.0.2.9/32 dev "$NETDEV"
	ip address del "$OTHER_IP/32" dev "$NETDEV"
	ip link set "$NETDEV" mtu 9100
	rdma dev set "$RDMA_DEV" name srptest0new
	defer rdma dev set srptest0new name "$RDMA_DEV"
	within 30 eval "RDMA_DEV=srptest0new has_gid_for c000:0209"
	round_trip
	no_recovery
	shows 'dest=192.0.2.9:' "dest=$OTHER_IP:"
	shows 'device=srptest0new/1'
	log_out
	ip link set "$NETDEV" mtu 1500
	SRP_PORT=srptest0new-1 serves_anew "dest=192.0.2.9:$CM_PORT"
}

bond_up() {
	local n
	need_module bonding max_bonds=0
	need_module rdma_rxe
	link_select 0
	ip link add "$NETDEV" type bond mode active-backup fail_over_mac active
	defer ip link del "$NETDEV"
	for n in 1 2; do
		ip link add "${NETDEV}s$n" address "00:00:5e:00:53:2$n" master "$NETDEV" type dummy
		defer ip link del "${NETDEV}s$n"
	done
	ip link set "$NETDEV" up
	ip address add "$TARGET_IP/32" dev "$NETDEV"
	ip address add "$INITIATOR_IP/32" dev "$NETDEV"
	device_add
	defer device_remove "$RDMA_DEV"
	link_select 0
}

bond_fails_over() {
	bond_up
	export_by_address
	serves_anew
	fail_for_good
	ip link set "$NETDEV" type bond active_slave "${NETDEV}s2"
	within 30 gid_is_not "$GID"
	within 30 has_gid_for c000:0201
	# The IB core leaves the first GID empty, and ib_srp cannot do without it.
	scripted_passes rdma-cm 5.4.2.5/figure-6
	# This is ib_srp's word for the event that the RDMA CM gives both ends.
	logged 'Unhandled CM event 14'
	not_logged 'closed: the initiator is unreachable'
}

# manager_with SETTING [OPENSM-OPTION...]: replaces the subnet manager.
manager_with() {
	manager_stop 1
	MANAGER_SETTING=$1 manager_start 1 "${@:2}"
}

new_subnet_prefix() {
	infiniband_up
	export_disk ramdisk 1
	serves_anew
	manager_with 'subnet_prefix 0xfec0000000000042'
	within 30 gid_is_not "$GID"
	round_trip
	no_recovery
	log_out
	subnet_select 1
	serves_anew
	shows "dgid=fec0000000000042"
}

lid_is() { (($(port_file softib0 1 lid) == $1)); }

has_partition() { grep -qx "$1" /sys/class/infiniband/softib0/ports/1/pkeys/*; }

# A connection is tied to its LIDs, so the old one cannot stay.
new_lid_and_partition() {
	infiniband_up
	export_disk ramdisk 1
	serves_anew
	fail_for_good
	shows pkey=ffff pkey=8042
	manager_stop 1
	echo "0x${GUID//:/} 0x0077 0x0077" >"$WORK/guid2lid"
	printf '%s\n' 'Default=0x7fff : ALL=full ;' 'Storage=0x0042 : ALL=full ;' >"$WORK/partitions"
	manager_with 'honor_guid2lid_file TRUE' --Pconfig "$WORK/partitions"
	within 30 lid_is 0x77
	within 30 has_partition 0x8042
	shows pkey=ffff
	shows pkey=8042
	log_out
	serves_anew pkey=8042
}

idle_disk() {
	export_disk ramdisk 1
	[ $# = 0 ] || put "$GROUP/keepalive" "$1"
	serves_anew
	fail_for_good
}

disconnect_lost() {
	idle_disk
	put "$TARGET_CABLE/lose_datagrams" 2
	put "$GROUP/enable" 0
	within 60 logged 'DREQ received'
	is_spent "$TARGET_CABLE/lose_datagrams"
}

logout_lost() {
	idle_disk
	# The logout is then the next message, and not the write that confirms the last response.
	within 30 holds_no_buffers
	put "$TARGET_CABLE/lose_messages" 1
	put "$GROUP/enable" 0
	within 60 logged 'Got target logout request'
	is_spent "$TARGET_CABLE/lose_messages"
}

has_session() { [[ $(<"$ACL/info") != No* ]]; }

# Nothing is outstanding when the cable is pulled, so only a probe can notice.
vanish() {
	idle_disk "$@"
	within 30 holds_no_buffers
	defer within 60 subnet_is_active 1
	defer put "$INITIATOR_CABLE/link" 1
	put "$INITIATOR_CABLE/link" 0
}

vanished_initiator() {
	vanish
	within 60 channels_are 0
	logged 'closed: RDMA failed: transport retry counter exceeded'
	is_false has_session
}

# Each loss costs the sender one retry.
few_retries_asked_for() {
	put "$INITIATOR_CABLE/retry_count" 1
	idle_disk 1
	is_spent "$INITIATOR_CABLE/retry_count"
	put "$TARGET_CABLE/lose_messages" 3
	within 30 is_spent "$TARGET_CABLE/lose_messages"
	round_trip
	no_recovery
}

probes() { echo $(($(<"$SOFTIB/softib0/empty_writes") - ${1:-0})); }

unprobed_initiator() {
	put "$PARAMETERS/keepalive" 0
	defer put "$PARAMETERS/keepalive" 20
	idle_disk
	within 30 holds_no_buffers
	stays_unprobed 25 sleep 5
}

# stays_unprobed SECONDS COMMAND...: repeats COMMAND for that long.
stays_unprobed() {
	local before end=$((SECONDS + $1))
	before=$(probes)
	while ((SECONDS < end)); do "${@:2}"; done
	same "$(probes "$before")" 0
}

busy_initiator() {
	idle_disk 1
	stays_unprobed 4 eval 'unit_is_ready && sleep 0.2'
}

has_had_completions() { (($(grep -c srpt_send_done /sys/kernel/tracing/trace) >= $1)); }

probe_on() {
	local id
	link_up "$1"
	idle_disk 1
	id=$(channel_id)
	put /sys/kernel/tracing/events/srpt_rs/srpt_send_done/enable 1
	defer put /sys/kernel/tracing/events/srpt_rs/srpt_send_done/enable 0
	put /sys/kernel/tracing/trace ''
	within 30 has_had_completions 4
	round_trip
	same "$(channel_id)" "$id"
	no_recovery
}

scripted_driver_load
check "RoCE: a new MAC address" new_mac_address
check "RoCE: another device does not inherit the port" other_device
check "RoCE: a new address, MTU and device name" new_address_mtu_and_name
check "RoCE: a bond fails over to another MAC address" bond_fails_over
check "RoCE: an initiator takes no notice of a probe" probe_on rxe
check "iWARP: an initiator takes no notice of a probe" probe_on siw
check "InfiniBand: a new subnet prefix" new_subnet_prefix
check "InfiniBand: a new LID, and a new partition" new_lid_and_partition
# This is opensm's default, with which a lost message is sent again after two seconds.
adapters_up
MANAGER_SETTING='subnet_timeout 18' manager_start 1
subnet_select 1
check "a disconnection request that is lost twice arrives" disconnect_lost
check "a logout that is lost arrives" logout_lost
check "keepalive=0 sends no probe" unprobed_initiator
check "a busy channel gets no probe" busy_initiator
check "a probe outlasts a short outage, though the initiator asks for one retry" few_retries_asked_for
check "a probe finds within a minute that an initiator has vanished" vanished_initiator
