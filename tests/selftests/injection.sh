#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Makes each call to the IB core, and each allocation, fail in turn on the paths of device add,
# login and command. Data stays right, nothing is left behind, and the target then serves again.
#
# A login repeats the same calls for each of its buffers, so every step is tried with the smallest
# queues, and with the usual ones every STRIDE-th step.

# shellcheck source=tests/selftests/lib.sh
. "$(dirname "$0")/lib.sh"
# shellcheck source=tests/selftests/lib/injectors.sh
. "$HERE/lib/injectors.sh"
# shellcheck source=tests/selftests/lib/scripted.sh
. "$HERE/lib/scripted.sh"

STRIDE=${STRIDE:-67}

# Each path fails at the step that it is given, and leaves things as it found them.
device_path() {
	arm "$1"
	device_add
	disarm
	device_remove "$RDMA_DEV"
}

# The scripted initiator gives up at once, where ib_srp would take its time to recover.
log_in_and_read() { PATIENCE=5 scripted rdma-cm segments --segments 2 --commands 1; }

login_path() {
	arm "$1"
	log_in_and_read || true
	disarm
}

# The channel is new and has no buffer of this size, so these commands have to allocate.
command_path() {
	log_in cmd_sg_entries=32
	fail_fast
	head -c 80k /dev/urandom >"$WORK/data"
	arm "$1"
	if sg_raw -s 81920 -i "$WORK/data" "$SG" 2a 0 0 0 0 0 0 0 a0 0 &&
		sg_raw -r 81920 -o "$WORK/back" "$SG" 28 0 0 0 0 0 0 0 a0 0; then
		cmp "$WORK/data" "$WORK/back"
	fi
	disarm
}

# in_turn INJECTOR PATH [STRIDE]
in_turn() {
	local step=1 failures=0
	export_disk ramdisk 1
	acl_add $SCRIPTED_ID
	if [ "$2" = login_path ] && [ $# = 2 ]; then
		put "$GROUP/attrib/use_srq" 1
		put "$GROUP/attrib/srp_sq_size" 4
	fi
	use_injector "$1"
	resynchronise
	[ "$2" != device_path ] || device_remove "$RDMA_DEV"
	while true; do
		and_undo "$2" $step
		within 30 channels_are 0
		$FIRED || break
		failures=$((failures + 1))
		step=$((step + ${3:-1}))
	done
	((failures > 0)) || fail "nothing was made to fail"
	note "$failures failures; the path has fewer than $step steps"
	[ "$2" != device_path ] || device_add
	log_in_and_read
}

need_tools sg_raw
scripted_driver_load srpt_srq_size=4
[ -e "$PARAMETERS/test_fail_verb" ] || skip "needs a kernel with CONFIG_FAULT_INJECTION"
find_driver_text
link_up rxe
for path in device login command; do
	check "$path: each call to the IB core fails" in_turn verbs ${path}_path
	check "$path: each slab allocation fails" in_turn failslab ${path}_path
done
check "login: each page allocation fails" in_turn fail_page_alloc login_path
check "command: each page allocation fails" in_turn fail_page_alloc command_path
check "login with the usual queues: calls fail" in_turn verbs login_path "$STRIDE"
link_up siw 1
check "iWARP login: calls fail" in_turn verbs login_path "$STRIDE"
check "iWARP command: each call to the IB core fails" in_turn verbs command_path
