#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Prints the memory that the target holds for an idle channel from ib_srp, with the queue pair.
# That is what comes back when the target closes the channel, because ib_srp keeps its own end.

# shellcheck source=tests/selftests/lib.sh
. "$(dirname "$0")/../selftests/lib.sh"
# shellcheck source=tests/selftests/lib/workloads.sh
. "$HERE/lib/workloads.sh"

COUNT=20

footprint() {
	local n before kib
	backstore ramdisk 1
	group_create
	lun_add
	acl_add "$INITIATOR_IP"
	for ((n = 1; n <= COUNT; n++)); do
		log_in "initiator_ext=$n"
		fail_for_good
	done
	within 60 holds_no_buffers
	before=$(free_kib)
	put "$GROUP/enable" 0
	channels_are 0
	kib=$((($(free_kib) - before) / COUNT))
	# Its receive buffers alone have this much.
	((kib >= 128 * 8))
	note "$kib KiB for each channel"
}

link_up
driver_load
check "the memory of a channel is measured" footprint
