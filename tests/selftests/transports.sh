#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Verified I/O on iWARP, and on devices with tighter limits than the soft ones have.

# shellcheck source=tests/selftests/lib.sh
. "$(dirname "$0")/lib.sh"
# shellcheck source=tests/selftests/lib/workloads.sh
. "$HERE/lib/workloads.sh"

# iwarp BACKSTORE IMMEDIATE-DATA CHANNELS FETCHES-TABLES [LOGIN-OPTION...]
iwarp() {
	shared_link siw
	initiator_parameter use_imm_data "$2"
	export_disk "$1"
	log_in "${LARGE[@]}" "ch_count=$3" "${@:5}"
	small_io
	deep_io
	large_io
	# Each CPU sends through a channel of its own.
	verified_io --numjobs="$3" --size=128k --offset_increment=1M --cpus_allowed=0-$(($3 - 1)) \
		--cpus_allowed_policy=split
	channels_are "$3"
	lacks "$(channels)" ' written_bytes=0 '
	same "$(counter immediate_offset)" "$([ "$2" = Y ] && echo $((68 * $3)) || echo 0)"
	[ "$4" = N ] || (($(counter tables) >= 2))
	no_recovery
}

# siw puts any list in one region, so ib_srp needs a table only if it registers nothing.
iwarp_tables() {
	need_own_guest
	unload ib_srp
	modprobe ib_srp never_register=Y
	defer rmmod ib_srp
	iwarp ramdisk Y 1 Y cmd_sg_entries=1 allow_ext_sg=1
}

iwarp_ipv6() {
	shared_link siw
	export_disk
	put "$GROUP/attrib/srp_sq_size" 4
	put "$GROUP/attrib/use_srq" 1
	log_in "src=[$INITIATOR_IP6]" "dest=[$TARGET_IP6]:$CM_PORT" ch_count=2
	same "$(counter srq)" 0
	deep_io
	no_recovery
}

# Moves data that has to be cut into more work requests than the send queue holds.
squeeze() {
	export_disk
	log_in "${LARGE[@]}"
	large_io
	verified_io --bsrange=4k-64k --size=512k
	(($(counter queue_waits) > 0))
	no_recovery
}

# softib reports whatever exceeds a limit that it has stated.
small_adapter() {
	infiniband_up "$@"
	squeeze
}

# limited TYPE PARAMETER=VALUE...: the soft devices would take more, so verbs_watch has to tell.
limited() {
	local setting figure
	[ -e "$PARAMETERS/test_max_sge" ] || skip "needs a kernel with CONFIG_FAULT_INJECTION"
	need_own_guest
	shared_link "$1"
	for setting in "${@:2}"; do
		defer put "$PARAMETERS/${setting%=*}" 0
		put "$PARAMETERS/${setting%=*}" "${setting#*=}"
	done
	for figure in "$WATCH"/*; do put "$figure" 0; done
	squeeze
	for setting in "${@:2}"; do
		case ${setting%=*} in
		test_max_sge) figure=$(<"$WATCH/sges") ;;
		test_max_sge_len) figure=$(<"$WATCH/sge_bytes") ;;
		test_max_reads) figure=$(<"$WATCH/reads") ;;
		test_max_qp_wr) figure=$(counter sq_size) ;;
		esac
		same "${setting%=*}=$figure" "$setting"
	done
}

driver_load srpt_service_guid=0x0002c90300000001
check "iWARP: block, with immediate data" iwarp block Y 1 N
check "iWARP: fileio, without immediate data, on two channels" iwarp fileio N 2 N
check "iWARP: ramdisk, with fetched tables" iwarp_tables
check "iWARP: IPv6, the smallest send queue, and use_srq" iwarp_ipv6
check "InfiniBand: 8 MiB with two short SGEs, and one in a read" \
	small_adapter max_send_sge=2 max_sge_rd=1 max_segment=4096
check "InfiniBand: 8 MiB with one outstanding read, and short queues" \
	small_adapter max_rd_atom=1 max_qp_wr=131 max_send_sge=3 max_segment=4096
tags=fault-injection check "seeming small: 8 MiB with one SGE" \
	limited rxe test_max_sge=1 test_max_sge_len=4096
tags=fault-injection check "seeming small: 8 MiB with two SGEs" \
	limited rxe test_max_sge=2 test_max_sge_len=4096
tags=fault-injection check "seeming small: 8 MiB with a short send queue" \
	limited rxe test_max_qp_wr=8
tags=fault-injection check "seeming small: 8 MiB with one outstanding read" \
	limited rxe test_max_reads=1 test_max_qp_wr=64 test_max_sge_len=4096
tags=fault-injection check "seeming small: iWARP with all of those" \
	limited siw test_max_sge=1 test_max_sge_len=16384 test_max_qp_wr=8 test_max_reads=1
