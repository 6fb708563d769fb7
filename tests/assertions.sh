#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Usage: tests/assertions.sh
# Shows that the selftests' assertions fail when they should, and that tags choose the right cases.
# Prints KTAP.

set -uo pipefail
cd "$(dirname "$0")/.." || exit
# shellcheck source=tests/host-ktap.sh
. tests/host-ktap.sh

# ends_with STATUS SCRIPT [ARGUMENT...]: runs SCRIPT as a case would be, where dmesg prints LOG.
ends_with() {
	local status=0
	# shellcheck disable=SC2016
	bash -c 'id() { echo 0; }; . tests/selftests/lib/ktap.sh; trap - EXIT; rmdir "$WORK"
		dmesg() { printf "%s\n" "$LOG"; }; log_mark=mark.1; '"$2" bash "${@:3}" || status=$?
	[ "$status" = "$1" ] || { echo "status $status from: ${*:2}" && return 1; }
}

# searches_lines N: the text ends with two lines that follow N others.
searches_lines() {
	local text regex
	text=$(seq "$1" && printf 'one two\nthree (4)')
	for regex in '^one' 'two$' '\(4\)$' 'five|^three\b'; do
		ends_with 0 'matches "$@"' "$text" "$regex" && ends_with 1 'lacks "$@"' "$text" "$regex" || return
	done
	for regex in '^two' 'two.three' 'one$' 'thre\b'; do
		ends_with 1 'matches "$@"' "$text" "$regex" && ends_with 0 'lacks "$@"' "$text" "$regex" || return
	done
	ends_with 1 'matches "$@"' "$text" '(' && ends_with 1 'lacks "$@"' "$text" '('
}

# reads_log BEFORE: that is what the log has ahead of the case's mark.
reads_log() {
	# shellcheck disable=SC2016
	LOG=$1$'mark.1\na\nb' ends_with 0 'same "$(kernel_log | tr "\n" /)" a/b/; no_kernel_report' &&
		LOG=$1'mark.1' ends_with 0 'same "$(kernel_log | wc -l)" 0' &&
		LOG=$1$'mark.1\na\nWARNING: b' ends_with 1 no_kernel_report &&
		LOG=$1$'mark.10\na' ends_with 1 no_kernel_report
}

# chooses STATUS CASES VARIABLE=VALUE...: of four cases, each of which is named for its tags.
chooses() {
	local said status=0
	# shellcheck disable=SC2016
	said=$(env -u CASES "${@:3}" bash -c 'id() { echo 0; }; . tests/selftests/lib/ktap.sh
		for name in a b a.b ab; do ! is_wanted $name "${name/./ }" || result ok $name; done') || status=$?
	[ "$status $(sed -n 's/^ok . //p' <<<"$said" | xargs)" = "$1 $2" ] ||
		{ echo "status $status with ${*:3}: $said" && return 1; }
}

chooses_by_tag() {
	chooses 0 'a b a.b ab' && chooses 0 'a a.b' ONLY=a && chooses 0 ab WITHOUT=a,b &&
		chooses 0 'a.b ab' ONLY=a+b,ab && chooses 0 a ONLY=a WITHOUT=b &&
		chooses 0 b CASES='^b' ONLY=a,b WITHOUT=ab
}

refuses_unknown_tags() { chooses 1 'a a.b' ONLY=a,c && chooses 1 'a b a.b ab' WITHOUT=a+ab; }

for lines in 0 28 29 500; do
	check "matches and lacks search each of $((lines + 2)) lines" searches_lines $lines
done
check "a case sees its own log, and fails on a report or a lost start" reads_log ''
check "a case does not see what was logged before it" reads_log $'WARNING: earlier\n'
check "ONLY and WITHOUT choose cases by their tags" chooses_by_tag
check "a tag that fits no case fails the test" refuses_unknown_tags
finish
