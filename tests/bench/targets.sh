# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# shellcheck disable=SC2034
# The targets that are compared. Each exports the same null_blk device.

# With its default of 12, ib_srp would split a 128 KiB request.
WHOLE=cmd_sg_entries=255,sg_tablesize=255

start_target() {
	DRIVER=$1 PARAMETERS=/sys/module/$1/parameters
	# ib_srpt ignores a device whose own GUID the IB CM refuses as a service ID.
	driver_load srpt_service_guid=0x0002c90300000001
	# The udev rule does this on a machine that has such an adapter.
	if [ "$1" = srpt_rs ] && compgen -G '/sys/class/infiniband/*/device/driver' >/dev/null; then
		put /sys/devices/virtual/workqueue/srpt_commands/nice -20
	fi
	null_disk 1024 max_sectors=2048
	store_create iblock "udev_path=$BACKING"
	group_create
	lun_add
}

# connect N [OPTION...]: logs in as initiator number N.
connect() {
	acl_add "$(printf '0x%016x%s' "$1" "${INITIATOR_GUID//:/}")"
	log_in "initiator_ext=$(printf %x "$1")" "${@:2}"
	put "/sys/block/${DISK##*/}/queue/scheduler" none
}

# LIO's own initiator, which shows what the SCSI stack costs with no network.
start_loopback() {
	local port=$CONFIGFS/loopback/naa.5000000000000001
	need_module tcm_loop
	need_module sd_mod
	need_module sg
	null_disk 1024 max_sectors=2048
	store_create iblock "udev_path=$BACKING"
	make_directory "$CONFIGFS/loopback"
	make_directory "$port"
	GROUP=$port/tpgt_0
	make_directory "$GROUP"
	put "$GROUP/nexus" naa.5000000000000002
	lun_add
	HOST=$(<"$GROUP/address") HOST=${HOST%%:*}
	within 60 find_disk 0
}

find_namespace() {
	local names=(/sys/block/nvme[0-9]n1)
	DISK=/dev/${names[0]##*/}
	[ -b "$DISK" ]
}

# NVMe over RDMA, with one I/O queue as SRP has one channel.
start_nvmet() {
	local name=nqn.2026-01.invalid:bench root=/sys/kernel/config/nvmet setting
	local subsystem=$root/subsystems/$name port=$root/ports/7000
	need_own_guest
	modprobe -a nvmet-rdma nvme-rdma
	null_disk 1024 max_sectors=2048
	make_directory $subsystem
	put $subsystem/attr_allow_any_host 1
	make_directory $subsystem/namespaces/1
	put $subsystem/namespaces/1/device_path "$BACKING"
	put $subsystem/namespaces/1/enable 1
	make_directory $port
	for setting in trtype=rdma adrfam=ipv4 "traddr=$TARGET_IP" trsvcid=4420; do
		put "$port/addr_${setting%=*}" "${setting#*=}"
	done
	make_link $subsystem $port/subsystems/$name
	put /dev/nvme-fabrics "transport=rdma,traddr=$TARGET_IP,trsvcid=4420,nqn=$name,nr_io_queues=1"
	defer put /sys/class/nvme/nvme0/delete_controller 1
	within 60 find_namespace
}

# attach DRIVER: sets DISK to the device that the driver exports.
attach() {
	case $1 in
	nvmet | loopback)
		DRIVER=$1
		"start_$1"
		;;
	*)
		start_target "$1"
		connect 1 $WHOLE
		;;
	esac
}
