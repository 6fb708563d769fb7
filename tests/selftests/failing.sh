#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# A backend that fails gives its own LUN errors, and nothing worse. LUN 0 is always a RAM disk.

# shellcheck source=tests/selftests/lib.sh
. "$(dirname "$0")/lib.sh"
# shellcheck source=tests/selftests/lib/stalls.sh
. "$HERE/lib/stalls.sh"

write_fails() { fails_with 'Input/output error' dd if=/dev/urandom of="$DISK" bs="$1" count=1 oflag=direct; }

is_unharmed() {
	DISK=${DISKS[0]} round_trip
	same "$(queue_depth "${DISKS[0]}")" "$1"
	no_recovery
}

# Writes a block and reads it back, and counts what fails.
try_block() {
	head -c 4096 /dev/urandom >"$WORK/block"
	if ! dd if="$WORK/block" of="$DISK" bs=4k seek="$1" oflag=direct ||
		! dd if="$DISK" of="$WORK/back" bs=4k skip="$1" count=1 iflag=direct; then
		failures=$((failures + 1))
	else
		cmp "$WORK/block" "$WORK/back"
		successes=$((successes + 1))
	fi
}

# flaky TYPE: the disk works for two seconds, and then fails for two.
flaky() {
	local depth successes=0 failures=0 deadline
	export_disks ramdisk:1 "$1:1"
	attach_disks
	depth=$(queue_depth "${DISKS[0]}")
	backend_table flakey "$DM_BASE" 0 2 2
	for ((deadline = SECONDS + 60; successes < 4 || failures < 4; )); do
		((SECONDS < deadline)) || fail "$successes blocks were written, and $failures were not"
		try_block $(((successes + failures) % 256))
		sleep 0.3
	done
	backend_table linear "$DM_BASE" 0
	verified_io --size=128k
	is_unharmed "$depth"
}

full_file_system() {
	local depth
	export_disks ramdisk:1
	file_store 4 -t tmpfs -o size=64k none
	export_one_more
	attach_disks
	depth=$(queue_depth "${DISKS[0]}")
	write_fails 256k
	is_unharmed "$depth"
	mount -o remount,size=4m "$MOUNT"
	verified_io --size=256k
}

# The backstore has one semaphore for these commands, so the last would hang if another had kept it.
failed_compare_and_write() {
	export_disks ramdisk:1 "$1:1"
	attach_disks
	backend_table error
	fails_with 'Logical unit communication failure' compare_and_write "$SG"
	backend_table linear "$DM_BASE" 0
	sg_raw "$SG" 89 0 0 0 0 0 0 0 0 40 0 0 0 0 0 0
	compare_and_write "$SG"
	no_recovery
}

need_own_guest
need_tools fio sg_raw
link_up ib
driver_load
for type in delayed delayed-file; do
	tags=long check "$type: a disk that fails now and then never returns wrong data" flaky $type
	tags=$type check "$type: COMPARE AND WRITE survives a failed read, and a length of zero" \
		failed_compare_and_write $type
done
tags=long check "a full file system fails writes until it has room" full_file_system
