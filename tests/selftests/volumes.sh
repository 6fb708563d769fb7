#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Data goes only where it may, space comes back, and a host learns when its disk has changed.

# shellcheck source=tests/selftests/lib.sh
. "$(dirname "$0")/lib.sh"
# shellcheck source=tests/selftests/lib/stalls.sh
. "$HERE/lib/stalls.sh"

copy_to_read_only() {
	export_disks ramdisk:1 ramdisk:1
	attach_disks
	dd if=/dev/urandom of="${DISKS[0]}" bs=4k count=1 oflag=direct
	copy_list "${SGS[@]}"
	put "$ACL/lun_1/write_protect" 1
	fails_with 'Write protected' extended_copy "${SGS[0]}"
	dd if="${DISKS[1]}" bs=8k count=1 iflag=direct status=none | cmp -n 8192 - /dev/zero
	put "$ACL/lun_1/write_protect" 0
	extended_copy "${SGS[0]}"
	cmp <(dd if="${DISKS[0]}" bs=4k count=1 iflag=direct) <(dd if="${DISKS[1]}" bs=4k count=1 skip=1 iflag=direct)
}

unmap_lun() { rm "$ACL/lun_$1/lun" "$GROUP/lun/lun_$1/store"; }

lun_used_again() {
	export_disks ramdisk:1 ramdisk:1
	attach_disks
	backstore ramdisk 1
	unmap_lun 1
	make_link "$STORE" "$GROUP/lun/lun_1/store"
	make_link "$GROUP/lun/lun_1" "$ACL/lun_1/lun"
	sg_inq "$SG"
	fails_with 'Inquiry data has changed' sg_raw -s 512 -i /dev/urandom "$SG" 2a 0 0 0 0 0 0 0 1 0
	dd if="$DISK" count=1 iflag=direct status=none | cmp -n 512 - /dev/zero
}

refusals_are_not_logged() {
	export_disks ramdisk:1 ramdisk:1
	attach_disks
	put "$ACL/lun_0/write_protect" 1
	unmap_lun 1
	within 30 is_ready "${SGS[0]}"
	for _ in {1..5}; do
		fails_with 'Logical unit not supported' is_ready "${SGS[1]}"
		fails_with 'Write protected' sg_raw -s 512 -i /dev/zero "${SGS[0]}" 2a 0 0 0 0 0 0 0 1 0
	done
	same "$(logged 'NON_EXISTENT_LUN|WRITE_PROTECTED' | wc -l)" 2
	put "$ACL/lun_0/write_protect" 0
	DISK=${DISKS[0]} round_trip
}

# discard block|fileio
discard() {
	export_disks "$1:4"
	put "$STORE/attrib/emulate_tpu" 1
	attach_disks
	dd if=/dev/urandom of="$DISK" bs=256k count=4 oflag=direct
	blkdiscard -f "$DISK"
	dd if="$DISK" bs=1M count=1 iflag=direct status=none | cmp -n $((1 << 20)) - /dev/zero
	[ "$1" != fileio ] || same "$(stat -c %b "$BACKING")" 0
	same "$(<"/sys/block/${DISK##*/}/queue/atomic_write_max_bytes")" 0
}

holds_marker() { dd if="$DISK" bs=1M iflag=direct status=none | grep -ac marker >/dev/null; }

# trim block|fileio
trim() {
	export_disks "$1:4"
	put "$STORE/attrib/emulate_tpu" 1
	attach_disks
	mkfs.ext4 -q -E nodiscard "$DISK"
	make_directory "$WORK/mount"
	mount "$DISK" "$WORK/mount"
	defer umount "$WORK/mount"
	printf 'marker%.0s\n' {1..9000} >"$WORK/mount/file"
	sync
	rm "$WORK/mount/file"
	sync
	holds_marker
	fstrim "$WORK/mount"
	is_false holds_marker
}

need_tools sg_raw sg_inq blkdiscard fstrim mkfs.ext4
link_up ib
driver_load
tags=copy check "EXTENDED COPY cannot write to a read-only LUN" copy_to_read_only
check "a LUN that leads to another backstore has a unit attention" lun_used_again
check "the commands for a deleted or a read-only LUN log one line" refusals_are_not_logged
check "blkdiscard frees the space of a block backstore" discard block
check "blkdiscard frees the space of a file" discard fileio
tags=long check "fstrim frees the space of a block backstore" trim block
tags=long check "fstrim frees the space of a file" trim fileio
