# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# shellcheck disable=SC2034
# Drives the kernel's initiator, ib_srp.

# A guest has a build of fio that is quicker to start; see scripts/cache/fio.
FIO=fio
[ ! -x /usr/local/bin/static-fio ] || FIO=static-fio

# add_target STRING: logs in, and sets HOST to the new SCSI host's number.
add_target() {
	local before port
	need_module ib_srp
	before=(/sys/class/srp_remote_ports/*)
	# In this shell a SIGCHLD could interrupt the login, and ib_srpt never frees such a channel.
	(echo "$1" >"/sys/class/infiniband_srp/srp-$SRP_PORT/add_target") || return
	for port in /sys/class/srp_remote_ports/*; do
		[[ " ${before[*]} " != *" $port "* ]] || continue
		HOST=${port##*port-} HOST=${HOST%:*}
		defer log_out "$HOST"
		return
	done
	return 1
}

# try_login [OPTION=VALUE...]: later options override the defaults.
try_login() {
	local route="src=${INITIATOR_IP:-},dest=${TARGET_IP:-}:$CM_PORT" options
	! on_infiniband || route="dgid=${GID//:/},pkey=ffff,service_id=$SERVICE_GUID"
	printf -v options ,%s "$route" initiator_ext=1 ch_count=1 "$@"
	add_target "id_ext=$SERVICE_GUID,ioc_guid=$SERVICE_GUID$options"
}

# login_fails REGEX [OPTION=VALUE...]: ib_srp has to fail, and then to log a line that matches.
login_fails() {
	local log_mark="srpt_rs login $EPOCHREALTIME"
	echo "<7>$log_mark" >/dev/kmsg
	fails_with 'write error' try_login "${@:2}"
	matches "$(kernel_log)" "$1"
}

# login_refused REASON [OPTION=VALUE...]: the target has to send SRP_LOGIN_REJ for this reason.
login_refused() {
	login_fails 'SRP LOGIN .*REJECTED' "${@:2}"
	[ "$DRIVER" != srpt_rs ] || matches "$(last_refusal)" "reason=.*$1"
}

# The connection manager itself says that the service ID is invalid.
nobody_listens() { login_fails 'REJ reason 0x8$' "$@"; }

# Logs in and sets DISK and SG to the devices of LUN 0.
log_in() {
	[ -d /sys/bus/scsi/drivers/sd ] || modprobe sd_mod
	need_module sg
	try_login "$@"
	within 60 find_disk 0
	# An emulated machine with every check on can be slower than the usual timeout.
	put "/sys/block/${DISK##*/}/device/timeout" 180
}

