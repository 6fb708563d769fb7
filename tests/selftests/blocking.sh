#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Commands that put the submitting thread to sleep run side by side, and hold up no other LUN. LUN 0 is
# always a RAM disk. The pauses are long, so use a warped clock.

# shellcheck source=tests/selftests/lib.sh
. "$(dirname "$0")/lib.sh"
# shellcheck source=tests/selftests/lib/stalls.sh
. "$HERE/lib/stalls.sh"

# Prints how many threads are in a backend. Some of those that it looks at end meanwhile.
sleepers() { { grep -Els ' (fd_execute|fd_do|iblock)_' /proc/[0-9]*/stack || true; } | wc -l; }

sleepers_are() { (($(sleepers) == $1)); }

has_sleepers() { (($(sleepers) >= $1)); }

# A command that waits behind a stalled one would not end.
quick_lun_answers() {
	DISK=${DISKS[0]} round_trip &
	within 20 has_ended $!
	wait $!
}

# side_by_side read|write
side_by_side() {
	export_disks ramdisk:1 delayed-file:32
	attach_disks
	keep_requests_whole "$DISK"
	backend_suspend
	start_io "$DISK" "rand$1" 16 4k
	within 20 sleepers_are 16
	quick_lun_answers
	backend_resume
	wait $IO
	verified_io --size=128k --iodepth=32
	no_recovery
}

# LIO's own thread for a CPU submits one command after the other.
queued_submission() {
	export_disks ramdisk:1 delayed-file:32
	put "$STORE/attrib/submit_type" 2
	attach_disks
	backend_suspend
	start_io "$DISK" randwrite 4 4k
	within 20 has_outstanding 4
	within 20 sleepers_are 1
	matches "$(cat /proc/[0-9]*/stack 2>/dev/null || true)" target_queued_submit_work
	quick_lun_answers
	backend_resume
	wait $IO
}

full_request_queue() {
	export_disks ramdisk:1
	null_disk 32 irqmode=2 completion_nsec=2000000000 hw_queue_depth=1
	put "/sys/block/${BACKING##*/}/queue/scheduler" none
	store_create iblock "udev_path=$BACKING"
	export_one_more
	attach_disks
	start_io "$DISK" randread 8 4k
	within 10 has_sleepers 4
	quick_lun_answers
	has_sleepers 2
	wait $IO
	no_recovery
}

# other_commands TYPE SLEEPERS [COMMAND]: a second COMPARE AND WRITE sleeps in the target core.
other_commands() {
	local command senders=()
	export_disks ramdisk:1 "$1:1"
	put "$STORE/attrib/emulate_tpu" 1
	attach_disks
	backend_suspend
	for command in unmap compare_and_write compare_and_write write_same "${@:3}"; do
		COMMAND_SECONDS=60 $command "$SG" &
		senders+=($!)
		within 20 has_outstanding ${#senders[@]}
	done
	within 20 has_sleepers "$2"
	quick_lun_answers
	backend_resume
	for command in "${senders[@]}"; do wait "$command"; done
	no_recovery
}

thread_count() { local threads=(/proc/[0-9]*) && echo ${#threads[@]}; }

# The kernel ends a worker that has been idle for five minutes.
frozen_file_system() {
	local frozen before
	export_disks ramdisk:1 delayed-file:32
	null_disk 32 memory_backed=1
	mkfs.ext4 -q "$BACKING"
	file_store 8 "$BACKING"
	export_one_more
	attach_disks queue_size=128 max_cmd_per_lun=126
	keep_requests_whole "$DISK"
	before=$(thread_count)
	fsfreeze -f "$MOUNT"
	defer eval "fsfreeze -u $MOUNT 2>/dev/null || true"
	start_io "$DISK" randwrite 90 4k
	frozen=$IO
	within 20 has_outstanding 90
	sleepers_are 64
	quick_lun_answers
	sg_inq "$SG"
	backend_suspend
	start_io "${DISKS[1]}" randwrite 16 4k
	within 20 sleepers_are 80
	backend_resume
	wait $IO
	sleep 200
	fsfreeze -u "$MOUNT"
	wait $frozen
	not_logged 'I/O error'
	sleep 330
	(($(thread_count) < before + 10))
}

need_own_guest
need_tools fio sg_raw sg_inq fsfreeze mkfs.ext4
allow_hung_tasks
lasting_infiniband
driver_load
check "the reads of a slow file run side by side" side_by_side read
check "the writes of a slow file run side by side" side_by_side write
tags=long check "submit_type=2 leaves submission to LIO" queued_submission
tags=long check "a full request queue holds up no other LUN" full_request_queue
tags=long check "iblock: other commands that wait hold up no other LUN" other_commands delayed 1
tags=long check "fileio: other commands that wait hold up no other LUN" \
	other_commands delayed-file 4 synchronize_cache
tags=long check "a frozen file system takes its share of threads, and gives them back" frozen_file_system
