#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Usage: tests/bench/measure.sh FILE CLOCK PART...
# Measures ib_srpt and srpt_rs in turn, and appends a line of JSON to FILE for each figure.
# CLOCK only labels the figures. The parts are speed, events, memory, channels and segments.
# Neither target may be loaded. For a real RoCE or iWARP adapter in place of soft RoCE, set
# ADAPTER to its name and ADAPTER_IP to an IPv4 address on its first port.
# DELAY_US selects the InfiniBand test adapter, with this delay each way and no copying of payload.
# ROUNDS (default 3) and RUNTIME (default 500ms) apply to each timed run.

[ $# -ge 3 ] || { sed -n '3,/^$/s/^# \{0,1\}//p' "$0" >&2 && exit 2; }
results=$1 clock=$2
shift 2
# shellcheck source=tests/selftests/lib.sh
. "$(dirname "$0")/../selftests/lib.sh"

TRACING=/sys/kernel/tracing
# With its default of 12, ib_srp would split a 128 KiB request.
WHOLE=cmd_sg_entries=255,sg_tablesize=255
WORKLOADS=${WORKLOADS:-"read:4k:1 write:4k:1 read:4k:32 write:4k:32 read:128k:8 write:128k:8"}

# record WORK FIGURE VALUE
record() {
	printf '{"clock": "%s", "driver": "%s", "work": "%s", "figure": "%s", "value": %s}\n' \
		"$clock" "$DRIVER" "$@" >>"$results"
}

quotient() { awk "BEGIN { printf \"%.4f\", ($1) / $2 }"; }
nanoseconds() { echo "${EPOCHREALTIME/./}000"; }
switches() { sed -n 's/^ctxt //p' /proc/stat; }

start_target() {
	DRIVER=$1 PARAMETERS=/sys/module/$1/parameters
	# ib_srpt ignores a device whose own GUID the IB CM refuses as a service ID.
	driver_load srpt_service_guid=0x0002c90300000001
	null_disk 1024 max_sectors=2048
	store_create iblock "udev_path=$BACKING"
	group_create
	lun_add
}

# connect N [OPTION...]: logs in as initiator number N.
connect() {
	acl_add "$(printf '0x%016x%s' "$1" "${INITIATOR_GUID//:/}")"
	log_in "initiator_ext=$(printf %x "$1")" "${@:2}"
	put "/sys/block/${DISK##*/}/queue/scheduler" none
}

# run_fio WORKLOAD FILES OPTION...: sets ios, iops, median and tail.
run_fio() {
	local direction size depth figures
	IFS=: read -r direction size depth <<<"$1"
	figures=$(fio --name=bench --filename="$2" --direct=1 --ioengine=libaio --thread \
		--rw="rand$direction" --bs="$size" --iodepth="$depth" --norandommap --time_based \
		--output-format=json "${@:3}" | jq -r ".jobs[0].$direction |
		[.total_ios, .iops, .clat_ns.percentile[\"50.000000\", \"99.000000\"]] | @tsv")
	read -r ios iops median tail <<<"$figures"
}

speed() {
	local work before
	start_target "$1"
	connect 1 $WHOLE
	for work in $WORKLOADS; do
		before=$(switches)
		run_fio "$work" "$DISK" --runtime="${RUNTIME:-500ms}"
		record "$work" switches "$(quotient "$(switches) - $before" "$ios")"
		record "$work" ns "$(quotient 1e9 "$iops")"
		record "$work" median_ns "$median"
		record "$work" p99_ns "$tail"
	done
}

# probe EVENT FUNCTION-REGEX: an event at each matching function, with its caller.
probe() {
	local address n=0
	while read -r address; do
		n=$((n + 1))
		echo "p:srpt_bench/$1$n 0x$address caller=\$stack0:symbol" >>$TRACING/kprobe_events
		defer eval "echo -:srpt_bench/$1$n >>$TRACING/kprobe_events"
	done < <(awk -v pattern="$2" '$2 ~ /[tT]/ && $3 ~ pattern && $3 !~ /^__pfx/ { print $1 }' /proc/kallsyms)
}

# What the target does for each I/O, in a run of its own since tracing is slow.
events() {
	local work event figure pattern trace=$TRACING/instances/srpt_bench
	start_target "$1"
	connect 1 $WHOLE
	probe post '^(rxe|siw|mlx._ib|irdma|bnxt_re|c4iw|qedr)_post_send(_nodrain)?$'
	# Rust functions take no probes, so srpt_rs has a tracepoint here.
	probe completion '^srpt_(send|rdma_read)_done$'
	probe pages '^(target_alloc_sgl|alloc_pages_exact_noprof)$'
	make_directory $trace
	put $trace/buffer_size_kb 32768
	for event in srpt_bench kmem/kmalloc kmem/kmem_cache_alloc workqueue/workqueue_queue_work; do
		put "$trace/events/$event/enable" 1
	done
	[ "$1" = ib_srpt ] || put $trace/events/srpt_rs/srpt_send_done/enable 1
	for work in $WORKLOADS; do
		# The first run lets the pools grow, and only the second is counted.
		put $trace/tracing_on 1
		run_fio "$work" "$DISK" --runtime=300ms
		: >$trace/trace
		run_fio "$work" "$DISK" --runtime=50ms
		put $trace/tracing_on 0
		cat $trace/trace >"$WORK/trace"
		while read -r figure pattern; do
			record "$work" "$figure" "$(quotient "$(grep -cE "$pattern" "$WORK/trace")" "$ios")"
		done <<-'PATTERNS'
			posts  post[0-9]+: .*caller=(srpt_|rdma_rw_)
			send_completions  (completion[0-9]+|srpt_send_done):
			allocations  pages[0-9]+: |call_site=(srpt_|rdma_rw_|target_|transport_|_R)
			hand_offs  workqueue=(ib-comp-wq|target_completion|srpt_commands)
			bottom_halves  workqueue=srpt_doorbell
		PATTERNS
	done
}

memory() {
	local n before
	start_target "$1"
	connect 1
	sleep 12
	before=$(free_kib)
	for n in {2..11}; do connect "$n"; done
	sleep 12
	record idle_channel kib "$(quotient "$before - $(free_kib)" 10)"
}

# come_and_go WORK: times one more initiator's login, with its scan for LUNs, and its removal.
come_and_go() {
	local started
	acl_add "$(printf '0x%016x%s' 0x1000 "${INITIATOR_GUID//:/}")"
	started=$(nanoseconds)
	try_login initiator_ext=1000
	record "$1" login_ns $(($(nanoseconds) - started))
	within 60 find_disk 0
	started=$(nanoseconds)
	acl_remove "$ACL"
	record "$1" teardown_ns $(($(nanoseconds) - started))
	log_out
}

channels() {
	local n disks=''
	start_target "$1"
	for n in {1..100}; do
		connect "$n"
		disks+=${disks:+:}$DISK
		[[ $n =~ ^10*$ ]] || continue
		run_fio read:4k:1 "$disks" --runtime=300ms --file_service_type=roundrobin
		record "channels:$n" ns "$(quotient 1e9 "$iops")"
		for _ in {1..5}; do come_and_go "channels:$n"; done
	done
}

# ib_srpt cannot fetch an indirect table.
segments() {
	local count
	[ "$1" = srpt_rs ] || return 0
	need_tools srp-initiator
	start_target "$1"
	acl_add
	for count in 40 400 4000; do
		record "segments:$count" ns "$(srp-initiator --address "$TARGET_IP" --port "$CM_PORT" \
			--target "$SERVICE_GUID$SERVICE_GUID" --initiator "$INITIATOR" \
			segments --segments $count --commands $((8000 / count)))"
	done
}

need_tools fio jq
if [ -n "${ADAPTER:-}" ]; then
	RDMA_DEV=$ADAPTER TARGET_IP=${ADAPTER_IP:?} INITIATOR_IP=$ADAPTER_IP
	read_port_names
elif [ -n "${DELAY_US:-}" ]; then
	infiniband_up "latency_ns=$((DELAY_US * 1000))"
	adapter_parameter payload N
	WHOLE+=,max_sect=2048
else
	UNWATCHED=1 link_up
fi
for part; do
	rounds=1
	[ "$part" != speed ] || rounds=${ROUNDS:-3}
	for ((round = 1; round <= rounds; round++)); do
		for driver in ${DRIVERS:-ib_srpt srpt_rs}; do
			check "$part $driver, round $round" "$part" "$driver"
		done
	done
done
