# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# KTAP output, assertions, and undoing what a test did.
#
# CASES=REGEX runs only the cases whose names match. A suite narrows them further by their tags, with
# ONLY and WITHOUT: "a,b+c" means the cases that have the tag a, and those that have both b and c.
# SEED decides what the cases do at random.

KSFT_SKIP=4
WORK=$(mktemp -d)
undo_list=$WORK/undo
case_count=0
failed_count=0
tags=
declare -A terms_found=()

# Has COMMAND run when the current case ends or, outside a case, the script. Last in, first out.
defer() { printf '%q ' "$@" >>"$undo_list" && echo >>"$undo_list"; }

unwind() {
	local steps n status=0
	[ -f "$undo_list" ] || return 0
	mapfile -t steps <"$undo_list"
	for ((n = ${#steps[@]} - 1; n >= 0; n--)); do
		eval "${steps[n]}" </dev/null || { echo "could not undo: ${steps[n]}" && status=1; }
	done
	rm "$undo_list"
	return $status
}

# Runs COMMAND, and then undoes what it deferred. If it fails, the end of the case does that.
and_undo() {
	defer eval "undo_list=$WORK/undo-step unwind"
	local undo_list=$WORK/undo-step
	"$@"
	unwind
}

fail() {
	echo "$*" >&2
	exit 1
}

# Ends a case, or the script before its first case, as skipped.
skip() {
	echo "$*" >"$WORK/skipped"
	exit $KSFT_SKIP
}

# For what would disturb a machine that has other work.
need_own_guest() { [ -n "${SRPT_RS_GUEST:-}" ] || skip "runs only in a guest from scripts/vm"; }

need_tools() {
	local tool
	for tool; do command -v "$tool" >/dev/null || skip "$tool is not installed"; done
}

# same GOT WANTED
same() { [ "$1" = "$2" ] || fail "got '$1', wanted '$2'"; }

# first_match TEXT REGEX: prints the first line that matches, and ends as grep does. For a few lines,
# bash is much quicker than starting grep.
first_match() {
	local line lines
	mapfile -n 31 -t lines <<<"$1"
	if ((${#lines[@]} > 30)); then
		# Without anchors, no line can match unless the whole text does.
		[[ $2 == *[$^]* || $1 =~ $2 ]] || return
		grep -m 1 -E -- "$2" <<<"$1"
		return
	fi
	for line in "${lines[@]}"; do
		# The status is 2 for a bad expression.
		# shellcheck disable=SC2319
		if [[ $line =~ $2 ]]; then echo "$line" && return; elif (($? != 1)); then return 2; fi
	done
	return 1
}

# matches TEXT REGEX
matches() { first_match "$1" "$2" >/dev/null || fail "no match for '$2' in: $1"; }

# lacks TEXT REGEX
lacks() { is_false first_match "$1" "$2"; }

# Requires COMMAND to end with status 1, as a test or a search does that works and finds nothing.
is_false() {
	local status=0
	"$@" || status=$?
	[ $status = 1 ] || fail "wanted status 1, got $status from: $*"
}

# fails_with REGEX COMMAND...: COMMAND has to fail, and to give this reason. Any failure would not
# do, since a mistyped command or a timeout is one too.
fails_with() {
	if "${@:2}" >"$WORK/said" 2>&1; then fail "this should have failed: ${*:2}"; fi
	matches "$(<"$WORK/said")" "$1"
}

# within SECONDS COMMAND...: waits for COMMAND to succeed. The pauses grow from 10 ms to 250 ms. After
# a slow COMMAND they are longer, up to 750 ms, so that looking leaves the CPU to what is awaited.
within() {
	local deadline=$((SECONDS + $1)) milliseconds=10 pause began
	shift
	until began=${EPOCHREALTIME/./} && "$@"; do
		((SECONDS < deadline)) || fail "timed out waiting for: $*"
		pause=$(((${EPOCHREALTIME/./} - began) * 2 / 1000))
		printf -v pause 0.%03d $((pause < milliseconds ? milliseconds : pause < 750 ? pause : 750))
		sleep "$pause"
		milliseconds=$((milliseconds < 160 ? milliseconds * 3 / 2 : 250))
	done
}

# linux_is_before SERIES: for keeping a test clear of a bug in the kernel's own drivers.
linux_is_before() {
	local major minor
	IFS=.- read -r major minor _ </proc/sys/kernel/osrelease
	((major * 1000 + minor < ${1%.*} * 1000 + ${1#*.}))
}

# The time in milliseconds.
now() { echo $((${EPOCHREALTIME/./} / 1000)); }

# Pages on the per-CPU lists are free too, and there can be many.
free_kib() {
	sync && echo 3 >/proc/sys/vm/drop_caches
	awk '/^KernelPageSize:/ { page = $2 } /^MemFree:/ { kib += $2 } /^ +count:/ { kib += page * $2 }
		END { print kib }' /proc/self/smaps /proc/meminfo /proc/zoneinfo
}

has_ended() {
	local state
	! read -r _ _ state _ 2>/dev/null <"/proc/$1/stat" || [ "$state" = Z ]
}

# stop_process PID [SIGNAL]
stop_process() {
	kill -s "${2:-TERM}" "$1" 2>/dev/null || return 0
	(within 120 has_ended "$1")
}

# Prints a figure that should be seen even when the case passes.
note() { echo "# $*" >&3; }

# What the kernel has logged since the case began. It fails if the start of that has been lost.
kernel_log() {
	read_kernel_log
	printf %s "$KERNEL_LOG"
}

# Sets KERNEL_LOG to that. Where the log was cleared, the mark comes first and dmesg is all it takes.
read_kernel_log() {
	local whole
	whole=$(dmesg -t)$'\n'
	if [[ $whole == "$log_mark"$'\n'* ]]; then
		KERNEL_LOG=${whole:${#log_mark}+1}
	else
		KERNEL_LOG=$(awk -v mark="$log_mark" 'seen; $0 == mark { seen = 1 } END { exit !seen }' \
			<<<"${whole%?}") || fail "the kernel's log has lost the start of this case"
		KERNEL_LOG+=${KERNEL_LOG:+$'\n'}
	fi
}

logged() { kernel_log | grep -E -- "$1"; }

not_logged() {
	read_kernel_log
	lacks "${KERNEL_LOG%$'\n'}" "$1"
}

no_kernel_report() { not_logged 'BUG[: ]|WARNING:|Oops'; }

# Lets a case log more than the kernel keeps. Call it after checking the log so far, which may then be lost.
renew_log() {
	no_kernel_report
	echo "<7>$log_mark" >/dev/kmsg
}

need_module() { [ -d "/sys/module/$1" ] || modprobe "$@"; }

# Prints one result: ok|"not ok" NAME [DIRECTIVE].
result() {
	case_count=$((case_count + 1))
	[ "$1" = ok ] || failed_count=$((failed_count + 1))
	echo "$1 $case_count $2${3:+ # $3}"
}

# is_among TERMS TAGS: whether a case with TAGS has all the tags of one of the TERMS.
is_among() {
	local term tag status=1
	for term in ${1//,/ }; do
		for tag in ${term//+/ }; do [[ " $2 " == *" $tag "* ]] || continue 2; done
		terms_found[$term]=yes status=0
	done
	return $status
}

# is_wanted NAME TAGS: both lists see every case, so that CASES cannot make a term seem unknown.
is_wanted() {
	local wanted=true
	[ -z "${ONLY:-}" ] || is_among "$ONLY" "$2" || wanted=false
	! is_among "${WITHOUT:-}" "$2" || wanted=false
	$wanted && [[ $1 =~ ${CASES:-.} ]]
}

# A term that fits no case is a mistake, which would change a suite without a word.
report_unknown_terms() {
	local term terms="${ONLY:-},${WITHOUT:-}"
	for term in ${terms//,/ }; do
		[ -n "${terms_found[$term]:-}" ] || result "not ok" "${0##*/} has a case that is tagged $term"
	done
}

# [tags='TAG...'] check NAME COMMAND...: one case. It fails at its first failing command, or if the
# kernel reports.
check() {
	local name=$1 undo_list=$WORK/undo-case log_mark="srpt_rs test $$.$case_count" status
	shift
	is_wanted "$name" "$tags" || return 0
	# A long log is slow to read. In a guest, scripts/vm has all that matters from the console.
	[ -z "${SRPT_RS_GUEST:-}" ] || dmesg --clear
	echo "<7>$log_mark" >/dev/kmsg
	rm -f "$WORK/skipped"
	set +e
	(
		set -eE
		RANDOM=$((${SEED:-1} + case_count))
		trap 'echo "status $? from ${BASH_SOURCE##*/}:$LINENO: $BASH_COMMAND" >&2' ERR
		"$@"
	) 3>&1 >"$WORK/output" 2>&1
	status=$?
	[ ! -f "$undo_list" ] || (unwind) >>"$WORK/output" 2>&1 || status=1
	(no_kernel_report) >>"$WORK/output" 2>&1 || status=1
	set -e
	if [ $status = 0 ]; then
		result ok "$name"
	elif [ $status = $KSFT_SKIP ] && [ -f "$WORK/skipped" ]; then
		result ok "$name" "SKIP $(<"$WORK/skipped")"
	else
		{ tail -n 40 "$WORK/output" && dmesg | tail -n 25; } | sed 's/^/# /'
		result "not ok" "$name"
	fi
}

finish() {
	local status=$?
	set +e
	if [ $status = $KSFT_SKIP ] && [ $case_count = 0 ]; then
		echo "1..0 # SKIP $(<"$WORK/skipped")"
	elif [ $status != 0 ]; then
		dmesg | tail -n 10 | sed 's/^/# /'
		result "not ok" "${0##*/} ran to its end"
	else
		report_unknown_terms
	fi
	if ! (unwind) >"$WORK/output" 2>&1; then
		sed 's/^/# /' "$WORK/output"
		result "not ok" "${0##*/} cleaned up"
	fi
	[ $case_count = 0 ] || echo "1..$case_count"
	env rm -rf --one-file-system "$WORK"
	[ $failed_count = 0 ] || status=1
	exit $status
}

set -euo pipefail
trap finish EXIT
echo "KTAP version 1"
[ "$(id -u)" = 0 ] || skip "needs root"
