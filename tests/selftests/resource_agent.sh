#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# The actions of the resource agent, without a cluster. "make demo-ha" runs it under Pacemaker.

# shellcheck source=tests/selftests/lib.sh
. "$(dirname "$0")/lib.sh"
# shellcheck source=tests/selftests/lib/tools.sh
. "$HERE/lib/tools.sh"

AGENT=$(realpath "$PROJECT/tools/pacemaker/SRPLogicalUnit")
SERIAL=5e7e5700-0000-4000-8000-000000000001
NOT_RUNNING=7 PROMOTED=8 FAILED_PROMOTED=9

# agent ACTION [PARAMETER=VALUE...]
agent() {
	local parameters=("${SETTINGS[@]}" "${@:2}")
	env OCF_ROOT=/usr/lib/ocf OCF_RESOURCE_INSTANCE="${RESOURCE:-disk0}" "${parameters[@]/#/OCF_RESKEY_}" \
		"$AGENT" "$1"
}

# ends_with STATUS REGEX ACTION [PARAMETER=VALUE...]
ends_with() {
	local status=0 said
	said=$(agent "${@:3}" 2>&1) || status=$?
	same "$status: $said" "$1: $said"
	matches "$said" "$2"
}

# prepare [NULL_BLK-ATTRIBUTE=VALUE...]
prepare() {
	null_disk 16 memory_backed=1 "$@"
	SETTINGS=("device=$BACKING" "serial=$SERIAL" "ports=$RDMA_DEV/1" "initiators=web1=$INITIATOR")
	GROUP=$FABRIC/$PORT/tpgt_1
	mkdir -p /run/resource-agents
	defer agent stop
}

log_in_to_disk() {
	try_login
	within 60 find_disk 1
}

alua_state_is() {
	within 5 unit_attention_is_gone
	matches "$(sg_rtpg "$SG")" "access state : 0x0$1"
}

unit_attention_is_gone() { [[ $(unit_is_ready 2>&1) != *'Unit Attention'* ]]; }

identity() { sg_inq "$SG" | grep identification && sg_vpd -p sn "$SG" && sg_readcap "$SG" && sg_vpd -p di_lu "$SG"; }

passes_ocf_tester() {
	local setting options=()
	need_tools ocf-tester xmllint
	prepare
	for setting in "${SETTINGS[@]}"; do options+=(-o "$setting"); done
	matches "$(ocf-tester -n disk0 "${options[@]}" "$AGENT" 2>&1)" 'passed all tests'
	[ ! -d "$FABRIC/$PORT" ]
}

roles() {
	local standby
	prepare blocksize=4096
	agent start alua_group=7
	log_in_to_disk
	alua_state_is 2
	matches "$(sg_rtpg "$SG")" 'group id : 0x7 '
	same "$(<"$GROUP/acls/$INITIATOR/tag")" web1
	standby=$(identity)
	read_fails
	fails_with 'not supported|Illegal request' sg_persist -n --out --register --param-sark=1 "$SG"

	agent promote
	ends_with $PROMOTED '' monitor
	alua_state_is 0
	same "$(identity)" "$standby"
	round_trip
	cmp -n 16384 "$WORK/data" "$BACKING"
	fails_with 'not supported|Illegal request' sg_persist -n --out --register --param-sark=1 "$SG"

	agent demote
	agent monitor
	alua_state_is 2
	read_fails
	# Only a device that nobody has open can be opened exclusively.
	python3 -c 'import os, sys; os.open(sys.argv[1], os.O_EXCL)' "$BACKING"
	no_recovery
}

