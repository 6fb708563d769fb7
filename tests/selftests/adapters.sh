#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# The limits and the failures of real adapters, as softib imitates them. It reports whatever exceeds
# a limit that it has stated.

# shellcheck source=tests/selftests/lib.sh
. "$(dirname "$0")/lib.sh"
# shellcheck source=tests/selftests/lib/workloads.sh
. "$HERE/lib/workloads.sh"
# shellcheck source=tests/selftests/lib/injectors.sh
. "$HERE/lib/injectors.sh"

ADAPTER=$SOFTIB/softib0
# Short IUs keep the shared queues small.
OPTIONS=(max_sect=2048 sg_tablesize=256 queue_size=34 max_it_iu_size=996)

has_confirmed() { (($(<"$ADAPTER/empty_writes") > $1)); }

# Writes 1 MiB in one command, and reads it back.
large_round_trip() {
	head -c 1M /dev/urandom >"$WORK/large"
	dd if="$WORK/large" of="$DISK" bs=1M oflag=direct
	dd if="$DISK" bs=1M count=1 iflag=direct | cmp - "$WORK/large"
}

# make_works SHARED-BUFFERS PARAMETER=VALUE...: with use_srq, the queue has to be this large.
make_works() {
	local empty_writes
	infiniband_up "${@:2}"
	export_disk ramdisk 2
	put "$GROUP/attrib/srp_sq_size" 65535
	put "$GROUP/attrib/use_srq" 1
	if (($1 == 0)); then
		logged 'use_srq has no effect on softib0, because the device allows no shared receive queue'
	elif (($1 < 32768)); then
		logged "srpt_srq_size is cut to $1 on softib0, because the device allows no more"
	fi
	log_in "${OPTIONS[@]}"
	same "$(counter srq) $(<"$ADAPTER/last_srq_size")" "$(($1 > 0)) $1"
	large_round_trip
	empty_writes=$(<"$ADAPTER/empty_writes")
	round_trip
	within 30 has_confirmed "$empty_writes"
	same "$(kernel_log | grep -c 'is cut\|has no effect')" $(($1 < 32768))
	no_recovery
}

short_queues() {
	infiniband_up max_qp_wr=35 max_cqe=1280 max_msg_sz=12288
	logged 'softib0: channels get 32 credits'
	export_disk ramdisk 2
	logged 'srp_sq_size is cut to 35 on softib0'
	log_in "${OPTIONS[@]}"
	same "$(counter credits) $(counter sq_size)" "32 35"
	large_round_trip
	same "$(<"$ADAPTER/longest_read")" 12288
	deep_io
	no_recovery
}

# mlx5 is slower at a read of more than three SGEs. Here each SGE covers 64 KiB.
quick_reads() {
	infiniband_up max_sgl_rd=3 max_segment=65536
	small_disk
	large_round_trip
	same "$(<"$ADAPTER/most_read_sges") $(<"$ADAPTER/slow_reads")" "3 0"
}

# The first half of the buffer is in two long runs. Every page after those is allocated by itself.
stray_pages() {
	infiniband_up max_sge_rd=4
	small_disk
	find_driver_text
	use_injector fail_page_alloc
	override "$ALLOCATOR/interval" 1
	override "$ALLOCATOR/min-order" 1
	override "$ALLOCATOR/space" 150
	override "$ALLOCATOR/times" 1000
	large_round_trip
	(($(<"$ALLOCATOR/times") < 1000))
	(($(<"$ADAPTER/longest_read") >= 512 << 10))
}

useless_queues() {
	adapters_up max_qp_wr=4
	logged 'softib0 is not used: its queues are too short'
}

small_disk() {
	export_disk ramdisk 2
	put "$GROUP/attrib/use_srq" "${1:-0}"
	log_in "${OPTIONS[@]}"
	fail_for_good
}

# read_length SRP_MAX_RDMA_SIZE -gt|-eq MAXIMUM-BURST-SIZE: compares the longest read with the first.
read_length() {
	export_disk ramdisk 2
	put "$GROUP/attrib/srp_max_rdma_size" "$1"
	log_in "${OPTIONS[@]}"
	put "$ADAPTER/longest_read" 0
	large_round_trip
	test "$(<"$ADAPTER/longest_read")" "$2" "$1"
	matches "$(sg_modes --dbd --page=2 --raw "$SG" | od -An -tu2 --endian=big -j 18 -N 2)" "^ *$3$"
}

