# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=sh
# shellcheck disable=SC2034
# The series of Linux against whose source the workarounds and the private fields have been read.

OLDEST_SERIES=6.18
NEWEST_SERIES=7.3

# is_before A B: whether A is an earlier series than B.
is_before() { ! printf '%s\n' "$2" "$1" | sort -VC; }
