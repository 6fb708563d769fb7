# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# shellcheck disable=SC2034
# Sets a target up through configfs. Each step undoes itself, and only itself.
#
# DRIVER=ib_srpt runs a test against the kernel's own target, as a control.

DRIVER=${DRIVER:-srpt_rs}
CONFIGFS=/sys/kernel/config/target
FABRIC=$CONFIGFS/srpt
PARAMETERS=/sys/module/$DRIVER/parameters
STATUS=/sys/kernel/debug/srpt_rs

# put FILE VALUE
put() { echo "$2" >"$1"; }

# override FILE VALUE: puts the old value back when the case ends.
override() {
	defer put "$1" "$(<"$1")"
	put "$1" "$2"
}

# Removes a configfs directory or link that a test may have removed already.
remove() {
	if [ -L "$1" ]; then rm "$1"; elif [ -d "$1" ]; then rmdir "$1"; fi
}

make_directory() {
	mkdir "$1"
	defer remove "$1"
}

make_link() {
	ln -s "$1" "$2"
	defer remove "$2"
}

unload() { [ ! -d "/sys/module/$1" ] || rmmod "$1"; }

# driver_load [PARAMETER=VALUE...]: loads the driver unless it is loaded, and has it listen.
driver_load() {
	if [ ! -d "/sys/module/$DRIVER" ]; then
		[ ! -d /sys/module/ib_srpt ] || skip "ib_srpt is loaded"
		modprobe "$DRIVER" "$@"
		defer unload "$DRIVER"
	elif [ $# != 0 ]; then
		skip "$DRIVER is in use, so its parameters cannot be set"
	fi
	[ -d $FABRIC ] || make_directory $FABRIC
	if [ "$(<$FABRIC/discovery_auth/rdma_cm_port)" = 0 ]; then
		put $FABRIC/discovery_auth/rdma_cm_port 5555
		defer stop_listening
	fi
	CM_PORT=$(<$FABRIC/discovery_auth/rdma_cm_port)
	SERVICE_GUID=$(<"$PARAMETERS/srpt_service_guid")
	SERVICE_GUID=${SERVICE_GUID#0x}
}

stop_listening() { [ ! -d $FABRIC ] || put $FABRIC/discovery_auth/rdma_cm_port 0; }

# store_create PLUGIN CONTROL: makes a backstore on an HBA of its own, and sets STORE.
store_create() {
	local n=7000
	# The number is also in the serial number, which no two backstores may share.
	while compgen -G "$CONFIGFS/core/*_$n" >/dev/null; do n=$((n + 1)); done
	make_directory "$CONFIGFS/core/$1_$n"
	STORE=$CONFIGFS/core/$1_$n/srptest$n
	make_directory "$STORE"
	put "$STORE/control" "$2"
	put "$STORE/enable" 1
	put "$STORE/wwn/vpd_unit_serial" "$(printf '5e7e57%08x%018x' $n 0)"
}

# null_disk MIB [ATTRIBUTE=VALUE...]: makes a null_blk device, and sets BACKING.
null_disk() {
	local n=0 directory setting
	need_module null_blk nr_devices=0
	while [ -d /sys/kernel/config/nullb/srptest$n ]; do n=$((n + 1)); done
	directory=/sys/kernel/config/nullb/srptest$n
	make_directory $directory
	for setting in "size=$1" "${@:2}" power=1; do
		put "$directory/${setting%=*}" "${setting#*=}"
	done
	BACKING=/dev/srptest$n
}

# backstore block|fileio|ramdisk|delayed|delayed-file [MIB]: sets STORE, and BACKING where there is one.
# The last two are a device-mapper disk, as iblock and as fileio: backend_table changes how it behaves.
backstore() {
	local mib=${2:-64}
	case $1 in
	block)
		null_disk "$mib" memory_backed=1 discard=1 max_sectors=16384
		store_create iblock "udev_path=$BACKING"
		;;
	fileio)
		BACKING=$(mktemp -p "$WORK")
		truncate -s "${mib}M" "$BACKING"
		defer rm "$BACKING"
		store_create fileio "fd_dev_name=$BACKING,fd_dev_size=$((mib << 20))"
		;;
	ramdisk) store_create rd_mcp "rd_pages=$((mib << 8))" ;;
	delayed | delayed-file)
		need_tools dmsetup
		null_disk "$mib" memory_backed=1 discard=1 max_sectors=16384
		DM_NAME=${BACKING##*/} DM_SECTORS=$((mib << 11)) DM_BASE=$BACKING
		dmsetup create --noudevsync "$DM_NAME" --table "0 $DM_SECTORS delay $DM_BASE 0 0"
		defer dmsetup remove --noudevsync --retry "$DM_NAME"
		BACKING=/dev/$(dmsetup info -c --noheadings -o blkdevname "$DM_NAME")
		if [ "$1" = delayed ]; then
			store_create iblock "udev_path=$BACKING"
		else
			store_create fileio "fd_dev_name=$BACKING"
		fi
		;;
	esac
}

