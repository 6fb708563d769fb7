# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# shellcheck disable=SC2153,SC2154 # measure.sh and the files that it sources share variables.
# The time that an I/O takes, and whose time that is.

# I/Os are submitted and reaped in batches, or one CPU would keep the queue nearly empty. Latency
# includes the submission, since on one CPU a whole I/O can happen during that.
FIO=(fio --direct=1 --ioengine=libaio --thread --norandommap --time_based --output-format=json
	--iodepth_batch_submit=0 --iodepth_batch_complete_max=128 --lat_percentiles=1)
HALTED=/sys/module/halt_watch/parameters/halted_ns

# run_fio WORKLOAD FILES OPTION...: sets ios, iops, median and tail, from the first job.
run_fio() {
	local direction size depth figures
	IFS=: read -r direction size depth <<<"$1"
	figures=$("${FIO[@]}" --filename="$2" --name=bench --rw="rand$direction" --bs="$size" \
		--iodepth="$depth" "${@:3}" | jq -r ".jobs[0].$direction |
		[.total_ios, .iops, .lat_ns.percentile[\"50.000000\", \"99.000000\"]] | @tsv")
	# shellcheck disable=SC2034
	read -r ios iops median tail <<<"$figures"
}

switches() { sed -n 's/^ctxt //p' /proc/stat; }

# Sets reading to DISK's I/Os, their milliseconds, the time in microseconds, and the halted time.
take_reading() {
	local fields
	read -ra fields <"/sys/block/${DISK##*/}/stat"
	reading=($((fields[0] + fields[4])) "${fields[10]}" "${EPOCHREALTIME/./}" 0)
	[ ! -f $HALTED ] || read -r 'reading[3]' <$HALTED
}

has_done() { take_reading && ((reading[0] >= $1)); }

# under_load WORKLOAD COMMAND...: runs COMMAND once fio has started and the pools have grown. LOAD has
# more options for fio.
under_load() {
	local direction size depth pid options
	read -ra options <<<"${LOAD:-}"
	IFS=: read -r direction size depth <<<"$1"
	take_reading
	"${FIO[@]}" --filename="$DISK" --name=bench --rw="rand$direction" --bs="$size" \
		--iodepth="$depth" --runtime=1h "${options[@]}" >/dev/null 2>&1 &
	pid=$!
	defer stop_process $pid
	within 60 has_done $((reading[0] + 200))
	"${@:2}"
	stop_process $pid
}

runtime_seconds() {
	local time=$RUNTIME
	if [[ $time == *ms ]]; then quotient "${time%ms}" 1000; else echo "${time%s}"; fi
}

# The start and the end of fio would count as busy, so this looks only at the time between.
busy_time() {
	local first seconds depth
	seconds=$(runtime_seconds)
	take_reading
	first=("${reading[@]}")
	sleep "$seconds"
	take_reading
	set -- "$1" $((reading[0] - first[0])) $((reading[2] - first[2]))
	record "$1" busy_ns "$(quotient "1000 * $3 - $((reading[3] - first[3]))" "$2")"
	depth=$(quotient "1000 * $((reading[1] - first[1]))" "$3")
	record "$1" depth "$depth"
	((${depth%.*} >= ${1##*:} / 3)) || fail "the queue does not fill: its depth is $depth"
}

speed() {
	local work before
	attach "$1"
	# Only where a link leaves the CPU idle does the busy time differ from the time.
	if ((${DELAY_US:-0} > 1 && $(nproc) == 1)); then need_module halt_watch; fi
	for work in $WORKLOADS; do
		before=$(switches)
		run_fio "$work" "$DISK" --runtime="$RUNTIME"
		record "$work" switches "$(quotient "$(switches) - $before" "$ios")"
		record "$work" ns "$(quotient 1e9 "$iops")"
		record "$work" median_ns "$median"
		record "$work" p99_ns "$tail"
		[ ! -f $HALTED ] || under_load "$work" busy_time "$work"
	done
}

# A sample is the target's if the innermost of these modules on its stack is, or if it is in a kernel
# worker and in none of them. The test adapter and the IB core count for whoever called them.
# The addresses are compared as text, since looking symbols up takes perf many seconds.
target_percent() {
	perf script -i "$WORK/perf" -F comm,ip | awk -v RS= -v modules="$1" -f "$bench/share.awk"
}

share() {
	local work modules
	need_tools perf
	attach "$1"
	modules=$(grep -E ' [tT] .*\[(ib_srpt?|srpt_rs|target_core.*|null_blk|scsi_mod|sd_mod|softib|ib_core)\]$' \
		/proc/kallsyms | sort | awk '!($4 in first) { first[$4] = $1 } { last[$4] = $1 }
		END { for (m in first) printf "%s x%s x%s ", substr(m, 2, length(m) - 2), first[m], last[m] }')
	for work in $WORKLOADS; do
		under_load "$work" chrt -f 1 perf record -q -a -g -e cpu-clock -c 199999 --no-buildid \
			--no-bpf-event -o "$WORK/perf" sleep 0.4
		record "$work" target_percent "$(target_percent "$modules")"
	done
}

# Small reads beside a stream of large ones, on one channel.
mixed() {
	attach "$1"
	run_fio read:4k:1 "$DISK" --runtime="$RUNTIME" --ramp_time=100ms \
		--name=stream --rw=read --bs=1m --iodepth=4 --runtime="$RUNTIME" --ramp_time=100ms
	record read:4k-beside-1m median_ns "$median"
	record read:4k-beside-1m p99_ns "$tail"
}
