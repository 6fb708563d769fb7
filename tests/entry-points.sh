#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Every make target, and every script and flag that the manual of a release has given, is still
# there. Prints KTAP. tests/selftests/interfaces.sh does the same for the module and its tools.

set -uo pipefail
cd "$(dirname "$0")/.." || exit
# shellcheck source=tests/host-ktap.sh
. tests/host-ktap.sh

# A target has to exist, and so has each script that it would run.
has_target() {
	local recipe script
	grep -qE "^([a-z-]+ )*$1( [a-z-]+)*:" Makefile || return
	recipe=$(env -u MAKEFLAGS make --dry-run --no-print-directory "$1" kbuild=:) || return
	[ "$1" != help ] || return 0
	while read -r script; do
		[ -x "$script" ] || { echo "$script is missing" && return 1; }
	done < <(grep -oP '(^| )\K(scripts|tests)/[a-z0-9/-]+' <<<"$recipe")
}

has_targets() {
	local target
	for target; do has_target "$target" || { echo "make $target does not work" && return 1; }; done
}

# has_script PATH [FLAG...]
has_script() {
	local said flag
	said=$("$1" --help 2>&1)
	grep -qi '^usage: ' <<<"$said" || { echo "$said" && return 1; }
	for flag in "${@:2}"; do
		grep -qw -- "$flag" <<<"$said" || { echo "$flag is missing" && return 1; }
	done
}

# For those that have no --help.
are_programs() {
	local path
	for path; do [ -x "$path" ] || { echo "$path is missing" && return 1; }; done
}

# The manual says so of every script. Those in scripts/guest are only ever started in a guest.
all_have_help() {
	local script said
	while read -r script; do
		if ! said=$("$script" --help </dev/null) || ! grep -qi '^usage: ' <<<"$said"; then
			echo "$script --help does not work" && return 1
		fi
	done < <(find scripts tools -path scripts/guest -prune -o -type f -executable ! -name '.*' -print)
}

check "each script and tool has --help" all_have_help
check "make has its released targets" has_targets modules install install-tools uninstall clean \
	deb htmldocs demo demo-ha check check-full check-dropin lint mutants shell soak bench help
check "the tests that the manual names are where they were" are_programs tests/entry-points.sh \
	tests/selftests/{conformance,discovery,dma,infiniband,pass_through,scsi,stored}.sh
# A backslash continues a line of the list.
# shellcheck disable=SC2162
while read -a script; do
	check "${script[0]} is where it was" has_script "${script[@]}"
done <<'SCRIPTS'
scripts/add-to-kernel
scripts/bench-report
scripts/cache/fio
scripts/control --kernel
scripts/initiator --lint
scripts/make/check-full
scripts/make/demo-ha --break-replication --no-fencing
scripts/prepare-tree
scripts/test-proto --build
scripts/vm --kernel --cpus --memory --timeout --icount --disk --ro-disk --link --job --no-module \
	--checkers --dma --numa --warp
tests/arm64/run
tests/bench/measure.sh
tests/crash/run
tests/in-tree/run
tests/package/run --all --again
SCRIPTS
finish
