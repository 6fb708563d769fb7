#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# srpt-selftest: what it reports, when it refuses, and that it leaves the machine as it was.

# shellcheck source=tests/selftests/lib.sh
. "$(dirname "$0")/lib.sh"
# shellcheck source=tests/selftests/lib/tools.sh
. "$HERE/lib/tools.sh"
# shellcheck source=tests/selftests/lib/workloads.sh
. "$HERE/lib/workloads.sh"

REPORT=$WORK/report
STEPS=('export a RAM disk' 'log in' 'small I/O with immediate data' 'large I/O: 1 MiB in 1 command'
	'8 commands at once' 'logical unit reset' 'host reset' 'the target closes a channel under I/O'
	'log out and in' 'log out' 'remove the RAM disk')

# All that the tool may change for a while.
machine_state() {
	cut -d ' ' -f 1 /proc/modules | sort
	printf '%s\n' "$FABRIC"/* "$CONFIGFS"/core/* /sys/class/scsi_host/* /sys/block/*
	[ ! -d "$PARAMETERS" ] || echo "rdma_cm_port=$(<"$PARAMETERS/rdma_cm_port")"
}

# Starts the tool, whose report then comes on descriptor 4.
start() {
	machine_state >"$WORK/before"
	: >"$REPORT"
	exec 4< <(exec srpt-selftest "$@" 2>&1 3>&-)
	TOOL=$!
	defer stop_process "$TOOL"
	defer eval "kill -CONT $TOOL 2>/dev/null || true"
}

# Holds the tool still between two steps, once it has logged in. Sets HOST, GROUP and DISK.
pause_after_login() {
	local line
	while IFS= read -ru 4 line; do
		echo "$line" >>"$REPORT"
		[[ $line != '  ok      log in' ]] || break
	done
	kill -STOP "$TOOL" || fail "$(<"$REPORT")"
	within 60 step_has_ended
	HOST=$(echo /sys/class/srp_remote_ports/*) GROUP=$(echo "$FABRIC/$PORT"/tpgt_*)
	HOST=${HOST##*port-} HOST=${HOST%:*}
	DISK=$(echo "/sys/class/scsi_device/$HOST:0:0:0/device/block"/*) DISK=/dev/${DISK##*/}
	[ -b "$DISK" ]
}

step_has_ended() {
	local child
	for child in $(pgrep -P "$TOOL"); do has_ended "$child" || return 1; done
}

# ends_with STATUS REGEX: the last line has to match, and the machine to be as it was.
ends_with() {
	local status=0
	kill -CONT "$TOOL" 2>/dev/null || true
	cat <&4 >>"$REPORT"
	wait "$TOOL" || status=$?
	cat "$REPORT"
	same $status "$1"
	matches "$(tail -n 1 "$REPORT")" "$2"
	machine_state | grep -vxE "${MAY_STAY:-}" | diff "$WORK/before" -
}

reported() { matches "$(<"$REPORT")" "$1"; }

# passes_on PORT TRANSPORT-REGEX [OPTION...]
passes_on() {
	local step
	start "${@:3}"
	ends_with 0 "^PASSED on $1\$"
	for step in "${STEPS[@]}"; do
		same "$step: $(grep -cE "^  ok +$step(: use_srq .*)?\$" "$REPORT")" "$step: 2"
	done
	same "$(head -n 1 "$REPORT")" "srpt-selftest on Linux $(uname -rv), $(uname -m)"
	reported '^  ok +load the driver: srpt_rs [0-9]'
	reported "^  transport: +$2"
	# What the report claims has to show in the kernel's own words.
	same "$(logged 'SRP reset_device called' | wc -l)" 2
	same "$(logged 'SRP reset_host called' | wc -l)" 2
	same "$(logged 'closed: an administrator closed it' | wc -l)" 2
}

# It has to load every module itself, and to unload them.
infiniband() {
	link_up ib
	passes_on softib0/1 'InfiniBand, through the IB CM' --device softib0
	reported '^  ok +discovery$'
	reported '^  driver: +softib$'
	reported '^  PCI IDs: +1234:11e8, subsystem [0-9a-f]{4}:'
	reported '^Not tested: softib0/2 is (INIT|DOWN)$'
	(($(<"$SOFTIB/softib0/last_srq_size") > 0))
}

