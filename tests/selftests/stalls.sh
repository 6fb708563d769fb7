#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# What ib_srp's user sees while a backstore stalls. The pauses are long, so use a warped clock.

# shellcheck source=tests/selftests/lib.sh
. "$(dirname "$0")/lib.sh"
# shellcheck source=tests/selftests/lib/stalls.sh
. "$HERE/lib/stalls.sh"

# reset_during_copy LUN DESTINATION: the copy is from LUN 0, which is slow, and is sent to its destination.
reset_during_copy() {
	local copy
	export_disks delayed:1 ramdisk:1
	attach_disks
	backend_table delay "$DM_BASE" 0 2000
	copy_list "${SGS[0]}" "${SGS[$2]}"
	extended_copy "${SGS[$2]}" &
	copy=$!
	sleep 1.5
	sg_reset -N -d "${SGS[$1]}"
	# A reset of its own LUN leaves the copy unanswered.
	wait $copy || [ "$1" = "$2" ]
	within 60 is_ready "${SGS[$2]}"
	extended_copy "${SGS[$2]}"
}

# preempt_during_copy LUN: the holder of the slow LUN 0 copies from it, with a command to this LUN. The
# target core gives the copy's own reads the holder's key, which is the one that is preempted.
preempt_during_copy() {
	local copy
	export_disks delayed:1 ramdisk:1
	attach_disks
	attach_other_host
	register "${SGS[0]}" 1
	register "$OTHER_SG" 2
	sg_persist -n -o --reserve -T 5 -K 1 "${SGS[0]}"
	dd if=/dev/urandom of="$DM_BASE" bs=4k count=1 oflag=direct
	copy_list "${SGS[@]}"
	backend_table delay "$DM_BASE" 0 2000
	extended_copy "${SGS[$1]}" &
	copy=$!
	within 30 has_outstanding
	preempt "$OTHER_SG" --preempt-abort 2 1
	wait $copy
	cmp <(dd if="$DM_BASE" bs=4k count=1 iflag=direct) <(dd if="${DISKS[1]}" bs=4k count=1 skip=1 iflag=direct)
	matches "$(sg_persist -n -r "$OTHER_SG")" 'Key=0x2$'
	no_recovery
}

preempt_with_queued_submission() {
	export_disks block:1
	put "$STORE/attrib/submit_type" 2
	attach_disks
	attach_other_host
	register "${SGS[0]}" 1
	register "$OTHER_SG" 2
	preempt "${SGS[0]}" --preempt-abort 1 2
	same "$(sg_persist -n -k "${SGS[0]}" | grep -c '^ *0x')" 1
	no_recovery
}

pause_under_writes() {
	export_disks delayed:1
	attach_disks
	keep_requests_whole "$DISK"
	backend_suspend
	start_io "$DISK" write 32 4k
	sleep 230
	backend_resume
	wait $IO
	not_logged 'I/O error'
}

# The reads themselves fail, as they do with ib_srpt.
pause_under_long_reads() {
	local depth
	export_disks ramdisk:1 delayed:256
	attach_disks max_sect=16384 sg_tablesize=2048
	keep_requests_whole "${DISKS[1]}"
	depth=$(queue_depth "${DISKS[0]}")
	backend_suspend
	start_io "${DISKS[1]}" read 28 8M
	sleep 170
	dd if="${DISKS[1]}" of=/dev/null bs=4k count=1 iflag=direct &
	sleep 65
	backend_resume
	wait $IO $! || true
	same "$(queue_depth "${DISKS[0]}")" "$depth"
	same "$(counter task_set_full)" 0
}

