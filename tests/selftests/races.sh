#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Two hosts send long commands that meet in the target core. This needs two CPUs that run at once.
# RACE_SECONDS is how long each case goes on.

# Each case draws from the RANDOM that "check" has seeded in its subshell.
# shellcheck disable=SC2031

# shellcheck source=tests/selftests/lib.sh
. "$(dirname "$0")/lib.sh"
# shellcheck source=tests/selftests/lib/stalls.sh
. "$HERE/lib/stalls.sh"
# shellcheck source=tests/selftests/lib/workloads.sh
. "$HERE/lib/workloads.sh"

# Each of these takes a device and its host's key. Either host's command may make the other's fail.
fence() { register "$1" "$2" && preempt "$1" --preempt "$2" $((3 - $2)); }
fence_and_abort() { register "$1" "$2" && preempt "$1" --preempt-abort "$2" $((3 - $2)); }
copy() { register "$1" "$2" && extended_copy "$1"; }

# The first two bytes make the default port group active, and optimized or not.
change_alua_state() { send_data "$1" "000000000$((RANDOM % 2))000000" a4 a 0 0 0 0 0 0 0 8 0 0; }

LONG_COMMANDS=(compare_and_write unmap write_same extended_copy synchronize_cache change_alua_state)

# The other service actions of PERSISTENT RESERVE OUT, but for REGISTER AND MOVE.
reserve() {
	register "$1" "$2" && sg_persist -n -o --reserve -T 5 -K "$2" "$1" &&
		sg_persist -n -o --release -T 5 -K "$2" "$1" && sg_persist -n -o --clear -K "$2" "$1"
}

# The other host needs a key to preempt, and time between the unit attentions.
reset() {
	for _ in 1 2 3; do ! register "$1" "$2" || break; done
	sleep "$((RANDOM % 2)).$((RANDOM % 10))"
	sg_reset -N -d "$1" && sleep 1
}

# repeat COMMAND SG KEY: goes on for longer if COMMAND has yet to succeed, and fails if it never does.
repeat() {
	local end=$((SECONDS + ${RACE_SECONDS:-10})) status=1
	taskset -p "$3" $BASHPID
	while ((SECONDS < end + 30 * status)); do ! "$@" || status=0; done >/dev/null 2>&1
	return $status
}

# race COMMAND COMMAND: on LUN 0, beside verified I/O on LUN 1.
race() {
	local one other
	export_disks ramdisk:1 ramdisk:1
	attach_disks
	attach_other_host
	copy_list "$OTHER_SG" "$OTHER_SG"
	repeat "$1" "${SGS[0]}" 1 &
	one=$!
	repeat "$2" "$OTHER_SG" 2 &
	other=$!
	DISK=${DISKS[1]} verified_io --size=256k
	wait $one
	wait $other
	not_logged 'SRP abort|reconnect'
}

upset_nothing() { :; }
upset_reset() { sg_reset -N -d "$OTHER_SG"; }
upset_preemption() { within 30 preempt "$OTHER_SG" --preempt-abort 2 1; }
# The first host's commands time out.
upset_aborts() { sleep 3; }

upset_lun_removal() {
	rm "$GROUP/lun/lun_0/store"
	rm "$FIRST_ACL/lun_0/lun" "$ACL/lun_0/lun"
	ln -s "${STORES[0]}" "$GROUP/lun/lun_0/store"
	ln -s "$GROUP/lun/lun_0" "$FIRST_ACL/lun_0/lun"
	ln -s "$GROUP/lun/lun_0" "$ACL/lun_0/lun"
}

upset_session_removal() {
	acl_remove "$ACL"
	acl_add "${ACL##*/}"
	# The new ACL would go first, and ib_srp may warn if a host is deleted while it reconnects.
	defer log_out "$HOST"
}

