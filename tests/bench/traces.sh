# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# shellcheck disable=SC2153,SC2154 # measure.sh and the files that it sources share variables.
# What a target does for each I/O, from tracepoints and kprobes.

TRACING=/sys/kernel/tracing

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
	attach "$1"
	probe post '^((rxe|siw|mlx._ib|irdma|bnxt_re|c4iw|qedr)_)?post_send(_nodrain)?$'
	# Rust functions take no probes, so srpt_rs has a tracepoint here.
	probe completion '^srpt_(send|rdma_read)_done$'
	probe pages '^(target_alloc_sgl|srpt_rs_alloc_pages_node)$'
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

# kprobe p|r NAME FUNCTION [ARGUMENT...]
kprobe() {
	echo "$1:srpt_bench/$2 ${*:3}" >>$TRACING/kprobe_events
	defer eval "echo -:srpt_bench/$2 >>$TRACING/kprobe_events"
}

trace_briefly() {
	local trace=$TRACING/instances/srpt_bench
	: >$trace/trace
	put $trace/tracing_on 1
	sleep 0.02
	put $trace/tracing_on 0
}

# The longest hold of srpt_rs's own locks, which is when it has interrupts off. Each probe within
# a hold adds about 2 microseconds.
longest_hold() {
	awk '/ lock: / && !depth++ { start = $4 + 0 }
		/ unlock: / && depth && !--depth && $4 - start > most { most = $4 - start }
		END { if (most) print most }' $TRACING/instances/srpt_bench/trace
}

interrupts_off() {
	local work trace=$TRACING/instances/srpt_bench
	[ "$1" = srpt_rs ] || return 0
	attach "$1"
	kprobe r lock srpt_rs_spin_lock_irqsave
	kprobe p unlock srpt_rs_spin_unlock_irqrestore
	make_directory $trace
	put $trace/tracing_on 0
	# Under the instruction clock, a cycle is a nanosecond.
	put $trace/trace_clock x86-tsc
	put $trace/events/srpt_bench/enable 1
	for work in read:{4k:32,4k:60,1m:32,1m:60} write:1m:60; do
		under_load "$work" trace_briefly
		record "$work" interrupts_off_ns "$(longest_hold)"
	done
}

# Four channels work in turn, each from a CPU of its own. This counts the spinlocks that more than
# one of them takes for at least a tenth of its I/Os, by who takes them.
locks() {
	local n function disks=() trace=$TRACING/instances/srpt_bench
	(($(nproc) >= 4)) || skip "needs four CPUs"
	start_target "$1"
	for n in 1 2 3 4; do
		connect $n
		disks+=("$DISK")
	done
	make_directory $trace
	defer put $trace/events/enable 0
	for function in _raw_spin_lock{,_irq,_irqsave,_bh}; do
		# shellcheck disable=SC2016
		kprobe p "${function#_}" "$function" 'lock=$arg1' 'caller=$stack0'
	done
	for n in 0 1 2 3; do and_undo count_locks "${disks[n]}" $n >>"$WORK/locks"; done
	awk '{ owner[$2] = $3; if (!seen[$1, $2]++) users[$2]++; taken[$3] = 1 }
		END { for (lock in users) if (users[lock] > 1) shared[owner[lock]]++
			for (module in taken) print module, shared[module] + 0 }' "$WORK/locks" >"$WORK/shared"
	grep -q "^$1 " "$WORK/shared"
	while read -r function n; do record "taken-by:$function" shared_locks "$n"; done <"$WORK/shared"
}

# count_locks DISK CPU: prints the CPU, the address and the module of each lock that is often taken.
count_locks() {
	local event events=("$TRACING"/instances/srpt_bench/events/srpt_bench/*/)
	for event in "${events[@]}"; do
		echo 'hist:keys=lock.hex,caller.sym:size=16384' >>"$event/trigger"
		defer eval "echo '!hist:keys=lock.hex,caller.sym:size=16384' >>$event/trigger"
	done
	run_fio read:4k:4 "$1" --cpus_allowed="$2" --runtime=1h --number_ios=1000 --time_based=0
	cat "${events[@]/%/hist}" | awk -v cpu="$2" -v least=$((ios / 10)) '/^\{ lock:/ && $NF >= least {
		if ($7 ~ /srpt|target_core/) print cpu, $3, substr($7, 2, length($7) - 2)
		else if ($6 ~ /queue_work|process_one_work/) print cpu, $3, "workqueue" }'
}