many_stalled_backstores() {
	local lun readers=()
	export_disks ramdisk:2 delayed:32 delayed:32 delayed:32 delayed:32 delayed:32 delayed:32
	attach_disks max_sect=4096 sg_tablesize=512 queue_size=128
	for lun in {1..6}; do
		keep_requests_whole "${DISKS[lun]}"
		DM_NAME=${DM_NAMES[lun]} backend_suspend
		start_io "${DISKS[lun]}" read 16 2M
		readers+=("$IO")
		sleep 2
	done
	# If many of the reads had been split, the initiator would have no credit left for this one.
	(($(counter credits) > 4))
	keep_requests_whole "${DISKS[0]}"
	timeout -s KILL 10 dd if="${DISKS[0]}" of=/dev/null bs=2M iflag=direct
	for lun in {1..6}; do DM_NAME=${DM_NAMES[lun]} backend_resume; done
	for IO in "${readers[@]}"; do wait "$IO"; done
}

# The first MiB holds a write for 20 s, so a newer one would get there first.
old_write_on_another_path() {
	export_disks delayed:2
	attach_disks
	attach_other_host
	head -c 4096 /dev/urandom >"$WORK/new"
	dmsetup load "$DM_NAME" <<<"0 2048 delay $DM_BASE 0 0 $DM_BASE 0 20000
2048 2048 linear $DM_BASE 2048"
	backend_resume
	HOST=$(host_of "${DISKS[0]}") fail_for_good
	dd if=/dev/urandom of="${DISKS[0]}" bs=4k count=1 oflag=direct &
	sleep 1
	put "$GROUP/close_channel" "$(channels | sed -n '1s/^id=\([0-9]*\) .*/\1/p')" &
	within 30 has_closing_channel
	timeout -s KILL 5 dd if=/dev/urandom of="$OTHER_DISK" bs=4k count=1 seek=256 oflag=direct
	dd if="$WORK/new" of="$OTHER_DISK" bs=4k oflag=direct &
	sleep 2
	same "$(grep -c . "$STATUS/stalled")" 1
	wait $!
	dd if="$DM_BASE" bs=4k count=1 iflag=direct status=none | cmp - "$WORK/new"
}

host_of() {
	local device
	device=$(realpath "/sys/block/${1##*/}/device")
	device=${device##*/}
	echo "${device%%:*}"
}

has_closing_channel() { [[ $(channels) == *state=closing* ]]; }

# Linux would wait for the read until it times out.
reset_through_another_lun() {
	local began
	export_disks delayed:1
	export_one_more
	attach_disks
	backend_table delay "$DM_BASE" 0 2000
	began=$SECONDS
	start_io "${DISKS[1]}" read 1 4k
	within 30 has_outstanding
	sg_reset -N -d "${SGS[0]}"
	wait $IO
	((SECONDS - began < 20))
	no_recovery_but_the_reset
}

no_recovery_but_the_reset() { not_logged 'SRP abort|reconnect'; }

disable_beside_a_stall() {
	export_disks delayed:1
	attach_disks
	fail_for_good
	backend_suspend
	start_io "$DISK" read 1 4k
	within 30 has_outstanding
	put "$GROUP/enable" 0 &
	within 20 has_ended $!
	wait $!
	backend_resume
	within 60 channels_are 0
}

need_own_guest
need_tools fio sg_raw sg_reset sg_persist
allow_hung_tasks
lasting_infiniband
driver_load
tags=copy check "a reset of its source waits for EXTENDED COPY" reset_during_copy 0 1
tags=copy check "a reset waits for EXTENDED COPY within its disk" reset_during_copy 0 0
tags=copy check "a reset of its destination waits for EXTENDED COPY" reset_during_copy 1 1
tags=copy check "PREEMPT AND ABORT waits for the holder's EXTENDED COPY" preempt_during_copy 0
tags=copy check "PREEMPT AND ABORT of its source waits for EXTENDED COPY" preempt_during_copy 1
check "PREEMPT AND ABORT ends with submit_type=2" preempt_with_queued_submission
check "no write fails when its backstore pauses for 230 s" pause_under_writes
tags=long check "a pause under long reads leaves the queue depth alone" pause_under_long_reads
tags='long unsplit' check "a healthy LUN is served beside six that stall" many_stalled_backstores
check "a write waits for an old one of another path, on the same blocks only" old_write_on_another_path
check "a reset has the commands of the backstore's other LUN answered" reset_through_another_lun
check "disabling a port group does not wait for a stuck backstore" disable_beside_a_stall
