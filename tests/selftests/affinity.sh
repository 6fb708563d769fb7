#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# With the udev rule, a command is submitted on the CPU that received it, and at a high priority
# unless all adapters are soft:
#   scripts/vm --kernel stock --warp --cpus 4 --memory 1024 tests/selftests/affinity.sh

# shellcheck source=tests/selftests/lib.sh
. "$(dirname "$0")/lib.sh"
# shellcheck source=tests/selftests/lib/tools.sh
. "$HERE/lib/tools.sh"

TRACING=/sys/kernel/tracing
WORKQUEUE=/sys/devices/virtual/workqueue/srpt_commands
RULES=/usr/local/lib/udev/rules.d/60-srpt-rs.rules

# under_udev COMMAND...
under_udev() {
	install -D -m 644 "$PROJECT/tools/udev/${RULES##*/}" $RULES
	defer rm -f $RULES
	/usr/lib/systemd/systemd-udevd 3>&- &
	defer stop_process $!
	within 60 udevadm control --ping
	"$@"
	udevadm settle
	stop_process $!
}

# The long link leaves the CPU idle when the command arrives, as a target without an initiator is.
stays_on_its_cpu() {
	local cpu
	under_udev driver_load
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

soft_then_hardware() {
	link_up rxe
	under_udev driver_load
	same "$(<$WORKQUEUE/nice)" 0
	under_udev link_up siw 1
	same "$(<$WORKQUEUE/nice)" 0
	defer rmmod softib
	under_udev modprobe softib
	same "$(<$WORKQUEUE/nice)" -20
}

need_own_guest
need_tools udevadm
(($(nproc) >= 4)) || skip "needs four CPUs"
check "the priority rises only when a hardware adapter comes" soft_then_hardware
link_up ib
check "a command stays on the CPU that received it" stays_on_its_cpu
