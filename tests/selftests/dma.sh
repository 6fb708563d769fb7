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
	same "$(<$used)" "$before"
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
scripted_stores
scripted_export
relay "$DMA" ib-cm '5.4.*' '6.8/bidirectional-*' '6.9/*' '7.*' 'immediate*' 6.7/abort-racing \
	hostile/limit-transfer hostile/remove-acl-regardless
[ "$DMA" = iommu ] || check "bounce: a closed channel leaves nothing mapped" nothing_stays_mapped
