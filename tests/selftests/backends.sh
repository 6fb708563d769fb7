#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# What is peculiar to one kind of backstore: pass-through devices, protection information, files.

# shellcheck source=tests/selftests/lib.sh
. "$(dirname "$0")/lib.sh"

TRACING=/sys/kernel/tracing

# Sets LOCAL to the sysfs directory, and LOCAL_SG to the node, of the one device below DIRECTORY.
find_local() {
	local nodes=("$1"/host*/target*/*/scsi_generic/*)
	LOCAL=${nodes[0]%/scsi_generic/*} LOCAL_SG=/dev/${nodes[0]##*/}
	[ -c "$LOCAL_SG" ]
}

# simulated_device [PARAMETER=VALUE...]: a device of scsi_debug's.
simulated_device() {
	need_own_guest
	modprobe scsi_debug dev_size_mb=1 "$@"
	defer within 30 rmmod scsi_debug
	within 30 find_local /sys/bus/pseudo/devices/adapter0
	within 30 sg_raw "$LOCAL_SG" 0 0 0 0 0 0
}

# Sets LOCAL_DISK, once the disk is ready.
find_local_disk() {
	local names=("$LOCAL"/block/*)
	LOCAL_DISK=/dev/${names[0]##*/}
	: 2>/dev/null <"$LOCAL_DISK"
}

# Makes a pSCSI backstore of LOCAL.
pass_through_store() {
	local host channel target lun
	IFS=: read -r host channel target lun <<<"${LOCAL##*/}"
	make_directory "$CONFIGFS/core/pscsi_7000"
	STORE=$CONFIGFS/core/pscsi_7000/srptest
	make_directory "$STORE"
	LOCAL_DISK=$LOCAL_SG
	[ "$(<"$LOCAL/type")" != 0 ] || within 30 find_local_disk
	put "$STORE/udev_path" "$LOCAL_DISK"
	put "$STORE/control" "scsi_host_id=$host,scsi_channel_id=$channel,scsi_target_id=$target,scsi_lun_id=$lun"
	put "$STORE/enable" 1
}

find_unit() {
	local nodes=("/sys/class/scsi_device/$HOST:0:0:0/device"/scsi_generic/*)
	SG=/dev/${nodes[0]##*/}
	[ -c "$SG" ]
}

# attach [WRITE-PROTECT]: exports STORE, and sets SG to the initiator's node for it.
attach() {
	group_create
	lun_add
	acl_add
	put "$ACL/lun_0/write_protect" "${1:-0}"
	try_login
	within 60 find_unit
	within 30 unit_is_ready
}

is_protected() { fails_with 'Write protected' sg_raw "$@"; }

read_only_disk() {
	simulated_device lbpws=1
	head -c 512 /dev/urandom >"$WORK/block"
	sg_raw -s 512 -i "$WORK/block" "$LOCAL_SG" 2a 0 0 0 0 0 0 0 1 0
	pass_through_store
	attach 1
	# WRITE SAME (16) with NDOB, WRITE (10), FORMAT UNIT, and REMOVE ELEMENT AND TRUNCATE
	is_protected -r 512 "$SG" 93 1 0 0 0 0 0 0 0 0 0 0 0 1 0 0
	is_protected -r 512 "$SG" 2a 0 0 0 0 0 0 0 1 0
	is_protected "$SG" 4 0 0 0 0 0
	is_protected "$SG" 9e 18 0 0 0 0 0 0 0 0 0 0 0 0 0 0
	# MODE SENSE (10) has to set the WP bit, and to survive a buffer of several pages.
	sg_raw -r 16384 -o "$WORK/modes" "$SG" 5a 8 8 0 0 0 0 40 0 0
	(($(od -An -tu1 -j 3 -N 1 "$WORK/modes") >= 128))
	same "$(sg_readcap -b -l "$SG")" "$(sg_readcap -b -l "$LOCAL_SG")"
	sg_raw -r 512 -o "$WORK/back" "$SG" 28 0 0 0 0 0 0 0 1 0
	cmp "$WORK/block" "$WORK/back"
}

read_only_tape() {
	simulated_device ptype=1
	pass_through_store
	attach 1
	# ERASE and WRITE FILEMARKS, then REWIND and READ BLOCK LIMITS
	is_protected "$SG" 19 0 0 0 0 0
	is_protected "$SG" 10 0 0 0 1 0
	sg_raw "$SG" 1 0 0 0 0 0
	sg_raw -r 6 "$SG" 5 0 0 0 0 0
}

