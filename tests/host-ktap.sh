# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# KTAP output for the checks that run on the host.

case_count=0 failed_count=0

# check NAME COMMAND...: one case, whose output is shown only if it fails.
check() {
	local output
	case_count=$((case_count + 1))
	if output=$("${@:2}" 2>&1 </dev/null); then
		echo "ok $case_count $1"
	else
		tail -n 80 <<<"$output" | sed 's/^/# /'
		echo "not ok $case_count $1"
		failed_count=$((failed_count + 1))
	fi
}

finish() {
	echo "1..$case_count"
	exit $((failed_count > 0))
}

echo "KTAP version 1"
