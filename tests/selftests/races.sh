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

# Each of these takes a device and its host's key. Either host's command may make the other's fail.
fence() { register "$1" "$2" && preempt "$1" --preempt "$2" $((3 - $2)); }
fence_and_abort() { register "$1" "$2" && preempt "$1" --preempt-abort "$2" $((3 - $2)); }
copy() { register "$1" "$2" && extended_copy "$1"; }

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

need_own_guest
need_tools fio sg_raw sg_reset sg_persist
(($(nproc) > 1)) || skip "needs two CPUs"
link_up ib
driver_load
check "two hosts preempt each other" race fence fence
check "two hosts preempt and abort each other" race fence_and_abort fence_and_abort
check "one host resets while another preempts and aborts" race reset fence_and_abort
check "one host resets while another copies" race reset copy
check "one host preempts and aborts while another copies" race fence_and_abort copy
