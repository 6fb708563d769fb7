#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# An adapter cannot destroy a queue pair, so the driver has to leak what that can reach. Neither
# module can be unloaded afterwards. This is most telling in a guest from "scripts/vm --dma iommu".

# shellcheck source=tests/selftests/lib.sh
. "$(dirname "$0")/lib.sh"
# shellcheck source=tests/selftests/lib/workloads.sh
. "$HERE/lib/workloads.sh"

never_destroyed() {
	local references
	references=$(</sys/module/srpt_rs/refcnt)
	export_disk ramdisk 1
	log_in
	fail_for_good
	round_trip
	adapter_parameter destroy_qp_fails 1000
	put "$GROUP/close_channel" "$(channel_id)"
	logged 'an adapter failed to destroy a queue pair'
	put "$SOFTIB/softib0/breakdown" haunting
	put /sys/module/softib/parameters/destroy_qp_fails 0
	log_out
	log_in
	round_trip
	echo $((references + 1)) >"$WORK/references"
}

stays_loaded() { same "$(</sys/module/srpt_rs/refcnt)" "$(<"$WORK/references")"; }

need_own_guest
# With the modules loaded beforehand, nothing below tries to unload them.
modprobe -a softib "$DRIVER" ib_umad
manager_start 1
subnet_select 1
driver_load
check "a queue pair that cannot be destroyed keeps its memory" never_destroyed
[ ! -f "$WORK/references" ] || check "the module stays loaded for that queue pair" stays_loaded
