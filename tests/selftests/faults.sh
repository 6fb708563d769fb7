#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Faults under verifying I/O. REPEAT is how often each recurs, and SEED decides the I/O.

# shellcheck source=tests/selftests/lib.sh
. "$(dirname "$0")/lib.sh"
# shellcheck source=tests/selftests/lib/workloads.sh
. "$HERE/lib/workloads.sh"

REPEAT=${REPEAT:-2}

live_disk() {
	export_disk "${1:-block}"
	log_in
	be_patient
}

# The initiator's disk goes with the device, so this checks what it had written before.
device_returns() {
	local round
	link_up "${LINK:-rxe}"
	live_disk
	for ((round = 0; round < ${DEVICE_REPEAT:-$REPEAT}; round++)); do
		mark_disk
		start_load
		device_remove "$RDMA_DEV"
		channels_are 0

		grep -r . "$GROUP"/{attrib,enable,add_target} "$ACL/info" >/dev/null
		put "$GROUP/attrib/use_srq" $((round % 2))
		put "$GROUP/enable" 0
		put "$GROUP/enable" 1
		mkdir "$FABRIC/$GUID" "$FABRIC/$GUID/tpgt_1"
		rmdir "$FABRIC/$GUID/tpgt_1" "$FABRIC/$GUID"

		device_add
		log_in
		find_mark
	done
	small_io
	# All of the configuration is then removed with the device away.
	device_remove "$RDMA_DEV"
}

# ridden_out DOWN UP: the initiator waits, and the application sees no error.
ridden_out() {
	local round id
	live_disk
	start_verifying
	for ((round = 0; round < REPEAT; round++)); do
		id=$(channel_id)
		$1
		within 60 initiator_has_noticed "$id"
		$2
		reconnected_after "$id"
	done
	finish_verifying
}

# Either ib_srp is waiting for the target, or it has logged in again already.
initiator_has_noticed() { ! rport_is running || has_channel . "$1"; }

link_down() { ip link set "$NETDEV" down; }
link_back() { ip link set "$NETDEV" up; }
disable_group() { put "$GROUP/enable" 0 && channels_are 0; }
enable_group() { put "$GROUP/enable" 1; }
close_channel() { put "$GROUP/close_channel" "$(channel_id)"; }

# Each of these writes is one message of several packets. Before Linux 7.2, soft RoCE can crash if a
# queue pair fails while it has the last of them.
closed_amid_messages() {
	local round id
	live_disk
	mark_disk
	start_load --rw=randwrite --bsrange=4k-4k
	for ((round = 0; round < 8 * REPEAT; round++)); do
		id=$(channel_id)
		disable_group
		enable_group
		reconnected_after "$id"
	done
	find_mark
}

count_aborts() {
	read_kernel_log
	ABORTS=$(grep -c 'SRP abort called' <<<"$KERNEL_LOG") || true
}

# has_aborted N: ib_srp has begun N aborts in this case.
has_aborted() { count_aborts && ((ABORTS >= $1)); }

# command_timeout SECONDS
command_timeout() { put "/sys/block/${DISK##*/}/device/timeout" "$1"; }

# TCP goes on trying, so it takes a command's timeout for the initiator to notice.
iwarp_link_flaps() {
	local round
	link_up siw
	live_disk
	start_verifying
	for ((round = 0; round < REPEAT; round++)); do
		count_aborts
		command_timeout 2
		wait_for_commands 20
		link_down
		within 60 has_aborted $((ABORTS + 1))
		command_timeout 120
		link_back
		io_resumes
	done
	finish_verifying
}

io_resumes() {
	within 180 has_busy_channel
	wait_for_commands 20
}

backend_holds() { read_counter outstanding && ((COUNTER >= $1)); }

# Soft RoCE fails any queue pair that sends while the link is down, even the port's own for
# management datagrams, and never revives that one. So the device has to be made anew.
link_lost() {
	link_up "${LINK:-rxe}"
	live_disk delayed
	# Each attempt would hold up I/O and the device's removal until the connection manager gave up.
	fail_for_good
	mark_disk
	start_load
	# An end notices only when it sends, so each is made to.
	backend_suspend
	within 60 backend_holds 4
	link_down
	backend_resume
	read_fails
	within 90 channels_are 0
	logged 'closed: RDMA failed'
	link_back
	device_remove "$RDMA_DEV"
	device_add
	log_in
	find_mark
}

# A second initiator's ACL and LUN go while both initiators are busy.
neighbour_removed() {
	local first_group
	live_disk
	first_group=$GROUP
	start_verifying
	backstore block
	[ "$1" = same ] || group_create "$PORT" 2
	lun_add 1
	acl_add "0x0000000000000002${GUID//:/}"
	[ ! -d "$ACL/lun_0" ] || rm "$ACL/lun_0/lun"
	try_login initiator_ext=2
	within 60 find_disk 1
	fail_fast
	start_load

	rm "$ACL/lun_1/lun" "$GROUP/lun/lun_1/store"
	rmdir "$GROUP/lun/lun_1"
	read_fails
	acl_remove "$ACL"
	[ "$GROUP" = "$first_group" ] || rmdir "$GROUP"
	channels_are 1
	wait_for_commands 20
	finish_verifying
}

backend_fails() {
	live_disk delayed
	small_io
	backend_table error
	read_fails
	fails_with 'Input/output error' dd if=/dev/zero of="$DISK" bs=64k count=1 oflag=direct
	(($(counter errors) >= 2))
	backend_table linear "$DM_BASE" 0
	small_io
	no_recovery
}

initiator_awaits() { (($(<"/sys/block/${DISK##*/}/device/device_busy") >= $1)); }

# The stall outlasts the initiator's timeout, so that it aborts.
backend_stalls() {
	local reader
	live_disk delayed
	mark_disk
	command_timeout 4
	start_verifying
	backend_suspend
	# Two commands have to time out, and near the end of a pass the verifier has only one.
	find_mark 3>&- &
	reader=$!
	defer stop_process $reader
	within 60 initiator_awaits 2
	within 60 has_aborted 1
	command_timeout 120
	# The second comes when the first has been given up on.
	within 60 has_aborted 2
	backend_resume
	wait $reader
	io_resumes
	finish_verifying
}

multipath() {
	local n round groups=() disks=()
	backstore block
	for n in 0 1; do
		link_up rxe $n
		group_create
		lun_add
		acl_add
		log_in
		be_patient
		fail_fast
		groups+=("$GROUP") disks+=("$DISK")
	done
	multipath_over "${disks[@]}"
	start_verifying
	for ((round = 0; round < 2 * REPEAT; round++)); do
		n=$((round % 2))
		put "${groups[n]}/enable" 0
		within 120 path_has_failed $n
		wait_for_commands 20
		put "${groups[n]}/enable" 1
		reinstate_path $n "${disks[n]}"
	done
	finish_verifying
}

driver_load srpt_service_guid=0x0002c90300000001
check "the port serves again each time its device returns" device_returns
check "soft RoCE: link down and up" link_lost
check "iWARP: link down and up" iwarp_link_flaps
check "dm-multipath, with paths killed in turn" multipath
# The other cases leave their link alone, so they share one.
link_up "${LINK:-rxe}"
check "port group disabled and enabled" ridden_out disable_group enable_group
check "channel closed by the administrator" ridden_out close_channel true
check "port group disabled amid writes with immediate data" closed_amid_messages
check "another initiator's LUN and ACL are removed" neighbour_removed same
check "another port group is deleted" neighbour_removed other
check "a backend that fails" backend_fails
check "a backend that stalls" backend_stalls
