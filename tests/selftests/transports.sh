#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Verified I/O on iWARP, and on devices with tighter limits than the soft ones have.

# shellcheck source=tests/selftests/lib.sh
. "$(dirname "$0")/lib.sh"
# shellcheck source=tests/selftests/lib/workloads.sh
. "$HERE/lib/workloads.sh"

iwarp() {
	link_up siw
	initiator_parameter use_imm_data "$2"
	export_disk "$1"
	log_in "${LARGE[@]}" "${@:3}"
	small_io
	deep_io
	large_io
	no_recovery
}

iwarp_ipv6() {
	link_up siw
	export_disk
	put "$GROUP/attrib/srp_sq_size" 4
	put "$GROUP/attrib/use_srq" 1
	log_in "src=[$INITIATOR_IP6]" "dest=[$TARGET_IP6]:$CM_PORT" ch_count=2
	same "$(counter srq)" 0
	deep_io
	no_recovery
}

# limited TYPE PARAMETER=VALUE...
limited() {
	local setting
	[ -e "$PARAMETERS/test_max_sge" ] || skip "needs a kernel with CONFIG_FAULT_INJECTION"
	need_own_guest
	for setting in "${@:2}"; do
		defer put "$PARAMETERS/${setting%=*}" 0
		put "$PARAMETERS/${setting%=*}" "${setting#*=}"
	done
	link_up "$1"
	export_disk
	log_in "${LARGE[@]}"
	large_io
	verified_io --bsrange=4k-64k --size=512k
	# Each of these limits makes 8 MiB more work requests than the send queue holds.
	(($(counter queue_waits) > 0))
	no_recovery
}

driver_load srpt_service_guid=0x0002c90300000001
check "iWARP: block, with immediate data" iwarp block Y
check "iWARP: fileio, without immediate data, on two channels" iwarp fileio N ch_count=2
check "iWARP: ramdisk, with fetched tables" iwarp ramdisk Y cmd_sg_entries=1 allow_ext_sg=1
check "iWARP: IPv6, the smallest send queue, and use_srq" iwarp_ipv6
check "8 MiB with one SGE" limited rxe test_max_sge=1 test_max_sge_len=4096
check "8 MiB with two SGEs" limited rxe test_max_sge=2 test_max_sge_len=4096
check "8 MiB with a short send queue" limited rxe test_max_qp_wr=8
check "8 MiB with one outstanding read" limited rxe test_max_reads=1 test_max_qp_wr=64
check "iWARP: 8 MiB with all of those" \
	limited siw test_max_sge=1 test_max_sge_len=16384 test_max_qp_wr=8 test_max_reads=1
