#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# The figures of each LUN tell a slow disk from a slow network, a limit and a dead disk.

# shellcheck source=tests/selftests/lib.sh
. "$(dirname "$0")/lib.sh"
# shellcheck source=tests/selftests/lib/tools.sh
. "$HERE/lib/tools.sh"

# figure LUN NAME
figure() { sed -nE "s/.* lun=$1 (.* )?$2=([0-9]+).*/\\2/p" $STATUS/luns; }

two_luns() {
	backstore ramdisk 1
	group_create
	lun_add 0
	backstore delayed 4
	lun_add 1
	acl_add
	log_in
	within 60 find_disk 1
}

writes() { dd if=/dev/zero of="$DISK" bs=64k count=4 oflag=direct status=none; }

each_lun_counts_its_own() {
	local read errors
	two_luns
	read=$(figure 1 read_bytes) errors=$(figure 1 errors)
	writes
	sg_raw -r 1024 -o /dev/null "$SG" 28 0 0 0 0 0 0 0 2 0
	fails_with 'Invalid command operation code' sg_raw "$SG" ff 0 0 0 0 0
	# The target core takes the 24 bytes, and answers this mistake as it would a dead disk.
	fails_with 'communication failure' sg_persist -nv --out --reserve --param-rk=1 --prout-type=1 "$SG"
	log_out
	within 30 channels_are 0
	same "$(figure 0 written_bytes) $(figure 1 written_bytes)" "0 $((4 * 65536 + 24))"
	same "$(figure 1 read_bytes) $(figure 1 errors) $(figure 1 failures)" "$((read + 1024)) $((errors + 2)) 0"
	matches "$(<$STATUS/totals)" " answered=$(($(figure 0 commands) + $(figure 1 commands))) "

	# Another backstore under the same number starts from zero.
	acl_remove "$ACL"
	remove "$GROUP/lun/lun_1/store"
	backstore ramdisk 1
	make_link "$STORE" "$GROUP/lun/lun_1/store"
	acl_add
	log_in
	within 60 find_disk 1
	same "$(figure 1 written_bytes) $(figure 1 index)" "0 $(<"$STORE/statistics/scsi_tgt_dev/indx")"
}

# time_goes_to STAGE COMMAND...: that stage of LUN 1 has over two thirds of the latency of COMMAND's I/O.
time_goes_to() {
	local stage whole
	stage=$(figure 1 "$1") whole=$(figure 1 latency_ns)
	"${@:2}"
	stage=$(($(figure 1 "$1") - stage)) whole=$(($(figure 1 latency_ns) - whole))
	((stage <= whole && 3 * stage > 2 * whole)) || fail "$1 grew by $stage of $whole"
}

stages() {
	two_luns
	backend_table delay "$DM_BASE" 0 100
	time_goes_to backend_ns writes
	put "$ACL/attrib/max_commands" 1
	put "/sys/block/${DISK##*/}/queue/nomerges" 2
	time_goes_to waiting_ns verified_io --iodepth=16 --size=128k
	backend_table linear "$DM_BASE" 0
	adapter_parameter latency_ns 50000000
	time_goes_to network_ns writes
}

dead_disk() {
	two_luns
	backend_table error
	read_fails
	fails_with "^Problem .failing.: ${STORE#*/core/}: .* no read or write has succeeded since" \
		srpt-status --interval 0
	backend_table linear "$DM_BASE" 0
	writes
	within 60 eval "((\$(figure 1 failure_age_ns) > 30000000000))"
	matches "$(srpt-status --interval 0)" '^No problems found'
}

need_tools python3 sg_raw sg_persist
link_up ib
driver_load
check "each LUN counts its own commands, through a logout" each_lun_counts_its_own
check "a slow disk, a limit and a slow network each show in their own figure" stages
check "a dead disk is a problem until it works again" dead_disk
