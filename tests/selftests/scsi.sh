#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# SCSI commands other than READ and WRITE, through ib_srp and sg3-utils. LINK may be ib or siw.

# shellcheck source=tests/selftests/lib.sh
. "$(dirname "$0")/lib.sh"

# block LBA [COUNT]
block() { dd if="$DISK" bs=512 skip="$1" count="${2:-1}" iflag=direct status=none; }

random_blocks() {
	head -c $((512 * $2)) /dev/urandom | tee "$WORK/data" |
		dd of="$DISK" bs=512 seek="$1" oflag=direct iflag=fullblock status=none
}

inquiry() {
	matches "$(sg_inq "$SG")" 'Vendor identification: LIO-ORG'
	matches "$(sg_vpd -p di "$SG")" 'SCSI RDMA Protocol'
	matches "$(sg_vpd -p bl "$SG")" 'Maximum transfer length: (16384|0x4000)\b'
}

# A RAM disk has no limit of its own, so this one is the driver's.
transfer_limit() {
	find_disk 5
	matches "$(sg_vpd -p bl "$SG")" 'Maximum transfer length: (65536|0x10000)\b'
	matches "$(sg_vpd -p bl "$SG")" 'Optimal transfer length: 0\b'
}

report_luns() { same "$(sg_luns -q "$SG" | sort | xargs)" "0000000000000000 0005000000000000"; }

read_capacity() {
	same "$(sg_readcap -b "$SG")" "0x20000 0x200"
	same "$(sg_readcap -b -l "$SG")" "0x20000 0x200"
}

unmap() {
	random_blocks 64 16
	sg_unmap --force --lba=64 --num=8 "$SG"
	cmp <(block 64 16) <(head -c 4096 /dev/zero && tail -c 4096 "$WORK/data")
}

write_same() {
	random_blocks 128 4
	head -c 512 /dev/urandom >"$WORK/pattern"
	sg_write_same --16 --in="$WORK/pattern" --lba=128 --num=3 "$SG"
	cmp <(block 128 4) <(cat "$WORK/pattern"{,,} && tail -c 512 "$WORK/data")
}

compare_and_write() {
	random_blocks 200 1
	head -c 512 /dev/urandom | tee "$WORK/new" | cat "$WORK/data" - >"$WORK/both"
	sg_compare_and_write --in="$WORK/both" --lba=200 "$SG"
	cmp <(block 200) "$WORK/new"
	fails_with Miscompare sg_compare_and_write --in="$WORK/both" --lba=200 "$SG"
	cmp <(block 200) "$WORK/new"
}

reservations() {
	local holder=$SG records
	# The core writes here even when nothing is to persist.
	records=$(<$CONFIGFS/dbroot)/pr
	[ -d "$records" ] || skip "needs the directory $records, which installing srpt_rs makes"
	defer rm -f "$records/aptpl_$(sed 's/.*: //' "$STORE/wwn/vpd_unit_serial")"
	sg_persist -n --out --register --param-sark=0xabc "$holder"
	sg_persist -n --out --reserve --param-rk=0xabc --prout-type=1 "$holder"
	defer sg_persist -n --out --clear --param-rk=0xabc "$holder"
	matches "$(sg_persist -n --read-reservation "$holder")" 'Key=0xabc'
	random_blocks 0 1

	acl_add "0x0000000000000002${INITIATOR_GUID//:/}"
	log_in initiator_ext=2
	block 0 | cmp - "$WORK/data"
	fails_with 'Reservation [Cc]onflict' sg_raw -s 512 -i /dev/zero "$SG" 2a 0 0 0 0 0 0 0 1 0
	# Left to itself, the core warns when it refuses this command before running it.
	cat "$WORK/data" <(head -c 512 /dev/zero) >"$WORK/both"
	fails_with 'Reservation [Cc]onflict' sg_compare_and_write --in="$WORK/both" --lba=0 "$SG"
	block 0 | cmp - "$WORK/data"
}

unit_reset() {
	local before
	before=$(<"$STORE/statistics/scsi_tgt_dev/resets")
	sg_reset -d -N "$SG"
	same "$(<"$STORE/statistics/scsi_tgt_dev/resets")" $((before + 1))
	within 10 unit_is_ready
	not_logged 'SRP reset_host'
}

bad_opcode() { fails_with 'Invalid command operation code' sg_raw "$SG" c7 0 0 0 0 0; }

missing_lun() {
	find_disk 5
	rm "$ACL/lun_5/lun"
	fails_with 'Logical unit not supported' sg_raw "$SG" 0 0 0 0 0 0
}

# The backend goes by the buffer's direction, so this READ would be a write.
wrong_direction() {
	random_blocks 300 1
	fails_with 'Illegal Request' sg_raw -s 512 -i /dev/zero "$SG" 28 0 0 0 1 2c 0 0 1 0
	fails_with 'Illegal Request' sg_raw "$SG" 2a 0 0 0 1 2c 0 0 1 0
	block 300 | cmp - "$WORK/data"
}

mode_page() {
	matches "$(sg_modes -p 2 "$SG")" '02 0e( +00){14}'
	matches "$(sg_modes -a -6 "$SG" | grep -oE '^>> [A-Za-z-]+' | xargs)" 'Read-Write >> Disconnect-Reconnect >> Caching'
}

need_tools sg_inq
link_up "${LINK:-rxe}"
driver_load
backstore ramdisk 1
group_create
lun_add 5
backstore block
put "$STORE/attrib/emulate_tpu" 1
put "$STORE/attrib/emulate_tpws" 1
lun_add 0
acl_add
log_in

check "INQUIRY" inquiry
check "Block Limits gives the 32 MiB of the driver" transfer_limit
check "REPORT LUNS" report_luns
check "READ CAPACITY" read_capacity
check "UNMAP" unmap
check "WRITE SAME" write_same
check "COMPARE AND WRITE" compare_and_write
check "MODE SENSE has the disconnect-reconnect page" mode_page
check "sense data for a bad opcode" bad_opcode
check "buffers that contradict the opcode are refused" wrong_direction
check "persistent reservations" reservations
check "LOGICAL UNIT RESET" unit_reset
check "sense data for a missing LUN" missing_lun
