#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# A channel's memory, completion vector and worker are on its adapter's NUMA node:
#   scripts/vm --kernel stock --warp --numa --cpus 2 --memory 1024 tests/selftests/numa.sh

# shellcheck source=tests/selftests/lib.sh
. "$(dirname "$0")/lib.sh"

TRACING=/sys/kernel/tracing
WORKQUEUES=/sys/devices/virtual/workqueue

# probe p|r NAME FUNCTION [ARGUMENT]
probe() {
	echo "$1:srpt_numa/$2 ${*:3}" >>$TRACING/kprobe_events
	defer eval "echo -:srpt_numa/$2 >>$TRACING/kprobe_events"
}

# The nodes of the physical addresses that an event has recorded.
nodes_of() {
	local address page
	page=$(awk '/^Node / { node = $2 } node == "1," && /start_pfn:/ { print $2; exit }' /proc/zoneinfo)
	sed -n "s/.* $1: .* address=//p" $TRACING/trace | while read -r address; do
		echo node$((address / 4096 >= page))
	done | sort -u | xargs
}

# Huge pages take all long runs of a node's memory, and then a file gives short ones back. The kernel raises
# a fragmented node's watermark to about 70 MiB, so more than that has to be free.
fragment() {
	local pieces=$WORK/pieces
	make_directory "$pieces"
	mount -t tmpfs -o "mpol=bind:$1" none "$pieces"
	defer umount "$pieces"
	$FIO --name=fill --filename="$pieces/file" --size=256M --bs=1M --rw=write --fallocate=none \
		--buffer_pattern="0x$(printf %064d 1)" --output=/dev/null
	override "/sys/devices/system/node/node$1/hugepages/hugepages-2048kB/nr_hugepages" 9999
	$FIO --name=punch --filename="$pieces/file" --ioengine=falloc --bs=64k --rw=trim:64k --io_size=128M \
		--output=/dev/null
}

# on_node NODE SRQ [WORKERS-NODE]: each node has the one CPU of its own number.
# shellcheck disable=SC2016
on_node() {
	local functions n
	mapfile -t functions < <(grep -l 0x11e8 /sys/bus/pci/devices/*/device)
	put "${functions[0]%/device}/numa_node" "$1"
	link_up ib
	driver_load srpt_srq_size=64
	# The udev rule sets this. By default the kernel groups CPUs by the caches that it saw at boot, when
	# this guest had one CPU.
	put $WORKQUEUES/srpt_commands/affinity_scope cpu
	# The scheduler may lend a worker to another node at any time, unless it is told not to.
	override $WORKQUEUES/srpt_commands/affinity_strict 1
	[ $# = 2 ] || override $WORKQUEUES/cpumask $((1 << $3))
	export_disk ramdisk 8
	put "$GROUP/attrib/use_srq" "$2"
	acl_add "0x0000000000000002${INITIATOR_GUID//:/}"
	probe r messages srpt_rs_ib_dma_map_single 'address=$retval'
	probe p data srpt_rs_sg_dma_len 'address=+16($arg1)'
	probe p submit target_submit_prep
	: >$TRACING/trace
	put $TRACING/events/srpt_numa/enable 1
	defer put $TRACING/events/srpt_numa/enable 0
	# The initiator, and so the test adapter's interrupt, is on the other node.
	taskset -p $((2 - $1)) $BASHPID
	for n in 1 2; do
		log_in initiator_ext=$n max_sect=16384 sg_tablesize=2048 queue_size=8
		# A driver gives its first vectors to the CPUs of the device's node.
		same "$(<"$SOFTIB/softib0/last_vector")" 0
		${WORKLOAD:-round_trip}
	done
	same "$(nodes_of messages)" "node$1"
	same "$(nodes_of data)" "node$1"
	same "$(grep -oP '\[\K\d+(?=\].* submit: )' $TRACING/trace | sort -u)" "00${3:-$1}"
}

# This needs more long runs than the huge pages have left.
long_read() { sg_dd if="$SG" of=/dev/null bs=512 bpt=16384 count=16384; }

on_fragmented_node() {
	fragment 1
	WORKLOAD=long_read on_node 1 0
}

need_own_guest
[ -d /sys/devices/system/node/node1 ] || skip "needs two NUMA nodes"
check "an adapter on the first node" on_node 0 0
check "an adapter on the second node" on_node 1 0
check "a shared receive queue on the second node" on_node 1 1
check "the buffers stay with the adapter when the workers run on another node" on_node 1 0 0
tags=long check "the buffers stay on a node whose memory is fragmented" on_fragmented_node