# caching_agrees MODE [NULL_BLK-ATTRIBUTE=VALUE...]: the initiator reads the mode once, from the placeholder.
caching_agrees() {
	prepare "${@:2}"
	agent start
	log_in_to_disk
	same "$(<"/sys/block/${DISK##*/}/queue/write_cache")" "$1"
	agent promote
	alua_state_is 0
	dd if=/dev/zero of="$DISK" bs=4k count=1 oflag=direct,dsync status=none
}

demotion_waits_for_writes() {
	local writer start
	prepare
	dmsetup create --noudevsync slow --table "0 32768 delay $BACKING 0 0 $BACKING 0 8000"
	defer dmsetup remove --noudevsync --retry slow
	SETTINGS+=("device=/dev/$(dmsetup info -c --noheadings -o blkdevname slow)")
	defer agent stop
	agent start
	agent promote
	log_in_to_disk
	head -c 4096 /dev/urandom >"$WORK/data"
	dd if="$WORK/data" of="$DISK" bs=4k oflag=direct status=none &
	writer=$! start=$SECONDS
	sleep 1
	agent demote
	dd if="$BACKING" bs=4k count=1 iflag=direct status=none | cmp - "$WORK/data"
	((SECONDS - start >= 7))
	wait $writer
}

# Multipath passes a critical error on to the user, and takes another path after any other.
changes_of_role_are_no_critical_error() {
	local reader
	prepare
	agent start
	agent promote
	log_in_to_disk
	while sleep 0.01; do sg_raw -r 512 -o /dev/null "$SG" 28 0 0 0 1 0 0 0 1 0 2>&1 || true; done >"$WORK/answers" &
	reader=$!
	defer stop_process $reader
	agent demote
	agent promote
	within 10 eval "tail -n 20 $WORK/answers | grep -q 'Status: Good'"
	grep -q 'Logical unit not supported' "$WORK/answers"
	same "$(sed -n 's/^Additional sense: //p' "$WORK/answers" |
		sed -E '/changed|in (standby|unavailable) state|Logical unit not supported/d')" ''
}

# noticed REGEX COMMAND...: the monitor names what COMMAND has broken, and a restart mends it.
noticed() {
	"${@:2}"
	ends_with $FAILED_PROMOTED "$1" monitor
	agent stop
	agent start
	agent promote
}

monitor_notices() {
	prepare
	agent start
	agent promote
	noticed 'is disabled' put "$GROUP/enable" 0
	noticed 'ALUA state' put "$CONFIGFS/core/iblock_9000/disk0/alua/node/alua_access_state" 2
	noticed 'left its ALUA group' put "$GROUP/lun/lun_1/alua_tg_pt_gp" default_tg_pt_gp
	noticed 'does not give the disk to web1' eval \
		"rm $GROUP/acls/$INITIATOR/lun_1/disk0; rmdir $GROUP/acls/$INITIATOR{/lun_1,}"
	noticed 'may not write' put "$GROUP/acls/$INITIATOR/lun_1/write_protect" 1
	override "$FABRIC/discovery_auth/rdma_cm_port" 0
	ends_with $FAILED_PROMOTED 'no initiator can log in' monitor
	agent demote
	ends_with 1 'no initiator can log in' monitor
}

store_reservation() {
	agent promote
	log_in_to_disk
	sg_persist -n --out --register --param-sark=0xabc --param-aptpl "$SG"
	sg_persist -n --out --reserve --param-rk=0xabc --prout-type=1 "$SG"
	agent demote
}

