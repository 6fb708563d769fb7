#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Usage: DMA=iommu|bounce dma.sh, in a guest from "scripts/vm --dma" with the same mode.
# Every way in which data moves, where memory that is not mapped or not synced cannot go unnoticed.

# shellcheck source=tests/selftests/lib.sh
. "$(dirname "$0")/lib.sh"
# shellcheck source=tests/selftests/lib/misuse.sh
. "$HERE/lib/misuse.sh"
# shellcheck source=tests/selftests/lib/scripted.sh
. "$HERE/lib/scripted.sh"
# shellcheck source=tests/selftests/lib/workloads.sh
. "$HERE/lib/workloads.sh"

# The type "DMA" is the strict one: a mapping is gone when the call that unmaps it returns.
iommu_is_strict() { same "$(</sys/class/infiniband/softib0/device/iommu_group/type)" DMA; }

# from_ib_srp IMMEDIATE-DATA SHARED-RECEIVE-QUEUE
from_ib_srp() {
	initiator_parameter use_imm_data "$1"
	export_disk
	put "$GROUP/attrib/use_srq" "$2"
	log_in "${LARGE[@]}"
	same "$(counter srq)" "$2"
	small_io
	deep_io
	# The SCSI layer keeps a command within the 256 KiB that one bounce buffer can have.
	if [ "$DMA" = iommu ]; then large_io; else verified_io --bs=256k --size=2M; fi
	no_recovery
}

# The initiator's pages stay pinned, so whatever is left in use is the target's.
nothing_stays_mapped() {
	local before used=/sys/kernel/debug/swiotlb/io_tlb_used
	within 30 channels_are 0
	before=$(<$used)
	scripted_passes ib-cm 5.4.2.5/figure-6 6.7/abort-racing
	within 30 channels_are 0
	# The port's management datagrams come and go meanwhile.
	within 30 eval "((\$(<$used) <= $before))"
}

# Prints the syncs of the target's data buffers, which alone are mapped both ways, during COMMAND.
data_syncs() {
	local trace=/sys/kernel/tracing/instances/srpt_syncs function event
	function=$(realpath /sys/class/infiniband/softib0/device)
	make_directory $trace
	for event in "$trace"/events/dma/dma_sync_*; do
		put "$event/filter" "device == \"${function##*/}\" && dir == 0"
		put "$event/enable" 1
	done
	"$@" >&2
	grep -v '^#' $trace/trace
	remove $trace
}

# A buffer of 256 KiB serves 132 KiB. A write syncs that before and after its RDMA read, and a read
# before its RDMA write. The delay has the read complete in another context than the worker.
syncs_follow_the_data() {
	local syncs
	export_disk delayed 1
	backend_table delay "$DM_BASE" 0 1
	log_in
	head -c 132k /dev/urandom >"$WORK/data"
	syncs=$(data_syncs eval "sg_dd if=$WORK/data of=$SG bs=512 bpt=264 &&
		sg_dd if=$WORK/data of=$SG bs=512 bpt=264 &&
		sg_dd if=$SG bs=512 bpt=264 count=264 of=$WORK/back")
	cmp "$WORK/data" "$WORK/back"
	lacks "$syncs" dma_sync_sg
	# The first of the flags says that interrupts are off, and the third that this is one.
	lacks "$syncs" '\] ([dD]....|..[hHs]..) '
	same "$(awk -F size= '$2 >= 4096 { sum += $2 } END { print sum / 1024 }' <<<"$syncs")" $((5 * 132))
}

# The initiator's own commands take half of the bounce buffers, so it is the other device here.
deep_burst() {
	local mib peak=/sys/kernel/debug/swiotlb/io_tlb_used_hiwater
	same "$(</sys/kernel/debug/swiotlb/io_tlb_nslabs)" $(((64 << 20) / 2048))
	export_disk delayed 32
	backend_table delay "$DM_BASE" 0 2000
	log_in queue_size=128 max_cmd_per_lun=126 sg_tablesize=64
	put $peak 0
	verified_io --rw=write --bs=256k --size=31M --iodepth=124 --verify=pattern --verify_pattern=%o
	mib=$(($(<$peak) / 512))
	note "at most $mib MiB of bounce buffers were in use"
	# The initiator has 31 MiB mapped, and the target 16 and its receive buffers.
	((mib > 31 && mib < 56))
	not_logged 'swiotlb buffer is full'
	no_recovery
}

[[ ${DMA:-} =~ ^(iommu|bounce)$ ]] || skip "DMA must name the guest's mode, iommu or bounce"
link_up ib
check "$DMA: a write that is mapped and synced arrives" misuse_leaves none 'the data arrived'
if [ "$DMA" = iommu ]; then
	check "iommu: it is in strict mode" iommu_is_strict
	check "iommu: an early unmap is reported" is_reported early-unmap 'DMA at .* is not mapped'
else
	for misuse in no-sync-for-device no-sync-for-cpu early-unmap; do
		check "bounce: $misuse spoils the data" misuse_leaves $misuse 'the data did not arrive'
	done
fi

scripted_driver_load
check "$DMA: ib_srp, with immediate data" from_ib_srp Y 0
check "$DMA: ib_srp, without immediate data" from_ib_srp N 0
check "$DMA: ib_srp, with a shared receive queue" from_ib_srp Y 1
if [ "$DMA" = bounce ]; then
	check "bounce: only the data is synced, and not with interrupts off" syncs_follow_the_data
	check "bounce: a deep burst leaves buffers for other devices" deep_burst
fi
scripted_stores
scripted_export
relay "$DMA" ib-cm '5.4.*' '6.8/bidirectional-*' '6.9/*' '7.*' 'immediate*' 6.7/abort-racing \
	hostile/limit-transfer hostile/remove-acl-regardless
[ "$DMA" = iommu ] || check "bounce: a closed channel leaves nothing mapped" nothing_stays_mapped
