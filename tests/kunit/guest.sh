#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Loads a module that has KUnit tests, and gives the result of each under the name of its suite.

# shellcheck source=tests/selftests/lib.sh
. "$(dirname "$0")/../selftests/lib.sh"

modprobe kunit enable=1 autorun=1
dmesg --clear
modprobe srpt_rs
defer rmmod srpt_rs
while IFS= read -r line; do
	if [[ $line =~ ^\ +#\ Subtest:\ (.*) ]]; then
		suite=${BASH_REMATCH[1]}
	elif [[ $line =~ ^\ +(ok|not\ ok)\ [0-9]+\ (.*) ]]; then
		result "${BASH_REMATCH[1]}" "$suite: ${BASH_REMATCH[2]}"
	elif [[ $line =~ FAILED|Expected ]]; then
		echo "# $line"
	fi
done < <(dmesg -t)
written=$(grep -rhx ' *#\[test\]' srpt_rs | wc -l)
check "all $written tests in the source have run" same "$case_count" "$written"