reservations_follow() {
	local other=0xfe800000000000000000000000000099 stored=$WORK/state/aptpl_$SERIAL
	prepare
	mkdir -p "$WORK/state"
	SETTINGS+=("reservation_dir=$WORK/state")
	agent start
	ends_with 1 'not on a file system that is mounted with sync' promote
	agent demote
	mount -t tmpfs -o sync none "$WORK/state"
	defer umount "$WORK/state"
	store_reservation
	# The files are now as a node with another port would have left them.
	grep -aq "^target_node=$PORT" "$stored"
	sed -i "s/$PORT/$other/" "$WORK"/state/*
	agent promote
	alua_state_is 0
	matches "$(sg_persist -n --read-reservation "$SG" | xargs)" 'Key=0xabc.*Write Exclusive'
	round_trip
	agent demote
	truncate -s 100 "$stored"
	ends_with 1 'cut short by a crash' promote
	alua_state_is 2
}

# The holder's ACL is the first to lose the LUN and the last to get it back, with many in between.
others_stay_out() {
	local holder=0x00000000000000000000000000000001 intruder
	prepare
	mkdir -p "$WORK/state"
	mount -t tmpfs -o sync none "$WORK/state"
	defer umount "$WORK/state"
	SETTINGS+=("reservation_dir=$WORK/state" "initiators=$INITIATOR $(echo "${holder%1}"{9..1})")
	agent start
	store_reservation
	sed -i "s/^initiator_node=.*/initiator_node=$holder/" "$WORK/state/aptpl_$SERIAL"
	agent promote
	alua_state_is 0
	sg_persist -n --out --register --param-sark=0xdef --param-aptpl "$SG"
	while :; do
		sg_raw -s 512 -i /dev/zero "$SG" 2a 0 0 0 0 0 0 0 1 0 && echo 'let in: WRITE'
		sg_persist -n --out --reserve --param-rk=0xdef --prout-type=1 "$SG" && echo 'let in: RESERVE'
	done >"$WORK/answers" 2>&1 &
	intruder=$!
	defer stop_process $intruder
	agent demote
	agent promote
	within 10 eval "tail -n 8 $WORK/answers | grep -qi 'reservation conflict'"
	same "$(sed -n '/^let in/p' "$WORK/answers" | sort -u)" ''
}

resources_share_a_port() {
	prepare
	agent start
	RESOURCE=disk1
	defer eval 'RESOURCE=disk1 agent stop'
	SETTINGS+=("serial=${SERIAL/5e7e/6e7e}")
	ends_with 1 "LUN 1 of port $PORT is in use" start
	agent stop
	agent start lun=2
	RESOURCE=disk0 agent stop
	agent monitor lun=2
	agent stop
	[ ! -d "$FABRIC/$PORT" ]
}

bad_parameters() {
	local setting
	prepare
	for setting in device= "device=$BACKING,readonly=1" serial=../x ports= ports=roce0 initiators= \
		initiators=0x12 "initiators=a b=$INITIATOR" lun=0 lun=256 lun=08 "lun=a[\$(touch $WORK/ran)]" alua_group=0 \
		alua_group=65536 reservation_dir=state; do
		ends_with 6 "${setting%%=*}.* must " start "$setting"
	done
	[ ! -e "$WORK/ran" ]
	ends_with 1 'no RDMA port absent/1' start ports=absent/1
	ends_with 1 '/dev/null is not a block device' start device=/dev/null
	ends_with $NOT_RUNNING '' monitor lun=256
	agent start
	agent stop lun=256 ports=absent/1 device=
	ends_with $NOT_RUNNING '' monitor
}

need_own_guest
[ -d /usr/lib/ocf/lib/heartbeat ] || skip "resource-agents is not installed"
need_module sd_mod
need_module sg
link_up
driver_load
check "the agent passes ocf-tester" passes_ocf_tester
check "both roles show one disk, and only the promoted one serves it" roles
check "both roles show a write cache if the device has one" caching_agrees 'write back' cache_size=1
check "both roles show no write cache if the device has none" caching_agrees 'write through'
check "a demotion waits for a write that the device has" demotion_waits_for_writes
check "a read during a change of role gets only errors that multipath retries" changes_of_role_are_no_critical_error
check "the monitor names what keeps the target from serving" monitor_notices
check "a reservation passes to another node's port, and a torn file is refused" reservations_follow
check "a host that a reservation keeps out stays out during a change of role" others_stay_out
check "two resources share a port" resources_share_a_port
check "bad parameters are named, and do not keep the agent from stopping" bad_parameters
