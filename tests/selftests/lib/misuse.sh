# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# Has tests/softib/softib_misuse.c do one thing wrong, to see that the adapter notices.

# misuse_leaves NAME REGEX: the module has to say this of the page that it wrote.
misuse_leaves() {
	put /sys/module/softib/parameters/expect_reports Y
	defer put /sys/module/softib/parameters/expect_reports N
	modprobe softib_misuse "misuse=$1"
	rmmod softib_misuse
	matches "$(kernel_log)" "softib_misuse: $1: $2"
	[ "$1" != none ] || not_logged 'expected misuse'
}

# is_reported NAME REGEX
is_reported() {
	misuse_leaves "$1" 'the data'
	matches "$(kernel_log)" "softib: expected misuse: .*$2"
}
