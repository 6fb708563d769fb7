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

# Exports STORE as one more LUN, to the ACL of export_disks.
export_one_more() {
	local lun=lun_${#STORES[@]}
	lun_add ${#STORES[@]}
	make_directory "$ACL/$lun"
	make_link "$GROUP/lun/$lun" "$ACL/$lun/lun"
	STORES+=("$STORE")
}

# file_store MIB MOUNT-ARGUMENT...: mounts a file system on MOUNT, and makes STORE a sparse file there.
file_store() {
	MOUNT=$WORK/files
	make_directory "$MOUNT"
	mount "${@:2}" "$MOUNT"
	defer umount "$MOUNT"
	truncate -s "$1M" "$MOUNT/disk"
	store_create fileio "fd_dev_name=$MOUNT/disk,fd_dev_size=$(($1 << 20))"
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

has_outstanding() { read_counter outstanding && ((COUNTER >= ${1:-1})); }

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
	from_hex "$hex" >"$WORK/copy"
}

from_hex() { printf %b "${1//??/\\x&}"; }

# send_data SG HEX CDB...: COMMAND_SECONDS is how long the initiator waits before it aborts the command.
send_data() {
	local data=$WORK/data$BASHPID
	from_hex "$2" >"$data"
	sg_raw -t "${COMMAND_SECONDS:-15}" -s $((${#2} / 2)) -i "$data" "$1" "${@:3}"
}

# Each of these takes an SG node. None changes a block that is zero, or one below 64.
compare_and_write() { send_data "$1" "$(printf %02048d 0)" 89 0 0 0 0 0 0 0 0 40 0 0 0 1 0 0; }
unmap() { send_data "$1" 001600100000000000000000000000800000000800000000 42 0 0 0 0 0 0 0 18 0; }
write_same() { send_data "$1" "$(printf %01024d 0)" 41 0 0 0 0 c0 0 0 8 0; }
synchronize_cache() { sg_raw -t "${COMMAND_SECONDS:-15}" "$1" 35 0 0 0 0 0 0 0 0 0; }

# extended_copy SG
extended_copy() {
	sg_raw -t "${COMMAND_SECONDS:-15}" -s 108 -i "$WORK/copy" "$1" 83 0 0 0 0 0 0 0 0 0 0 0 0 6c 0 0
}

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

# For tests in which aborts fail. Documentation/development.rst says why the adapters have to stay.
lasting_infiniband() {
	need_own_guest
	modprobe softib
	link_up ib
}
