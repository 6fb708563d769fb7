#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# srp-login, without systemd. The package test runs its unit.

# shellcheck source=tests/selftests/lib.sh
. "$(dirname "$0")/lib.sh"
# shellcheck source=tests/selftests/lib/tools.sh
. "$HERE/lib/tools.sh"
# shellcheck source=tests/selftests/lib/workloads.sh
. "$HERE/lib/workloads.sh"

# start_tool [OPTION=VALUE]: sets TOOL.
start_tool() {
	LOGIN=$(sed -n "/dest=$TARGET_IP:/p" "$GROUP/add_target"),initiator_ext=1${1:+,$1}
	: >"$WORK/said"
	srp-login "$RDMA_DEV/1" "$LOGIN" >>"$WORK/said" 2>&1 3>&- &
	TOOL=$!
	defer stop_process "$TOOL" TERM
}

has_said() { [[ $(tail -n 1 "$WORK/said") =~ $1 ]]; }

disk_comes() {
	within 60 has_said "${1:-Logged in}.* SCSI host ([0-9]+)"
	HOST=${BASH_REMATCH[1]}
	within 60 find_disk 0
	round_trip
}

stop_tool() {
	kill "$TOOL"
	wait "$TOOL"
}

refusals_are_explained() {
	export_disk ramdisk 1
	start_tool initiator_ext=2
	within 30 has_said 'has no ACL for this initiator.*REJECTED'
	sleep 12
	same "$(wc -l <"$WORK/said")" 1
	put "$GROUP/enable" 0
	acl_add "0x0000000000000002${INITIATOR: -16}"
	within 30 has_said 'does not serve this port'
	put "$GROUP/enable" 1
	disk_comes
	stop_tool
	has_said 'Logged out'
	[ ! -e "/sys/class/scsi_host/host$HOST" ]
	within 30 channels_are 0
}

long_outage() {
	export_disk ramdisk 1
	start_tool
	disk_comes
	fail_fast
	put "/sys/class/srp_remote_ports/port-$HOST:1/dev_loss_tmo" 5
	put "$GROUP/enable" 0
	within 60 has_said 'Cannot log in'
	put "$GROUP/enable" 1
	disk_comes
}

crash_leaves_the_login() {
	local channel
	export_disk ramdisk 1
	start_tool
	disk_comes
	channel=$(channel_id)
	fails_with 'another srp-login' srp-login "$RDMA_DEV/1" "$LOGIN"
	kill -KILL "$TOOL"
	wait "$TOOL" || true
	start_tool
	disk_comes 'Took over'
	same "$(channel_id)" "$channel"
	stop_tool
	within 30 channels_are 0
}

other_login_is_left_alone() {
	export_disk ramdisk 1
	log_in
	start_tool
	within 30 has_said 'something else has made this login'
	stop_tool
	round_trip
}

# If srp-login accepted one of these, it would retry for ever, so each call has a time limit.
bad_input() {
	local port
	for port in '' mlx5_0 ../../1 'a b/1' mlx5_0/0; do
		fails_with 'is no RDMA port' timeout 10 srp-login "$port" id_ext=1
	done
	fails_with 'is no login string' timeout 10 srp-login a/1 dest=192.0.2.1:5555
	fails_with 'is no login string' timeout 10 srp-login a/1 'add_target id_ext=1,ioc_guid=1'
	export_disk ramdisk 1
	start_tool queue_size=many
	within 30 has_said 'does not take the login string.*queue_size'
	stop_tool
	RDMA_DEV=none start_tool
	within 30 has_said 'has no RDMA port none/1'
}

need_own_guest
need_module sd_mod
need_module sg
link_up
driver_load
check "each new cause of a refusal is told once, and stopping logs out" refusals_are_explained
check "the login comes back after ib_srp has given up" long_outage
check "a run that follows a crash takes the login over" crash_leaves_the_login
check "a login that something else has made is left alone" other_login_is_left_alone
check "bad input is named" bad_input
