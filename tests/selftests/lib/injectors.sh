# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# shellcheck disable=SC2034
# Ways to make the driver's Nth step fail: "arm N", then "disarm", which sets FIRED.

find_driver_text() {
	mapfile -t DRIVER_TEXT < <(grep -E "^\S+ [tT] .*\[$DRIVER\]" /proc/kallsyms | cut -d ' ' -f 1 |
		sort | sed -n '1p;$p')
}

# use_injector verbs|failslab|fail_page_alloc
use_injector() {
	INJECTOR=$1
	[ "$1" != verbs ] || return 0
	ALLOCATOR=/sys/kernel/debug/$1
	# Only allocations with the driver near the top of the stack are its own.
	put "$ALLOCATOR/require-start" "0x${DRIVER_TEXT[0]}"
	put "$ALLOCATOR/require-end" "0x${DRIVER_TEXT[1]}"
	put "$ALLOCATOR/stacktrace-depth" 7
	put "$ALLOCATOR/ignore-gfp-wait" N
	put "$ALLOCATOR/verbose" 0
	put "$ALLOCATOR/times" 0
	[ "$1" = failslab ] || put "$ALLOCATOR/min-order" 0
	put "$ALLOCATOR/probability" 100
	defer put "$ALLOCATOR/probability" 0
}

# The kernel fails an allocation when its count of them reaches a multiple of the interval. That
# count can be neither read nor reset, but it equals the interval when one has just failed. So the
# last interval is brought to a failure here, with logins.
resynchronise() {
	local logins=0
	[ "$INJECTOR" != verbs ] || return 0
	COUNTED=$(<"$ALLOCATOR/interval")
	if ((COUNTED <= 1)); then
		COUNTED=0
		return
	fi
	put "$ALLOCATOR/times" 1
	until [ "$(<"$ALLOCATOR/times")" = 0 ]; do
		# Each login allocates, so more of them than the interval mean that none is counted.
		((logins++ <= COUNTED))
		[ -d "/sys/class/infiniband/$RDMA_DEV" ] || device_add
		log_in_and_read || true
	done
}

arm() {
	if [ "$INJECTOR" = verbs ]; then
		put "$PARAMETERS/test_fail_verb" "$1"
	else
		COUNTED=$((COUNTED + $1))
		put "$ALLOCATOR/interval" $COUNTED
		# With an interval of 1, the kernel does not count.
		((COUNTED > 1)) || COUNTED=0
		put "$ALLOCATOR/times" 1
	fi
}

disarm() {
	local left=$PARAMETERS/test_fail_verb
	[ "$INJECTOR" = verbs ] || left=$ALLOCATOR/times
	FIRED=false
	[ "$(<"$left")" != 0 ] || FIRED=true
	put "$left" 0
}
