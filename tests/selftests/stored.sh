#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# What a release has stored still opens whole. The files in released/ were written by version
# 0.1.0 as it served one disk with a persistent reservation and two ALUA groups.

# shellcheck source=tests/selftests/lib.sh
. "$(dirname "$0")/lib.sh"
# shellcheck source=tests/selftests/lib/tools.sh
. "$HERE/lib/tools.sh"

RELEASED=$HERE/released/state
DBROOT=/etc/rtslib-fb-target
IMAGE=/tmp/srptest-stored.img
KEY=0x5e7e57

# The switch's file names the tool where the package installs it.
restore() {
	defer reset_target
	defer rm -f $IMAGE /usr/sbin/srpt-switch
	truncate -s 1M $IMAGE
	cp "$(command -v srpt-switch)" /usr/sbin/
	install -D -m 644 -t /etc/modprobe.d "$RELEASED/srpt-switch.conf"
	put /etc/modprobe.d/srptest.conf 'options srpt_rs rdma_cm_port=5555 srpt_service_guid=5e0053000042'
	cp -r "$RELEASED"/{pr,alua} $DBROOT
	targetctl restore "$RELEASED/saveconfig.json" >"$WORK/restoring" 2>&1
	driver_load
	GROUP=$FABRIC/$PORT/tpgt_1
}

configuration_is_whole() {
	local saved=$RELEASED/saveconfig.json
	if compgen -G "$CONFIGFS/core/fileio_*/stored/attrib/complete_type" >/dev/null; then
		same "$(<"$WORK/restoring")" ''
	else
		# The release saved it under a kernel whose target core has this attribute.
		same "$(<"$WORK/restoring")" 'Storage Object fileio/stored: Cannot find attribute: complete_type, skipped'
		jq 'del(.storage_objects[].attributes.complete_type)' "$saved" >"$WORK/saved.json"
		saved=$WORK/saved.json
	fi
	targetctl save "$WORK/again.json"
	# A later release may save more, so only what was there before has to be the same.
	jq -en --slurpfile old "$saved" --slurpfile new "$WORK/again.json" '
		$old[0] | [paths(scalars | true) as $path | getpath($path) == ($new[0] | getpath($path))] | all'
	log_in
	same "$(counter sq_size) $(counter srq) $(counter response_size)" "100 1 512"
}

reservation_holds() {
	log_in
	within 10 unit_is_ready
	matches "$(sg_persist -n --read-reservation "$SG")" "Key=$KEY"
	round_trip
	log_in initiator_ext=2
	within 10 unit_is_ready
	fails_with 'Reservation [Cc]onflict' sg_raw -s 512 -i /dev/zero "$SG" 2a 0 0 0 0 0 0 0 1 0
}

# The core never reads its own records of ALUA: cluster managers do, by these names.
alua_state_holds() {
	local groups remote
	log_in
	within 10 unit_is_ready
	groups=$(sg_rtpg --decode "$SG" | xargs)
	matches "$groups" 'group id : 0x1 .* access state : 0x01 .active/non optimized.* target port count : 01'
	find $DBROOT/alua -type f -delete
	put "$GROUP/lun/lun_0/alua_tg_pt_write_md" 1
	put "$GROUP/lun/lun_0/alua_tg_pt_offline" 0
	# The core writes its record only when the state changes.
	remote=$(echo $CONFIGFS/core/fileio_*/stored/alua/remote)
	put "$remote/alua_access_state" 0
	put "$remote/alua_access_state" 1
	diff -r "$RELEASED/alua" $DBROOT/alua
}

need_idle_target
need_tools jq sg_persist sg_rtpg
targetcli_ready
link_up
restore
check "the switch's file has targetctl load srpt_rs" test -d /sys/module/srpt_rs
check "a saved configuration is restored whole" configuration_is_whole
check "a persistent reservation holds" reservation_holds
check "an ALUA state holds, and is stored under the same names" alua_state_holds