# The driver is loaded already, and does not listen.
roce() {
	link_up rxe
	modprobe srpt_rs
	defer unload srpt_rs
	passes_on "$RDMA_DEV/1" 'RoCE, through the RDMA CM'
	reported '^  ok +restore rdma_cm_port$'
	lacks "$(<"$REPORT")" 'no effect'
}

# The driver is listening already, and has to go on doing so.
iwarp() {
	link_up siw
	driver_load
	passes_on "$RDMA_DEV/1" 'iWARP, through the RDMA CM' --device "$RDMA_DEV/1"
	reported 'log in: use_srq has no effect'
}

beside_a_target() {
	local id
	link_up rxe
	driver_load
	export_disk ramdisk 1
	log_in
	id=$(channel_id)
	start
	ends_with 2 "^NOT RUN: the target is in use: port $PORT is configured, channel $id is open\$"
	round_trip
	same "$(channel_id)" "$id"
	no_recovery
}

beside_ib_srpt() {
	modprobe ib_srpt
	defer unload ib_srpt
	start
	ends_with 2 '^NOT RUN: ib_srpt is loaded'
}

no_such_device() {
	link_up rxe
	start --device $'\e[2J\nPASSED'
	ends_with 2 '^NOT RUN: there is no \\x1b\[2J\\x0aPASSED; this machine has srptest0/1$'
}

# interrupted SIGNAL
interrupted() {
	link_up rxe
	start
	pause_after_login
	kill -s "$1" "$TOOL"
	ends_with 2 '^NOT RUN: interrupted$'
	lacks "$(<"$REPORT")" 'log out and in'
}

# The target core loads its backends only once, so they have to stay as long as it does.
interrupted_with_a_target_core() {
	modprobe -a target_core_mod ib_srp sd_mod
	MAY_STAY='target_core_(iblock|file|pscsi|user)|uio' interrupted TERM
	reported 'restore the modules: the target core keeps target_core_'
	backstore fileio 1
}

keeps_to_itself() {
	local acls
	link_up rxe
	driver_load
	null_disk 16 memory_backed=1
	start
	pause_after_login
	acls=("$GROUP"/acls/*)
	same ${#acls[@]} 1
	login_refused 'no ACL admits it'
	# The disk's name now leads to another disk.
	defer rm -f "$DISK"
	ln -sf "$BACKING" "$DISK"
	ends_with 1 '^FAILED$'
	reported "^  FAILED .*: $DISK lacks the RAM disk's serial number"
	same "$(awk '{ print $5 }' "/sys/block/${BACKING##*/}/stat")" 0
}

spoiled_data() {
	infiniband_up payload=N
	driver_load
	start --device softib0/1
	ends_with 1 '^FAILED$'
	reported '^  FAILED +small I/O.*: wrong data in 512 bytes'
	reported '^ +\| \[[0-9.]+\] .*scsi host[0-9]+: '
}

# No message arrives any more, although logins still succeed.
no_answer() {
	link_up ib
	driver_load
	start --device softib0/1
	pause_after_login
	put "$TARGET_CABLE/lose_messages" 1000000
	ends_with 1 '^FAILED$'
	reported '^  FAILED .*: no answer in 60 s$'
}

need_tools python3
need_idle_target
# The first cases have to find these missing, whatever ran before.
for module in iscsi_target_mod tcm_loop target_core_{iblock,file,pscsi,user,mod} uio ib_srp; do
	unload "$module"
done
check "passes on InfiniBand, and restores the modules" infiniband
check "cleans up after SIGINT" interrupted INT
check "cleans up after SIGTERM, and leaves the target core usable" interrupted_with_a_target_core
# Loading these for each of the other cases would only take time.
modprobe -a ib_srp sd_mod target_core_{iblock,file,pscsi,user}
check "passes on RoCE, and restores rdma_cm_port" roce
check "passes on iWARP, with a driver that listens already" iwarp
check "refuses beside a target, which goes on serving" beside_a_target
check "refuses beside ib_srpt" beside_ib_srpt
check "refuses a device that is not there, and escapes its name" no_such_device
check "admits nobody else, and writes to no other disk" keeps_to_itself
check "fails if data is spoiled" spoiled_data
check "fails if the target never answers" no_answer
