#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# A pass-through device looks the same through the target as it does locally, over soft RoCE or, with
# LINK=ib, over InfiniBand.

# shellcheck source=tests/selftests/lib.sh
. "$(dirname "$0")/lib.sh"
# shellcheck source=tests/selftests/lib/devices.sh
. "$HERE/lib/devices.sh"

# Each opcode with each kind of buffer, for one block or byte. ib_srp cannot send the long CDB of 7Fh.
every_opcode() {
	local opcode buffer
	local rest=('0 0 0 1 0' '0 0 0 0 0 0 0 1 0' '0 0 0 0 0 0 0 1 0' '0 0 0 0 0 0 0 1 0 0 0'
		'0 0 0 0 0 0 0 0 0 0 0 0 1 0 0' '0 0 0 0 0 0 0 0 1 0 0' '0 0 0 0 0 0 0 1 0' '0 0 0 0 0 0 0 1 0')
	for opcode in {0..126} {128..255}; do
		for buffer in none out:512 in:512; do
			printf '%s %x %s\n' $buffer "$opcode" "${rest[opcode >> 5]}"
		done
	done
}

# transcribe NAME SG
transcribe() {
	{ cat "$HERE/lib/commands" && every_opcode; } | grep -vE "^#|^(${LEFT_OUT:-}) " |
		"$HERE/lib/transcript" "$2" >"$WORK/$1"
}

# scsi_debug_side local|remote PARAMETER...
scsi_debug_side() {
	# Some wrong commands leave one of its locks held.
	simulated_device no_rwlock=1 "${@:2}"
	SG=$LOCAL_SG
	# Unless it is a tape, scsi_debug crashes the kernel on a tape's commands.
	[ "$(<"$LOCAL/type")" = 1 ] || local LEFT_OUT='\S+ (4|10|11|19|2b)'
	# Before Linux 7.2 it also overruns its buffer on a REPORT ZONES for one byte.
	! linux_is_before 7.2 || local LEFT_OUT="${LEFT_OUT:-}|\S+ 95( 0){12} 1"
	if [ "$1" = remote ]; then
		pass_through_store
		attach
		# Each new device has other identifiers, so the transcripts cannot have these.
		sg_inq --page=0x83 --raw "$LOCAL_SG" >"$WORK/identifiers"
		sg_inq --page=0x83 --raw "$SG" | cmp - "$WORK/identifiers"
	fi
	transcribe "$1" "$SG"
}

# tcmu_side local|remote disk|tape
tcmu_side() {
	# LIO keeps the reservations. The target refuses buffers that contradict the opcode, of which a
	# handler would not be told.
	local LEFT_OUT='\S+ (56|57|5e|5f)|out:512 (3|8|12|1a|25|28|53|5a|84|88|9e|a0|a8)'
	LEFT_OUT+='|in:512 (a|15|2a|2e|41|53|55|83|89|8a|8b|8e|93|9c|aa|ae)'
	tcmu_backstore "$2"
	if [ "$1" = local ]; then
		loop_back
		SG=$LOCAL_SG
	else
		attach
	fi
	within 30 unit_is_ready
	transcribe "$1" "$SG"
}

# Prints the commands that ended differently, but for the differences that the manual lists.
unexplained() {
	paste -d ' ' "$WORK/local" "$WORK/remote" | awk '{
		split($0, part, / -> /); split($1, buffer, ":")
		here = substr(part[2], 1, length(part[2]) - length(part[1]) - 1); there = part[3]
		# LIO answers REPORT LUNS.
		if (here == there || $2 == "a0") next
		# LIO turns a failure of the host adapter into LOGICAL UNIT COMMUNICATION FAILURE.
		if (here ~ /^host=/ && there ~ /^status=2 sense=700002000000000a0000000008 /) next
		# Neither local adapter reports that a command which was not GOOD returned no data.
		if (buffer[1] == "in" && here !~ /^status=0 /)
			sub(/residual=0 .*/, "residual=" buffer[2] " crc=0", here)
		if (here != there) print part[1] ": " here " locally, and " there " through the target"
	}'
}

# looks_the_same FUNCTION ARGUMENT...: each side gets a new device.
looks_the_same() {
	and_undo "$1" local "${@:2}"
	and_undo "$1" remote "${@:2}"
	(($(wc -l <"$WORK/remote") > 700))
	matches "$(kernel_log)" 'ib_srp: new target'
	same "$(unexplained)" ''
}

# Sets TAPE to the node of the initiator's tape drive that does not rewind.
find_tape() {
	local names=("/sys/class/scsi_device/$HOST:0:0:0/device"/scsi_tape/nst*[0-9])
	export TAPE=/dev/${names[0]##*/}
	[ -c "$TAPE" ]
}

# back_up_and_restore tcmu|pscsi
back_up_and_restore() {
	local length
	need_tools mt-st tar
	modprobe st
	defer rmmod st
	tcmu_backstore tape
	if [ "$1" = pscsi ]; then
		loop_back
		pass_through_store
	fi
	attach
	within 30 find_tape
	head -c 300001 /dev/urandom >"$WORK/file"
	tar -C "$WORK" -b 20 -cf "$TAPE" file
	tar -C "$WORK" -b 7 -cf "$TAPE" file
	for length in 1 513 70001; do head -c $length "$WORK/file" | dd of="$TAPE" bs=$length iflag=fullblock; done
	mt-st rewind
	tar -C "$WORK" -b 20 -df "$TAPE"
	mt-st rewind
	mt-st fsf 2
	# Each read asks for more than the block has, so its data comes with CHECK CONDITION.
	for length in 1 513 70001; do
		dd if="$TAPE" bs=128k | cmp - <(head -c $length "$WORK/file")
	done
	matches "$(mt-st status)" 'File number=5, block number=0'
	mt-st bsf 5
	mt-st fsf 1
	tar -b 70 -xOf "$TAPE" | cmp - "$WORK/file"
	mt-st rewind
	fails_with 'Cannot allocate memory' dd if="$TAPE" of=/dev/null bs=512
	fails_with 'Input/output error' mt-st fsf 6
}

need_tools sg_raw
need_module sd_mod
need_module sg
link_up "${LINK:-rxe}"
driver_load
check "a pSCSI disk looks as it does locally" looks_the_same scsi_debug_side ptype=0
check "a pSCSI tape looks as it does locally" looks_the_same scsi_debug_side ptype=1
check "a pSCSI CD drive looks as it does locally" looks_the_same scsi_debug_side ptype=5
check "a pSCSI zoned disk looks as it does locally" looks_the_same scsi_debug_side zbc=managed dev_size_mb=8 zone_size_mb=1
check "a TCMU disk with vendor commands looks as it does locally" looks_the_same tcmu_side disk
check "a TCMU tape looks as it does locally" looks_the_same tcmu_side tape
check "tar and mt work on a TCMU tape" back_up_and_restore tcmu
check "tar and mt work on a pSCSI tape" back_up_and_restore pscsi