# tcmu_backstore disk|tape: makes a TCMU backstore that tcmu-handler serves, and sets STORE.
tcmu_backstore() {
	local name
	need_tools tcmu-handler
	need_module target_core_user
	store_create user dev_config=test/,dev_size=1048576,nl_reply_supported=-1,max_data_area_mb=4
	name=$(grep -l "/${STORE##*/}/test" /sys/class/uio/*/name)
	name=${name%/name}
	tcmu-handler "$1" "${name##*/}" &
	defer stop_process $!
}

# backend_table TARGET...: as in "delay $DM_BASE 0 500", "error" or "linear $DM_BASE 0".
backend_table() {
	dmsetup load "$DM_NAME" --table "0 $DM_SECTORS $*"
	backend_resume
}

# Has a delayed backstore hold all new I/O, until backend_resume or the end of the case.
backend_suspend() {
	dmsetup suspend --noudevsync --nolockfs "$DM_NAME"
	defer eval "DM_NAME=$DM_NAME backend_resume"
}

backend_resume() { dmsetup resume --noudevsync "$DM_NAME"; }

# group_create [PORT-NAME] [TAG]: makes an enabled port group, and sets GROUP.
group_create() {
	local port=$FABRIC/${1:-$PORT}
	[ -d "$port" ] || make_directory "$port"
	GROUP=$port/tpgt_${2:-1}
	make_directory "$GROUP"
	put "$GROUP/enable" 1
}

# lun_add [N]: exports STORE from GROUP.
lun_add() {
	make_directory "$GROUP/lun/lun_${1:-0}"
	make_link "$STORE" "$GROUP/lun/lun_${1:-0}/store"
}

# acl_add [NAME]: admits an initiator to every LUN of GROUP, and sets ACL.
acl_add() {
	local lun
	ACL=$GROUP/acls/${1:-$INITIATOR}
	make_directory "$ACL"
	for lun in "$GROUP"/lun/lun_*; do
		[ -d "$lun" ] || continue
		make_directory "$ACL/${lun##*/}"
		make_link "$lun" "$ACL/${lun##*/}/lun"
	done
}

# acl_remove ACL-DIRECTORY
acl_remove() {
	local lun
	for lun in "$1"/lun_*; do
		remove "$lun/lun"
		remove "$lun"
	done
	rmdir "$1"
}

# export_disk [TYPE] [MIB]: one LUN for ib_srp on the selected link.
export_disk() {
	backstore "${1:-block}" "${2:-64}"
	group_create
	lun_add
	acl_add
}

# Sets CHANNELS to the lines of the channels that are on the tests' own devices. Only a driver that
# is not loaded has none without saying so.
read_channels() {
	local line lines
	CHANNELS=()
	[ -d /sys/module/srpt_rs ] || return 0
	[ -f $STATUS/channels ] || fail "$STATUS/channels is missing"
	mapfile -t lines <$STATUS/channels
	for line in "${lines[@]}"; do
		[[ ! $line =~ \ device=(srptest|softib) ]] || CHANNELS+=("$line")
	done
}

channels() { read_channels && { ((${#CHANNELS[@]} == 0)) || printf '%s\n' "${CHANNELS[@]}"; }; }

# Sets CHANNEL_COUNT. ib_srpt shows only the queue pairs of its channels.
read_channel_count() {
	if [ "$DRIVER" = srpt_rs ]; then
		read_channels
		CHANNEL_COUNT=${#CHANNELS[@]}
	else
		CHANNEL_COUNT=$(rdma resource show qp | grep -c 'type RC.*comm \[\(ib_srpt\|rdma_cm\)') || true
	fi
}

channel_count() { read_channel_count && echo "$CHANNEL_COUNT"; }

# Tests poll this and read_counter, so neither starts a subshell.
channels_are() { read_channel_count && ((CHANNEL_COUNT == $1)); }

# read_counter NAME: sets COUNTER to the sum of one figure over all channels.
read_counter() {
	local line
	COUNTER=0
	read_channels
	for line in "${CHANNELS[@]}"; do
		[[ $line =~ \ $1=([0-9]+) ]] || fail "a channel has no figure '$1'"
		COUNTER=$((COUNTER + BASH_REMATCH[1]))
	done
}

counter() { read_counter "$1" && echo $COUNTER; }

last_refusal() {
	local lines
	mapfile -t lines <$STATUS/refusals
	echo "${lines[-1]}"
}