# The driver would give a device that reports the event 5 seconds.
no_last_wqe_event() {
	local start
	adapter_parameter last_wqe_event N
	small_disk 1
	same "$(counter srq)" 1
	start=$(now)
	put "$GROUP/close_channel" "$(channel_id)"
	(($(now) - start < 4000))
}

# breaks_down WORD CAUSE [USE-SRQ]: the channel has to end, and a new one to work.
breaks_down() {
	small_disk "${3:-0}"
	put "$ADAPTER/breakdown" "$1"
	within 15 channels_are 0
	logged "closed: $2"
	log_out
	log_in "${OPTIONS[@]}"
	round_trip
}

destroyed_late() {
	local resources
	resources=$(rdma resource show qp link softib0/1)
	small_disk
	adapter_parameter destroy_qp_fails 2
	put "$GROUP/close_channel" "$(channel_id)"
	is_spent /sys/module/softib/parameters/destroy_qp_fails
	same "$(rdma resource show qp link softib0/1)" "$resources"
}

holds_at_most() { (($(counter buffer_bytes) <= $1)); }

read_once_more() {
	dd if="$DISK" of=/dev/null bs=256k count=1 iflag=direct status=none
	holds_at_most $((3 << 19))
}

# The last reads may not have been signalled yet, so their buffers can still be out.
pool_follows_the_load() {
	local n readers=()
	export_disk delayed 1
	log_in "${OPTIONS[@]}"
	backend_suspend
	for n in {1..12}; do
		dd if="$DISK" of=/dev/null bs=256k count=1 iflag=direct status=none &
		readers[n]=$!
	done
	within 30 eval "! holds_at_most $((11 << 18))"
	backend_resume
	wait "${readers[@]}"
	within 20 read_once_more
}

# Soft RoCE has room for 32767 completions.
cut_on_roce() {
	link_up
	small_disk 1
	logged 'srpt_srq_size is cut to [0-9]+ on srptest0, because the device allows no more'
	same "$(counter srq)" 1
	round_trip
}

need_tools sg_modes
driver_load srpt_service_guid=0x0002c90300000001 srpt_srq_size=32768 srp_max_req_size=996
check "a shared receive queue of 32768 on soft RoCE" cut_on_roce
while read -r make shared parameters; do
	# shellcheck disable=SC2086
	tags=$make check "the limits of $make" make_works "$shared" $parameters
done <<'MAKES'
mlx4     16382  max_qp_wr=16351 max_srq_wr=16383 max_send_sge=32 max_sge_rd=30
irdma    0      make=irdma max_qp_wr=895 max_cqe=1048574 max_send_sge=3 max_sge_rd=1
bnxt_re  8190   make=bnxt_re max_qp_wr=4351 max_cqe=1048575 max_srq_wr=8191 max_send_sge=6 max_sge_rd=6
qedr     32510  max_qp_wr=32767 max_cqe=32766 max_send_sge=4 max_sge_rd=4 last_wqe_event=N
ionic    0      max_cqe=65435 max_srq_wr=0 max_send_sge=8 max_sge_rd=8 max_segment=65536
MAKES
check "short queues and messages mean fewer credits and shorter reads" short_queues
tags=long-runs check "a read has no more SGEs than the adapter is quick with" quick_reads
tags='long-runs fault-injection' check "stray pages do not cut the long runs of a buffer" stray_pages
check "an adapter whose queues are too short is passed over" useless_queues
infiniband_up max_srq_wr=65536
# This comes first, because the driver remembers that an adapter has reported the event.
check "an adapter without the last-WQE event does not delay teardown" no_last_wqe_event
check "by default, a read is longer than srp_max_rdma_size" read_length 65536 -gt 0
check "any other srp_max_rdma_size is a limit" read_length 66048 -eq 129
check "after a burst, the buffers that are held follow the load" pool_follows_the_load
check "a completion queue fails" breaks_down completion-queue 'RDMA failed: CQ error'
check "a device fails" breaks_down device 'RDMA failed: device fatal error'
check "a shared receive queue fails" breaks_down shared-queue "the target's RDMA resources failed" 1
check "a queue pair is destroyed at the third attempt" destroyed_late