# meet UPSET: both hosts send every long command to a stalled backstore, so that each meets all the
# others, and then the upset. Any of them may fail, but each has to end, and then to work again.
meet() {
	local command children=() patience=120
	[ "$1" != aborts ] || patience=2
	within 60 register "${SGS[0]}" 1
	within 60 register "$OTHER_SG" 2
	within 60 is_ready "${SGS[0]}"
	backend_suspend
	for command in "${LONG_COMMANDS[@]}"; do
		COMMAND_SECONDS=$patience $command "${SGS[0]}" &
		children+=($!)
		COMMAND_SECONDS=20 $command "$OTHER_SG" &
		children+=($!)
		# The last two may end at once, and the unit attention of the last would fail the others.
		((${#children[@]} != 8)) || within 60 has_outstanding 8
	done
	"upset_$1" &
	sleep "$((RANDOM % 2 + 1)).$((RANDOM % 10))"
	[ "$1" != aborts ] || wait $!
	backend_resume
	within 90 has_ended $!
	wait $!
	for command in "${children[@]}"; do within 90 has_ended "$command"; done
	for command in "${LONG_COMMANDS[@]}"; do within 60 "$command" "${SGS[0]}"; done
	within 60 is_ready "$OTHER_SG"
}

# pairs TYPE COMMAND...: sets both hosts up on LUN 0. A third verifies LUN 1 while COMMAND runs.
pairs() {
	export_disks "$1:1" ramdisk:1
	STORE=${STORES[0]} FIRST_ACL=$ACL
	put "$STORE/attrib/emulate_tpu" 1
	put "$STORE/alua/default_tg_pt_gp/trans_delay_msecs" 100
	acl_add "0x$(printf %016x 3)${INITIATOR: -16}"
	TIMEOUT=own attach_disks initiator_ext=3
	start_verifying --size=128k --thinktime=50ms
	attach_disks
	attach_other_host
	be_patient
	copy_list "$OTHER_SG" "$OTHER_SG"
	"${@:2}"
	finish_verifying
}

any_command() {
	local commands=("${LONG_COMMANDS[@]}" reserve fence_and_abort)
	"${commands[RANDOM % ${#commands[@]}]}" "$@"
}

meet_each_upset() {
	local upset
	for upset in nothing reset preemption aborts lun_removal session_removal; do
		echo "The commands meet $upset."
		meet $upset
	done
}

# Nothing stalls here, so the commands meet at any point of their paths.
mix() {
	local children=() child
	backend_table delay "$DM_BASE" 0 20
	for child in "${SGS[0]} 1" "$OTHER_SG 2" "${SGS[0]} 1" "$OTHER_SG 2"; do
		# shellcheck disable=SC2086
		(RANDOM=$((${SEED:-1} + ${#children[@]})) && repeat any_command $child) &
		children+=($!)
	done
	for child in "${children[@]}"; do wait "$child"; done
}

# Both jobs write the same bytes to each block, in requests that overlap, and each reads them back
# while the other may still be writing. A late write of one round would show in the next.
overlapping_io() {
	local round
	export_disks delayed-file:1
	attach_disks ch_count=2
	backend_table delay "$DM_BASE" 0 3
	for round in 1 2 3; do
		verified_io --numjobs=2 --cpus_allowed=0-1 --cpus_allowed_policy=split --bsrange=4k-32k \
			--iodepth=24 --verify=pattern --verify_pattern="0x0$round"
	done
	verified_io --bsrange=512-32k --iodepth=48
	no_recovery
}

need_own_guest
need_tools fio sg_raw sg_reset sg_persist
(($(nproc) > 1)) || skip "needs two CPUs"
lasting_infiniband
driver_load
check "two hosts preempt each other" race fence fence
check "two hosts preempt and abort each other" race fence_and_abort fence_and_abort
check "one host resets while another preempts and aborts" race reset fence_and_abort
check "one host resets while another copies" race reset copy
check "one host preempts and aborts while another copies" race fence_and_abort copy
for type in delayed delayed-file; do
	check "$type: each long command meets the others, and each upset" pairs $type meet_each_upset
	check "$type: two hosts send long commands at random" pairs $type mix
done
check "overlapping reads and writes of a file are verified" overlapping_io
