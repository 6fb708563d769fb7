#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Every way down ends cleanly with I/O in flight. ROUNDS is how often the module is cycled.

# shellcheck source=tests/selftests/lib.sh
. "$(dirname "$0")/lib.sh"
# shellcheck source=tests/selftests/lib/workloads.sh
. "$HERE/lib/workloads.sh"

# under_load CAUSE COMMAND...
under_load() {
	local peer
	shared_link "${LINK:-rxe}"
	if on_infiniband; then peer="fe80::.*${INITIATOR_GUID##*:00}"; else peer=$INITIATOR_IP; fi
	driver_load
	export_disk delayed
	backend_table delay "$DM_BASE" 0 20
	log_in ch_count=2
	# Each attempt to reconnect would free completion queues, on any CPU.
	fail_for_good
	start_load
	"${@:2}"
	within 30 channels_are 0
	same "$(kernel_log | grep -cE "channel [0-9]+ from $peer closed: ($1)")" 2
}

drop_acl() { acl_remove "$ACL"; }
disable_group() { put "$GROUP/enable" 0; }

drop_device() {
	keep_unblocked
	without_poller_race device_remove "$RDMA_DEV"
}

drop_adapter() {
	local function
	function=$(realpath /sys/class/infiniband/softib0/device)
	put /sys/bus/pci/drivers/softib/unbind "${function##*/}"
}

# The core lets the module go only once its configuration has gone.
drop_module() {
	fails_with 'is in use' rmmod srpt_rs
	drop_acl
	remove "$GROUP/lun/lun_0/store"
	rmdir "$GROUP/lun/lun_0" "$GROUP" "${GROUP%/*}" "$FABRIC"
	rmmod srpt_rs
}

unload_under_load() { need_own_guest && under_load 'its ACL was removed' drop_module; }

one_round() {
	driver_load
	export_disk ramdisk 1
	put "$GROUP/attrib/use_srq" "$1"
	log_in
	round_trip
}

cycle() {
	local round
	need_own_guest
	shared_link rxe
	for ((round = 0; round < ${ROUNDS:-20}; round++)); do
		and_undo one_round $((round % 10 == 3))
		[ ! -d /sys/module/srpt_rs ]
	done
}

# On one machine the device is the initiator's too, so either end may notice first.
GONE='its RDMA device was removed|the initiator disconnected'

# The cases on one kind of link share its device, so the one that removes it comes last.
check "disconnect" under_load 'the initiator disconnected' log_out
check "ACL removal" under_load 'its ACL was removed' drop_acl
check "port group disable" under_load 'its port group was disabled' disable_group
check "rmmod" unload_under_load
check "${ROUNDS:-20} rounds of load, configure, I/O, tear down and unload" cycle
check "device removal" under_load "$GONE" drop_device
LINK=siw check "iWARP: ACL removal" under_load 'its ACL was removed' drop_acl
LINK=siw check "iWARP: device removal" under_load "$GONE" drop_device
LINK=ib check "InfiniBand: disconnect" under_load 'the initiator disconnected' log_out
LINK=ib check "InfiniBand: ACL removal" under_load 'its ACL was removed' drop_acl
LINK=ib check "InfiniBand: adapter removal" under_load 'its RDMA device was removed' drop_adapter