own_mode_page() {
	local node
	simulated_device ptype=1
	pass_through_store
	attach
	for node in "$LOCAL_SG" "$SG"; do
		sg_raw -r 255 -o "$WORK/${node##*/}" "$node" 1a 8 2 0 ff 0
	done
	matches "$(od -An -tx1 "$WORK/${SG##*/}")" ' 02 0e 80 80'
	cmp "$WORK/${LOCAL_SG##*/}" "$WORK/${SG##*/}"
}

reserve_read_only() {
	backstore ramdisk 1
	attach 1
	sg_raw "$SG" 56 0 0 0 0 0 0 0 0 0
	sg_raw "$SG" 57 0 0 0 0 0 0 0 0 0
}

# Makes STORE a local SCSI disk through LIO's loopback fabric, which reports short writes.
loop_back() {
	local group=$CONFIGFS/loopback/naa.5001405000000001/tpgt_1 directory
	need_module tcm_loop
	for directory in "$CONFIGFS/loopback" "${group%/*}" "$group"; do make_directory "$directory"; done
	put "$group/nexus" naa.5001405000000002
	GROUP=$group lun_add
	within 30 find_local '/sys/bus/tcm_loop_bus/devices/tcm_loop_adapter_0'
}

# The parameter list of this UNMAP has 8 bytes.
short_write() {
	null_disk 1 memory_backed=1 discard=1
	store_create iblock "udev_path=$BACKING"
	put "$STORE/attrib/emulate_tpu" 1
	loop_back
	pass_through_store
	attach
	{ printf '\0\6' && head -c 510 /dev/zero; } >"$WORK/list"
	same "$("$HERE/lib/residual" "$SG" "$WORK/list" 42 0 0 0 0 0 0 0 8 0)" 504
}

# traced FUNCTION COMMAND...: prints when, during COMMAND, the function was called and a command ended.
traced() {
	local trace=$TRACING/instances/srpt_backends
	echo "p:srpt_test/call $1" >>$TRACING/kprobe_events
	defer eval "echo -:srpt_test/call >>$TRACING/kprobe_events"
	make_directory $trace
	put $trace/events/srpt_test/call/enable 1
	put $trace/events/srpt_rs/srpt_completion/enable 1
	"${@:2}" >&2
	grep -v '^#' $trace/trace
}

# The third of the flags on each line says whether it is from a hard or a soft interrupt.
protection_information() {
	local calls
	simulated_device dif=1 dix=1
	within 30 find_local_disk
	store_create iblock "udev_path=$LOCAL_DISK"
	attach
	head -c 4096 /dev/urandom >"$WORK/data"
	sg_raw -s 4096 -i "$WORK/data" "$SG" 2a 0 0 0 0 0 0 0 8 0
	calls=$(traced sbc_dif_verify sg_raw -r 4096 -o "$WORK/back" "$SG" 28 0 0 0 0 0 0 0 8 0)
	cmp "$WORK/data" "$WORK/back"
	matches "$calls" ' call: '
	lacks "$calls" '\] ..[hHs].. .* call: '
}

# The backend would otherwise read the range from a command that the driver has used again.
immediate_flush() {
	backstore fileio 1
	put "$STORE/attrib/submit_type" 2
	attach
	matches "$(traced vfs_fsync_range sg_raw "$SG" 35 2 0 0 0 0 0 0 0 0 | xargs)" ' call: .* srpt_completion: '
}

# Two identifiers behind one ACL are two sessions, and the file has room for one.
info_shows_one_session() {
	backstore ramdisk 1
	group_create
	lun_add
	acl_add "$INITIATOR_IP"
	try_login
	try_login initiator_ext=2
	channels_are 2
	same "$(grep -c ^CID: "$ACL/info")" 1
	matches "$(<"$ACL/info")" "^InitiatorName: $INITIATOR$"
}

need_tools sg_raw
need_module sd_mod
need_module sg
link_up
driver_load
check "a read-only pSCSI disk cannot be written" read_only_disk
check "a read-only pSCSI tape cannot be erased" read_only_tape
check "a tape drive keeps its own mode page 02h" own_mode_page
check "RESERVE (10) and RELEASE (10) work on a read-only LUN" reserve_read_only
check "a short write through pSCSI has a residual" short_write
check "protection information is not checked in an interrupt" protection_information
check "SYNCHRONIZE CACHE with IMMED is not answered before a file is flushed" immediate_flush
check "an ACL's info lists the channels of one session" info_shows_one_session
