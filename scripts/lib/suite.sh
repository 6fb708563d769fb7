# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# What the suites share: building what they need, and the jobs that need no guest.

# shellcheck source=scripts/lib/jobs.sh
. "$TOP/scripts/lib/jobs.sh"

# build_for KERNEL...: much of that keeps only one core busy, so the programs that need no kernel are
# built meanwhile. If the host tests do not build, their job says so.
build_for() {
	local kernel initiator
	cd "$TOP" || exit
	scripts/cache/root test initiator docs
	{ scripts/initiator && scripts/cache/fio && { scripts/test-host --build >/dev/null 2>&1 || true; }; } &
	initiator=$!
	for kernel; do
		scripts/cache/kernel "$kernel"
		progress "Building the guests' files for the $kernel kernel" scripts/cache/guest "$kernel"
		progress "Building srpt_rs.ko for the $kernel kernel" scripts/cache/module "$kernel"
	done
	wait $initiator
}

tools_pass() { in_root tests/tools/run && echo "ok 1 the tools, their completion and the alert rules"; }

manual_builds() { scripts/make/htmldocs && echo "ok 1 the manual builds without a warning"; }

# host_jobs KERNEL
host_jobs() {
	job lint scripts/make/lint "$1"
	job host scripts/test-host
	job entry-points tests/entry-points.sh
	job assertions tests/assertions.sh
	job tools tools_pass
	job manual manual_builds
}
