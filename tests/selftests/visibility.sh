#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# The target explains itself: in its log, configfs, debugfs, tracepoints and srpt-status.

# shellcheck source=tests/selftests/lib.sh
. "$(dirname "$0")/lib.sh"
# shellcheck source=tests/selftests/lib/tools.sh
. "$HERE/lib/tools.sh"

our_channel() { grep " device=$RDMA_DEV/" $STATUS/channels; }

field() { our_channel | sed -E "s/(^|.* )$1=([^ ]*).*/\2/"; }

# status JQ-FILTER [OPTION...]
status() { { srpt-status --json --interval 0 "${@:2}" || [ $? = 1 ]; } | jq -r "$1"; }

problems_are() {
	same "$(status "[.problems[] | select(.subject | startswith(\"$PORT\")).code] | join(\" \")")" "$*"
}

refusal_names_the_acl() {
	local name
	backstore ramdisk 4
	group_create
	lun_add
	login_refused 'no ACL admits it' initiator_ext=abc
	name=$(kernel_log | sed -n 's/.*no ACL admits it; to admit it, create the ACL //p' | tail -n 1)
	matches "$(kernel_log)" "refused a login from $INITIATOR_IP to port $PORT"
	matches "$(tail -n 1 $STATUS/refusals)" "initiator=$name port=$PORT reason=no ACL admits it"
	matches "$(srpt-status || true)" "create the ACL $name\$"
	acl_add "$name"
	lacks "$(srpt-status || true)" "create the ACL $name"
	log_in initiator_ext=abc
}

# The refusals outlast the case, so it has a port of its own.
repeated_refusals() {
	link_up rxe 1
	export_disk ramdisk 4
	for _ in 1 2 3; do
		problems_are
		login_refused 'no ACL admits it' initiator_ext=def
	done
	problems_are refused
	acl_add "0x0000000000000def${INITIATOR: -16}"
	problems_are
}

# refused_and_logged REASON [LOGIN-OPTION...]
refused_and_logged() {
	login_refused "$@"
	matches "$(kernel_log)" "$1"
}

other_refusals() {
	refused_and_logged 'the port has no port group'
	export_disk ramdisk 4
	refused_and_logged 'id_ext and ioc_guid must be srpt_service_guid' ioc_guid=1
	put "$GROUP/enable" 0
	refused_and_logged 'the port group is disabled'
}

login_string() {
	local line
	export_disk ramdisk 4
	for line in "$TARGET_IP" "[$TARGET_IP6]"; do
		line=$(grep -F "dest=$line:" "$GROUP/add_target")
		add_target "$line,initiator_ext=1,ch_count=1"
		within 60 find_disk 0
		log_out
	done
}

sessions() {
	local shown
	need_idle_core
	targetcli_ready
	export_disk ramdisk 4
	same "$(<"$ACL/info")" 'No active SRP session'
	log_in
	shown=$(targetcli sessions detail)
	matches "$shown" "alias: $INITIATOR.*type: SRP.*session-state: LOGGED_IN"
	matches "$shown" "address: $INITIATOR_IP \(RDMA_CM\).*cid: $(field id)"
}

# targetcli moves the core's state directory, which a target that is in use would notice.
need_idle_core() { ! compgen -G "$CONFIGFS/core/*_[0-9]*" || skip "a target is configured"; }

counters() {
	local commands read written errors
	export_disk ramdisk 4
	put "$GROUP/attrib/srp_sq_size" 64
	log_in
	matches "$(our_channel)" "state=live peer=$INITIATOR_IP initiator=$INITIATOR .* acl=$INITIATOR "
	same "$(field group) $(field sq_size)" "$PORT/tpgt_1 64"
	# The first open of a disk reads its partition table.
	dd if="$DISK" of=/dev/null count=1 iflag=direct status=none
	commands=$(field commands) read=$(field read_bytes)
	written=$(field written_bytes) errors=$(field errors)
	sg_raw -r 4096 -o /dev/null "$SG" 28 00 00 00 00 00 00 00 08 00
	sg_raw -s 8192 -i /dev/zero "$SG" 2a 00 00 00 00 00 00 00 10 00
	fails_with 'Invalid command operation code' sg_raw "$SG" ff 00 00 00 00 00
	same "$(field commands) $(field errors)" "$((commands + 3)) $((errors + 1))"
	same "$(field read_bytes) $(field written_bytes)" "$((read + 4096)) $((written + 8192))"
	same "$(field outstanding)" 0
	(($(field credits) > 0 && $(field request_size) >= 996))
}

queue_waits() {
	export_disk ramdisk 16
	put "$GROUP/attrib/srp_sq_size" 4
	log_in
	verified_io --bs=128k --iodepth=32 --size=8M
	(($(field queue_waits) > 0))
}

close_channel() {
	local id ours
	export_disk ramdisk 4
	log_in
	id=$(field id) ours=$GROUP
	group_create "$PORT" 2
	fails_with 'write error' put "$GROUP/close_channel" "$id"
	matches "$(kernel_log)" "this port group has no channel $id"
	same "$(field state)" live
	put "$ours/close_channel" "$id"
	is_false grep "^id=$id " $STATUS/channels
	matches "$(kernel_log)" "channel $id from $INITIATOR_IP closed: an administrator closed it"
}

is_busy() { (($(field outstanding) >= 8)); }

logged_once() {
	local id job
	need_tools fio
	export_disk delayed 16
	log_in
	fail_fast 1
	backend_table delay "$DM_BASE" 0 1000
	id=$(field id)
	$FIO --name=load --filename="$DISK" --direct=1 --ioengine=libaio --rw=randread --iodepth=32 \
		--time_based --runtime=120 --thread --disk_util=0 &>/dev/null &
	job=$!
	within 60 is_busy
	put "$GROUP/enable" 0
	wait $job || true
	same "$(kernel_log | grep '^srpt_rs: ' | grep -v 'logged in from\|refused a login')" \
		"srpt_rs: channel $id from $INITIATOR_IP closed: its port group was disabled"
}

tracepoints() {
	local trace=/sys/kernel/tracing/instances/srptest id events tag
	make_directory $trace
	put $trace/events/srpt_rs/enable 1
	export_disk ramdisk 4
	login_refused 'no ACL admits it' initiator_ext=2
	log_in
	id=$(field id)
	sg_raw -s 1536 -i /dev/zero "$SG" 2a 00 00 00 00 00 00 00 03 00
	fails_with 'Invalid command operation code' sg_raw "$SG" ff 00 00 00 00 00
	log_out
	within 30 channels_are 0
	events=$(<$trace/trace)
	matches "$events" 'srpt_login: channel=0 initiator=0x0+2.* refused: no ACL admits it'
	matches "$events" "srpt_login: channel=$id initiator=$INITIATOR accepted"
	tag=$(sed -n "s/.*srpt_command: channel=$id tag=\(.*\) lun=0 opcode=0x2a out=1536 in=0/\1/p" $trace/trace)
	matches "$(grep -A 1 opcode=0x2a <<<"$events")" "srpt_completion: channel=$id tag=$tag status=0x00"
	matches "$(grep -A 1 opcode=0xff <<<"$events")" "srpt_completion: .* status=0x02 aborted=0"
	matches "$events" "srpt_logout: channel=$id the initiator disconnected"
}

traced_by_perf() {
	export_disk ramdisk 4
	log_in
	perf record -q -a -e 'srpt_rs:*' --no-buildid --synth=no -o "$WORK/perf" -- \
		sg_raw -s 1536 -i /dev/zero "$SG" 2a 00 00 00 00 00 00 00 03 00
	matches "$(perf script -i "$WORK/perf" -F event,trace)" \
		"srpt_rs:srpt_command: channel=$(field id) tag=.* opcode=0x2a out=1536 in=0"
}

diagnoses() {
	backstore ramdisk 4
	make_directory "$FABRIC/$PORT"
	problems_are no-group
	group_create
	put "$GROUP/enable" 0
	problems_are group-disabled no-acl
	put "$GROUP/enable" 1
	acl_add
	problems_are no-lun
	acl_remove "$ACL"
	lun_add
	acl_add
	problems_are
	ip link set "$NETDEV" down
	defer ip link set "$NETDEV" up
	matches "$(srpt-status || true)" "^Problem .port-down.: $PORT: $RDMA_DEV/1 is DOWN"
}

deaf() {
	need_own_guest
	export_disk ramdisk 4
	defer put $FABRIC/discovery_auth/rdma_cm_port "$CM_PORT"
	stop_listening
	problems_are not-listening
	fails_with 'Problem .not-listening.' srpt-status
}

has_written() { (($(field written_bytes) > 0)); }

rates() {
	local job
	need_tools fio
	export_disk ramdisk 4
	log_in
	$FIO --name=load --filename="$DISK" --direct=1 --rw=randwrite --bs=8k --rate_iops=20 \
		--time_based --runtime=120 --thread --disk_util=0 &>/dev/null &
	job=$!
	defer kill $job
	within 60 has_written
	same "$(status ".channels[] | select(.id == $(field id)) | [
		(.commands_per_second | . > 5 and . < 30), .read_bytes_per_second == 0,
		(.written_bytes_per_second / .commands_per_second | . > 7000 and . < 9400)] | all" \
		--interval 2)" true
}

need_tools jq perf sg_raw python3
link_up rxe
driver_load
check "a refusal names the ACL, and that name admits" refusal_names_the_acl
check "other refusals give their reasons" other_refusals
check "the group's add_target logs in, by IPv4 and by IPv6" login_string
check "targetcli sessions lists a session" sessions
check "a channel counts commands, bytes and errors exactly" counters
check "a channel counts waits for its send queue" queue_waits
check "close_channel closes a channel of its own group only" close_channel
check "a busy channel's end is logged once, in words" logged_once
check "tracepoints follow a channel from login to logout" tracepoints
check "perf records and shows a tracepoint" traced_by_perf
check "srpt-status gives rates" rates
check "srpt-status sees that nothing listens" deaf
check "srpt-status finds each fault of a set-up" diagnoses
check "a host that keeps being refused is a problem until it has its ACL" repeated_refusals
