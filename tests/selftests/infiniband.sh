#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# The target in an InfiniBand subnet: opensm, discovery, ports, partitions, and trouble on the cable.
# With DRIVER=ib_srpt, these cases run against the kernel's own target.

# shellcheck source=tests/selftests/lib.sh
. "$(dirname "$0")/lib.sh"
# shellcheck source=tests/selftests/lib/workloads.sh
. "$HERE/lib/workloads.sh"

DAEMON=(srp_daemon -e -i softib1 -p 1)
SWEEP_SECONDS=1

umad_of() {
	local node
	for node in /sys/class/infiniband_mad/umad*; do
		[ "$(<"$node/ibdev")-$(<"$node/port")" != "$SRP_PORT" ] || echo "/dev/infiniband/${node##*/}"
	done
}

# The subnet manager has to hear of the target before it can name it.
# The driver serves on every adapter, so the initiator's own port is listed too.
listed_line() { ibsrpdm -c -d "$(umad_of)" | grep "ioc_guid=$SERVICE_GUID,dgid=${GID//:/},"; }

# Neither tool sets initiator_ext, unless it is told to.
export_for_discovery() {
	export_disk ramdisk 4
	acl_add "0x0000000000000000${INITIATOR_GUID//:/}"
	need_module ib_srp
	need_module sd_mod
	need_module sg
}

