#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# A thousand LUNs and a thousand hosts, with srpt-status reading them:
#   scripts/vm --kernel stock --warp --cpus 1 --memory 6144 tests/selftests/scale.sh

# shellcheck source=tests/selftests/lib.sh
. "$(dirname "$0")/lib.sh"
# shellcheck source=tests/selftests/lib/scripted.sh
. "$HERE/lib/scripted.sh"
# shellcheck source=tests/selftests/lib/tools.sh
. "$HERE/lib/tools.sh"

SCAN=/sys/module/scsi_mod/parameters/scan

# status_counts PYTHON-EXPRESSION: evaluates it with the report as s, and the port group as g.
status_counts() {
	srpt-status --json --interval 0 >"$WORK/status" || [ $? = 1 ]
	python3 -c "import json, sys; s = json.load(sys.stdin); g = s['ports'][0]['groups'][0]; print($1)" \
		<"$WORK/status"
}

# Linux scans only the LUNs that it is asked for, since a thousand disks would take it minutes.
many_luns() {
	local lun
	group_create
	make_directory "$CONFIGFS/core/rd_mcp_7000"
	for lun in {0..999}; do
		STORE=$CONFIGFS/core/rd_mcp_7000/srptest$lun
		make_directory "$STORE"
		put "$STORE/control" rd_pages=4
		put "$STORE/enable" 1
		lun_add "$lun"
	done
	acl_add
	defer put $SCAN "$(<$SCAN)"
	printf manual >$SCAN
	need_module sd_mod
	need_module sg
	try_login
	for lun in 0 255 999; do
		put "/sys/class/scsi_host/host$HOST/scan" "0 0 $lun"
		within 60 find_disk $lun
		round_trip
	done
	matches "$(sg_raw -r 16 "$SG" a0 0 0 0 0 0 0 0 0 10 0 0 2>&1)" '^ *00 +00 00 1f 40 '
	same "$(status_counts "len(g['luns']), len(g['acls'][0]['luns']), s['problems']")" '1000 1000 []'
}

# log_hosts_in FIRST LAST: sets MEAN to the microseconds of a login.
log_hosts_in() {
	local n nanoseconds sum=0
	for ((n = $1; n <= $2; n++)); do
		echo $n >&"${HOSTS[1]}"
		read -r nanoseconds <&"${HOSTS[0]}"
		sum=$((sum + nanoseconds))
	done
	MEAN=$((sum / 1000 / ($2 - $1 + 1)))
}

many_hosts() {
	local n name alone
	backstore ramdisk 1
	group_create
	lun_add
	for n in {1..1000}; do
		printf -v name 0x%032x "$n"
		acl_add "$name"
	done
	ulimit -n 16384
	coproc HOSTS { scripted ib-cm hosts 3>&-; }
	defer stop_process "$HOSTS_PID"
	log_hosts_in 1 900
	log_hosts_in 901 950
	alone=$MEAN
	while mapfile <"$STATUS/totals"; do sleep 0.01; done 3>&- &
	defer stop_process $!
	log_hosts_in 951 1000
	stop_process $!
	note "among 900 hosts a login takes $alone us, and $MEAN us while totals is being read"
	same "$(status_counts "len(g['acls']), len(s['channels']), len(s['totals']), s['problems']")" \
		'1000 1000 1000 []'
	same "$(srpt-status --prometheus | grep -c '^srpt_commands_total{')" 1000
	n=${HOSTS[1]}
	exec {n}>&-
	within 120 channels_are 0
}

(($(awk '/^MemTotal:/ { print $2 }' /proc/meminfo) > 5 << 20)) || skip "needs 5 GiB of memory"
need_tools python3 sg_raw
link_up ib
scripted_driver_load
check "a host has a thousand LUNs" many_luns
check "a thousand hosts are logged in" many_hosts
