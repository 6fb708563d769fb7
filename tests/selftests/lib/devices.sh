# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# Local SCSI devices, and backstores that pass commands on to them.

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
	[[ ! $(<"$LOCAL/type") =~ ^(0|20)$ ]] || within 30 find_local_disk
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

# Makes STORE a local SCSI disk through LIO's loopback fabric, which reports short writes.
loop_back() {
	local group=$CONFIGFS/loopback/naa.5001405000000001/tpgt_1 directory
	need_module tcm_loop
	for directory in "$CONFIGFS/loopback" "${group%/*}" "$group"; do make_directory "$directory"; done
	put "$group/nexus" naa.5001405000000002
	GROUP=$group lun_add
	within 30 find_local /sys/bus/tcm_loop_bus/devices/tcm_loop_adapter_*
}