find_disk() {
	local names=("/sys/class/scsi_device/$HOST:0:0:$1/device"/{block,scsi_generic}/*)
	DISK=/dev/${names[0]##*/} SG=/dev/${names[1]##*/}
	# The disk has its device node before it is ready, and opening it waits for the rest.
	[ -b "$DISK" ] && [ -c "$SG" ] && [ -e "/sys/block/${DISK##*/}/queue/scheduler" ] && : 2>/dev/null <"$DISK"
}

log_out() {
	local host=${1:-$HOST}
	[ ! -d "/sys/class/scsi_host/host$host" ] || without_poller_race delete_host "$host"
}

delete_host() {
	local port=/sys/class/srp_remote_ports/port-$1:1
	if has_old_initiator; then
		sleep 0.1
		(within 700 eval "! grep -qs blocked $port/state")
	fi
	echo 1 >"$port/delete" || true
	(within 120 test ! -d "/sys/class/scsi_host/host$1")
	! has_old_initiator || (within 120 eval '! grep -qs +srp_remove /proc/[0-9]*/comm')
}

# Before Linux 7.3, ib_srp removes the SCSI host first. It refuses the same login for a while after
# that, and oopses if the remote port was blocked; see Documentation/development.rst.
has_old_initiator() { linux_is_before 7.3; }

# Such an ib_srp also oopses if its device is removed just after the target has disconnected. Without
# these timers it does not block the remote port then, but waits until its commands have timed out.
keep_unblocked() {
	local port=/sys/class/srp_remote_ports/port-$HOST:1
	has_old_initiator || return 0
	put "$port/reconnect_delay" 3600
	put "$port/dev_loss_tmo" off
	put "$port/fast_io_fail_tmo" off
	put "/sys/block/${DISK##*/}/device/timeout" 10
	wait_for_commands 32
}

# without_poller_race COMMAND...: for a command that has ib_srp free its completion queues.
# The IB core can free one under a poller on another CPU; see Documentation/development.rst.
# Soft RDMA completes work in unbound workers, so these and COMMAND are kept to the first CPU.
# softib waits for the poller itself.
without_poller_race() {
	local mask=/sys/devices/virtual/workqueue/cpumask cpus status=0
	if [ -z "${SRPT_RS_GUEST:-}" ] || on_infiniband || [ ! -d /sys/devices/system/cpu/cpu1 ]; then
		"$@"
		return
	fi
	cpus=$(<$mask)
	put $mask 1
	(taskset -p 1 $BASHPID >/dev/null && "$@" && within 120 no_orphan_queues) || status=$?
	put $mask "$cpus"
	return $status
}

# ib_srp has two completion queues for a channel, and frees them after the SCSI host has gone.
no_orphan_queues() {
	local file channels=0
	for file in /sys/class/scsi_host/*/ch_count; do
		[ ! -f "$file" ] || channels=$((channels + $(<"$file")))
	done
	(($(rdma resource show cq | grep -c 'comm \[ib_srp\]') == 2 * channels))
}

# sg_turs of sg3-utils 1.48 can end with status 0 when it has sent nothing.
unit_is_ready() { sg_raw "$SG" 0 0 0 0 0 0; }

# Reading DISK has to fail, and not for a lack of the disk.
read_fails() {
	fails_with 'error reading .*: (Input/output error|Link has been severed)' \
		dd if="$DISK" of=/dev/null bs=64k count=1 iflag=direct
}

rport_is() { [ "$(<"/sys/class/srp_remote_ports/port-$HOST:1/state")" = "$1" ]; }

# Has ib_srp fail I/O soon after it loses the connection, and try again each second.
fail_fast() {
	put "/sys/class/srp_remote_ports/port-$HOST:1/fast_io_fail_tmo" "${1:-1}"
	put "/sys/class/srp_remote_ports/port-$HOST:1/reconnect_delay" 1
}

# Has ib_srp fail I/O soon after it loses the connection, and never try again.
fail_for_good() {
	fail_fast
	put "/sys/class/srp_remote_ports/port-$HOST:1/reconnect_delay" off
}

# initiator_parameter NAME VALUE: sets one of ib_srp's parameters until the case ends.
initiator_parameter() {
	need_module ib_srp
	override "/sys/module/ib_srp/parameters/$1" "$2"
}

# verified_io [FIO-OPTION...]: writes DISK at random, then reads it back and checks it.
verified_io() {
	local report fields jobs=0
	need_tools fio
	report=$($FIO --name=verify --filename="$DISK" --direct=1 --ioengine=libaio --rw=randwrite --bs=4k \
		--iodepth=8 --size=1M --verify=crc32c --verify_fatal=1 --verify_state_save=0 \
		--randseed=$RANDOM --thread --disk_util=0 --output-format=terse "$@") ||
		{ echo "$report" && return 1; }
	# fio also succeeds when it does nothing, as on a disk that seems to have one block. These are
	# the KiB that each job has read and written, of the 128 that the smallest workload asks for.
	while IFS=';' read -ra fields; do
		[ "${fields[0]:-}" = 3 ] || continue
		((fields[5] == fields[46] && fields[46] >= 100)) ||
			{ echo "fio read ${fields[5]} KiB and wrote ${fields[46]}" && return 1; }
		jobs=$((jobs + 1))
	done <<<"$report"
	((jobs > 0)) || { echo "fio reported no job: $report" && return 1; }
}

# Writes DISK with and without immediate data, and reads it back. Quicker to start than fio.
round_trip() {
	head -c 16384 /dev/urandom >"$WORK/data"
	dd if="$WORK/data" of="$DISK" bs=12k oflag=direct status=none
	dd if="$DISK" bs=16k count=1 iflag=direct status=none | cmp - "$WORK/data"
}

# Fails if, since the case began, ib_srp saw a work request fail, aborted, reset or reconnected.
no_recovery() { not_logged 'SRP (abort|reset)|reconnect|ib_srp: failed .* status'; }