has_remote_port() {
	local port
	port=$(compgen -G '/sys/class/srp_remote_ports/port-*') || return
	HOST=${port##*port-} HOST=${HOST%:*}
}

# Takes over the login that srp_daemon has made.
adopt_login() {
	within 60 has_remote_port
	defer log_out "$HOST"
	within 60 find_disk 0
}

ports_have_lids() {
	local target initiator
	target=$(port_file softib0 1 lid) initiator=$(port_file softib1 1 lid)
	((target != 0 && initiator != 0 && target != initiator))
	same "$(port_file softib0 1 sm_lid)" "$initiator"
	same "$(port_file softib0 2 state)" "2: INIT"
}

found_by_ibsrpdm() {
	local line field
	export_for_discovery
	line=$(within 60 listed_line)
	if [ "$DRIVER" = srpt_rs ]; then
		same "$(tr , '\n' <"$GROUP/add_target" | sort)" "$(tr , '\n' <<<"${line,,}" | sort)"
	fi
	for field in 'ID: .*SRP [Tt]arget' 'IO class *: 0100' "service\[ *0\]: $SERVICE_GUID / SRP.T10:"; do
		matches "$(ibsrpdm -d "$(umad_of)")" "$field"
	done
	add_target "$line"
	within 60 find_disk 0
	round_trip
}

# admitted_by_gid NAME
admitted_by_gid() {
	group_create
	acl_add "0x${GID//:/}"
	login_refused 'no ACL admits it'
	acl_add "$1"
	try_login initiator_ext=7
	matches "$(channels)" " acl=$1 "
}

found_by_srp_daemon() {
	export_for_discovery
	within 60 listed_line
	"${DAEMON[@]}" -o
	adopt_login
	round_trip
}

# Its systemd unit passes -n, with which the target port's GUID becomes initiator_ext.
found_as_by_its_unit() {
	export_for_discovery
	within 60 listed_line
	"${DAEMON[@]}" -o -n
	is_false has_remote_port
	acl_add "0x${GUID//:/}${INITIATOR_GUID//:/}"
	"${DAEMON[@]}" -o -n
	adopt_login
	round_trip
}

daemon_has_scanned() { grep -q 'capability query' "$WORK/daemon"; }

# The daemon is told to scan once an hour, so it is the subnet manager's notice that brings it back.
noticed_by_srp_daemon() {
	need_module ib_srp
	stdbuf -oL "${DAEMON[@]}" -V -R 3600 >"$WORK/daemon" 2>&1 3>&- &
	defer stop_process $! KILL
	within 60 daemon_has_scanned
	is_false has_remote_port
	# It is held still, or it could come before there is an ACL to admit it.
	kill -STOP $!
	driver_load
	export_for_discovery
	kill -CONT $!
	adopt_login
	round_trip
}

both_ports() {
	local first
	manager_start 2
	export_disk
	log_in
	mark_disk
	first=$INITIATOR
	subnet_select 2
	group_create
	lun_add
	acl_add "$first"
	login_refused 'no ACL admits it'
	acl_add
	log_in
	find_mark
	small_io
	[ "$DRIVER" != srpt_rs ] || same "$(channels | grep -o 'device=[^ ]*' | xargs)" \
		'device=softib0/1 device=softib0/2'
}

# The adapter drops what comes with another P_Key than its queue pair's. The key has a different
# place in each port's table.
partition() {
	subnet_select 2
	cat >"$WORK/partitions" <<-EOF
		Default=0x7fff : ALL=limited, SELF=full ;
		Others=0x0002 : 0x${GUID//:/}=full ;
		Storage=0x0042 : 0x${GUID//:/}=full, 0x${INITIATOR_GUID//:/}=full ;
	EOF
	manager_start 2 --Pconfig "$WORK/partitions"
	export_for_discovery
	within 60 listed_line
	matches "$(srp_daemon -c -o -i softib1 -p 2)" "dgid=${GID//:/},pkey=8042,"
	log_in pkey=8042
	small_io
	deep_io
	no_recovery
}

busy_disk() {
	export_disk
	log_in
	be_patient
	start_verifying
}

manager_restarts() {
	busy_disk
	manager_stop 1
	wait_for_commands 50
	manager_start 1
	wait_for_commands 50
	finish_verifying
	no_recovery
	log_out
	log_in
	round_trip
}

# The link is plugged in again at once, and is active once opensm has swept the subnet.
short_flap() {
	busy_disk
	put "$TARGET_CABLE/link" 0
	same "$(port_file softib0 1 state)" "1: DOWN"
	put "$TARGET_CABLE/link" 1
	within 60 subnet_is_active 1
	within 180 rport_is running
	wait_for_commands 50
	finish_verifying
}

# pull_cable CABLE DISK: an initiator that only waits for responses would not notice, so it is made
# to send something.
pull_cable() {
	defer put "$1/link" 1
	put "$1/link" 0
	dd if="$2" of=/dev/null count=1 iflag=direct 3>&- &
}

long_flap() {
	busy_disk
	for _ in 1 2; do
		pull_cable "$TARGET_CABLE" "$DISK"
		within 120 eval '! rport_is running'
		put "$TARGET_CABLE/link" 1
		within 180 rport_is running
		within 120 channels_are 1
		wait_for_commands 50
	done
	finish_verifying
}

# mishap FILE VALUE: the transport repeats what is lost, and keeps the order of what is late.
mishap() {
	local cable
	busy_disk
	for cable in "$TARGET_CABLE" "$INITIATOR_CABLE"; do
		put "$cable/$1" "$2"
		within 60 is_spent "$cable/$1"
		wait_for_commands 50
	done
	finish_verifying
	no_recovery
}

# The target's first datagram is the reply to the connection request.
login_reply_lost() {
	export_disk ramdisk 4
	put "$TARGET_CABLE/lose_datagrams" 1
	log_in
	is_spent "$TARGET_CABLE/lose_datagrams"
	round_trip
	channels_are 1
}

multipath() {
	local n disks=()
	manager_start 2
	backstore block
	for n in 1 2; do
		subnet_select $n
		group_create
		lun_add
		acl_add
		log_in
		be_patient
		fail_fast
		disks+=("$DISK")
	done
	multipath_over "${disks[@]}"
	start_verifying
	for n in 0 1; do
		pull_cable "$SOFTIB/softib0/$((n + 1))" "${disks[n]}"
		within 120 path_has_failed $n
		wait_for_commands 50
		put "$SOFTIB/softib0/$((n + 1))/link" 1
		reinstate_path $n "${disks[n]}"
	done
	finish_verifying
}

need_tools ibsrpdm srp_daemon fio
link_up ib
check "opensm brings the ports of its subnet up" ports_have_lids
check "srp_daemon logs in to a target that comes later" noticed_by_srp_daemon
driver_load
if [ "$DRIVER" = srpt_rs ]; then
	check "an ACL may be the initiator's GID" admitted_by_gid "0x${INITIATOR_GID//:/}"
	check "that GID may be written as in sysfs" admitted_by_gid "$INITIATOR_GID"
fi
check "ibsrpdm finds the target, and its line logs in" found_by_ibsrpdm
check "srp_daemon finds the target, and logs in" found_by_srp_daemon
check "with the option of its unit, srp_daemon needs another ACL" found_as_by_its_unit
check "both ports serve, each with its own ACLs" both_ports
check "a partition other than the default" partition
check "lost messages are sent again" mishap lose_messages 3
check "a late message is waited for" mishap delay_ms 100
check "the reply to a login is lost" login_reply_lost
check "a short link flap under I/O" short_flap
check "a long link flap under I/O" long_flap
check "dm-multipath over two ports, with cables pulled in turn" multipath
# This leaves the subnet without a manager, so it comes last.
check "the subnet manager restarts under I/O" manager_restarts
