#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# With the udev rule, a command is submitted on the CPU that received it, at a high priority:
#   scripts/vm --kernel stock --warp --cpus 4 --memory 1024 tests/selftests/affinity.sh

# shellcheck source=tests/selftests/lib.sh
. "$(dirname "$0")/lib.sh"
# shellcheck source=tests/selftests/lib/tools.sh
. "$HERE/lib/tools.sh"

TRACING=/sys/kernel/tracing
WORKQUEUE=/sys/devices/virtual/workqueue/srpt_commands
RULES=/usr/local/lib/udev/rules.d/60-srpt-rs.rules

load_under_udev() {
	install -D -m 644 "$PROJECT/tools/udev/${RULES##*/}" $RULES
	defer rm $RULES
	/usr/lib/systemd/systemd-udevd 3>&- &
	defer stop_process $!
	within 60 udevadm control --ping
	driver_load
	udevadm settle
	stop_process $!
}

# The long link leaves the CPU idle when the command arrives, as a target without an initiator is.
stays_on_its_cpu() {
	local cpu
	load_under_udev
	same "$(<$WORKQUEUE/nice)" -20
	export_disk ramdisk 1
	log_in
	adapter_parameter latency_ns 500000
	echo p:srpt_affinity/submit target_submit_prep >>$TRACING/kprobe_events
	defer eval "echo -:srpt_affinity/submit >>$TRACING/kprobe_events"
	override $TRACING/events/srpt_affinity/enable 1
	for cpu in 0 1 2 3; do
		: >$TRACING/trace
		taskset -c $cpu dd if="$DISK" of=/dev/null bs=4k count=200 iflag=direct
		(($(grep -c "\[00$cpu\].* submit: " $TRACING/trace) > 180))
	done
}

need_own_guest
need_tools udevadm
(($(nproc) >= 4)) || skip "needs four CPUs"
link_up ib
check "a command stays on the CPU that received it" stays_on_its_cpu
