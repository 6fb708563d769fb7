#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Verified I/O from ib_srp over soft RoCE or, with LINK=ib, over InfiniBand.

# shellcheck source=tests/selftests/lib.sh
. "$(dirname "$0")/lib.sh"
# shellcheck source=tests/selftests/lib/workloads.sh
. "$HERE/lib/workloads.sh"

backstore_case() {
	export_disk "$1"
	log_in "${LARGE[@]}"
	small_io
	deep_io
	large_io
	no_recovery
}

immediate_data() {
	initiator_parameter use_imm_data "$1"
	export_disk
	log_in
	same "$(counter immediate_offset)" "$2"
	verified_io --bsrange=512-9k --size=512k
	no_recovery
}

several_channels() {
	export_disk
	log_in ch_count=2
	channels_are 2
	# Each job has a CPU, and so a channel, of its own.
	verified_io --numjobs=2 --size=256k --offset_increment=1M --cpus_allowed=0-1 \
		--cpus_allowed_policy=split
	lacks "$(channels)" ' written_bytes=0 '
	no_recovery
}

ipv6() {
	export_disk
	log_in "src=[$INITIATOR_IP6]" "dest=[$TARGET_IP6]:$CM_PORT"
	matches "$(channels)" "peer=$INITIATOR_IP6 "
	small_io
	no_recovery
}

smallest_send_queue() {
	export_disk
	put "$GROUP/attrib/srp_sq_size" 4
	log_in "${LARGE[@]}"
	same "$(counter sq_size)" 4
	deep_io
	verified_io --bs=1M --size=2M --iodepth=2
	(($(counter queue_waits) > 0))
	no_recovery
}

shared_receive_queue() {
	export_disk
	put "$GROUP/attrib/use_srq" 1
	log_in ch_count=2
	same "$(counter srq) $(counter immediate_offset)" "2 136"
	verified_io --bsrange=512-16k --size=1M --iodepth=64
	no_recovery
}

# A memory region holds 2 MiB, so a larger request has more descriptors than the IU.
fetched_tables() {
	export_disk
	log_in "${LARGE[@]}" cmd_sg_entries=1 allow_ext_sg=1
	large_io
	(($(counter tables) >= 2))
	no_recovery
}

filesystem_survives_relogin() {
	local mount=$WORK/mount n
	need_tools mkfs.ext4
	export_disk block 16
	log_in
	mkfs.ext4 -q -O ^has_journal "$DISK"
	mkdir -p "$mount"
	mount "$DISK" "$mount"
	for n in 1 511 4097 300000; do head -c $n /dev/urandom >"$mount/$n"; done
	sha256sum "$mount"/[0-9]* >"$WORK/sums"
	umount "$mount"
	log_out
	log_in
	mount "$DISK" "$mount"
	defer umount "$mount"
	sha256sum -c "$WORK/sums"
}

# The tracepoint is in the receive handler, and the third flag of a trace line is the context.
receives_in_softirq() {
	local trace=/sys/kernel/tracing/instances/srpt_softirq flags
	export_disk
	log_in
	make_directory $trace
	put $trace/events/srpt_rs/srpt_command/enable 1
	dd if="$DISK" of=/dev/null bs=4k count=50 iflag=direct
	flags=$(grep -oP '\] \K\S+(?= .* srpt_command:)' $trace/trace)
	(($(wc -l <<<"$flags") >= 50))
	is_false grep -v '^..s' <<<"$flags"
}

memory_returns_when_idle() {
	export_disk
	log_in
	verified_io --bs=32k --iodepth=16 --size=512k
	(($(counter buffer_bytes) > 0))
	# This takes an empty RDMA write, which some adapters are particular about.
	within 60 holds_no_buffers
	channels_are 1
}

link_up "${LINK:-rxe}"
driver_load
for type in block fileio ramdisk; do
	tags=$type check "512 B to 8 MiB, depth 1 to 64, on $type" backstore_case $type
done
check "immediate data on" immediate_data Y 68
check "immediate data off" immediate_data N 0
check "several channels" several_channels
on_infiniband || check "IPv6" ipv6
check "the smallest send queue under a deep queue" smallest_send_queue
check "a shared receive queue, with immediate data" shared_receive_queue
check "indirect tables are fetched" fetched_tables
tags=filesystem check "ext4 survives logout and login" filesystem_survives_relogin
check "receive completions are handled in softirq context" receives_in_softirq
check "an idle channel gives its buffers back" memory_returns_when_idle
