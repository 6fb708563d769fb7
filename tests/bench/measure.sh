#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Usage: tests/bench/measure.sh FILE CLOCK PART...
# Measures ib_srpt and srpt_rs in turn, and appends a line of JSON to FILE for each figure.
# CLOCK only labels the figures. The parts are speed, share, mixed, events, interrupts_off, locks,
# memory, channels, thousand, segments, slow_disk, ext4_file and cached_file.
# Neither target may be loaded. For a real RoCE or iWARP adapter in place of soft RoCE, set
# ADAPTER to its name and ADAPTER_IP to an IPv4 address on its first port.
# DELAY_US selects the InfiniBand test adapter, with this delay each way and no copying of payload.
# ROUNDS (default 3) and RUNTIME (default 500ms) apply to each timed run.
# WORKLOADS lists DIRECTION:SIZE:DEPTH. For speed, DRIVERS may also have nvmet and loopback, and
# for the last three parts ib_srpt_aio.

[ $# -ge 3 ] || { sed -n '3,/^$/s/^# \{0,1\}//p' "$0" >&2 && exit 2; }
results=$1 clock=$2 bench=$(dirname "$0")
shift 2
# shellcheck source=tests/selftests/lib.sh
. "$bench/../selftests/lib.sh"
# shellcheck source=tests/bench/targets.sh
. "$bench/targets.sh"
# shellcheck source=tests/bench/speed.sh
. "$bench/speed.sh"
# shellcheck source=tests/bench/traces.sh
. "$bench/traces.sh"
# shellcheck source=tests/bench/growth.sh
. "$bench/growth.sh"
# shellcheck source=tests/bench/backstores.sh
. "$bench/backstores.sh"

WORKLOADS=${WORKLOADS:-"read:4k:1 write:4k:1 read:4k:32 write:4k:32 read:128k:8 write:128k:8"}
DRIVERS=${DRIVERS:-ib_srpt srpt_rs} RUNTIME=${RUNTIME:-500ms}
WORKLOADS=${WORKLOADS//,/ } DRIVERS=${DRIVERS//,/ }

# record WORK FIGURE VALUE
record() {
	[[ $3 =~ ^[0-9.]+$ ]] || fail "$2 of $1 is no number: $3"
	printf '{"clock": "%s", "fabric": "%s", "driver": "%s", "work": "%s", "figure": "%s", "value": %s}\n' \
		"$clock" "$fabric" "${LABEL:-$DRIVER}" "$@" >>"$results"
}

quotient() { awk "BEGIN { printf \"%.4f\", ($1) / ($2) }"; }
nanoseconds() { echo "${EPOCHREALTIME/./}000"; }

need_tools fio jq
if [ -n "${ADAPTER:-}" ]; then
	fabric=adapter RDMA_DEV=$ADAPTER TARGET_IP=${ADAPTER_IP:?} INITIATOR_IP=$ADAPTER_IP
	read_port_names
elif [ -n "${DELAY_US:-}" ]; then
	fabric="InfiniBand, $DELAY_US us"
	infiniband_up "latency_ns=$((DELAY_US * 1000))"
	adapter_parameter payload N
	# Each interrupt of this adapter is a timer, which costs as much as a tenth of an I/O.
	adapter_parameter moderation_ns $((DELAY_US < 100 ? DELAY_US * 1000 : 100000))
	WHOLE+=,max_sect=2048
else
	fabric="soft RoCE"
	UNWATCHED=1 link_up
fi
for part; do
	rounds=1
	[[ ! $part =~ ^(speed|slow_disk|ext4_file|cached_file)$ ]] || rounds=${ROUNDS:-3}
	for ((round = 1; round <= rounds; round++)); do
		for driver in $DRIVERS; do
			check "$part $driver on $fabric, round $round" "$part" "$driver"
		done
	done
done
