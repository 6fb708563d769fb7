# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# shellcheck disable=SC2034,SC2153
# Several disks behind ib_srp, and commands that take a backstore long.

# export_disks TYPE:MIB...: exports them as LUN 0 and up, and sets STORES and DM_NAMES.
export_disks() {
	local disk
	STORES=() DM_NAMES=()
	group_create
	for disk; do
		backstore "${disk%:*}" "${disk#*:}"
		lun_add ${#STORES[@]}
		STORES+=("$STORE") DM_NAMES+=("${DM_NAME:-}")
	done
	acl_add
}

# attach_disks [OPTION=VALUE...]: logs in, and sets DISKS and SGS. Their timeout is 30 s, which is the
# least that ib_srp chooses, unless TIMEOUT is "own".
attach_disks() {
	local lun
	DISKS=() SGS=()
	need_module sd_mod
	need_module sg
	try_login "$@"
	for lun in "${!STORES[@]}"; do
		within 60 find_disk "$lun"
		[ "${TIMEOUT:-}" = own ] || put "/sys/block/${DISK##*/}/device/timeout" 30
		DISKS+=("$DISK") SGS+=("$SG")
	done
}

# Whoever waits for a disk that has been paused for minutes is reported as hung, with any target.
allow_hung_tasks() { override /proc/sys/kernel/hung_task_timeout_secs 0; }

queue_depth() { echo "$(<"/sys/block/${1##*/}/device/queue_depth")"; }

# start_io DISK read|write COUNT SIZE: starts that many at once, each for other blocks, and sets IO.
start_io() {
	$FIO --name=io --filename="$1" --direct=1 --ioengine=libaio --rw="$2" --iodepth="$3" --bs="$4" \
		--number_ios="$3" --thread --disk_util=0 --output=/dev/null &
	IO=$!
}

# Has each read or write of DISK be a command of its own, however long it is.
keep_requests_whole() {
	put "/sys/block/${1##*/}/queue/nomerges" 2
	put "/sys/block/${1##*/}/queue/max_sectors_kb" "$(<"/sys/block/${1##*/}/queue/max_hw_sectors_kb")"
}

# copy_list SOURCE-SG DESTINATION-SG: writes $WORK/copy, with which EXTENDED COPY copies the blocks
# 0 to 7 onto the blocks 8 to 15.
copy_list() {
	local node name hex=00180040000000000000001c00000000
	for node; do
		name=$(sg_inq -i "$node" | grep -om 1 '\[0x6[0-9a-f]\{31\}')
		hex+=e400000001030010${name#[0x}0000000000000200
	done
	hex+=020000180000000100000008$(printf %016x 0 8)
	printf %b "${hex//??/\\x&}" >"$WORK/copy"
}

# extended_copy SG
extended_copy() { sg_raw -t 15 -s 108 -i "$WORK/copy" "$1" 83 0 0 0 0 0 0 0 0 0 0 0 0 6c 0 0; }

# register SG KEY
register() { sg_persist -n -o -I -S "$2" "$1"; }

# preempt SG --preempt|--preempt-abort OWN-KEY OTHER-KEY
preempt() { sg_persist -n -o "$2" -T 5 -K "$3" -S "$4" "$1"; }

# Admits another host to every LUN, and sets OTHER_DISK and OTHER_SG to its LUN 0.
attach_other_host() {
	acl_add "0x$(printf %016x 2)${INITIATOR: -16}"
	log_in initiator_ext=2
	OTHER_DISK=$DISK OTHER_SG=$SG
}

# is_ready SG: fails while there is a unit attention, and collects it.
is_ready() { sg_raw "$1" 0 0 0 0 0 0; }
