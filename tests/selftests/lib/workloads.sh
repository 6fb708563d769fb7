# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# shellcheck disable=SC2034
# Verified I/O in the shapes that several tests need.

# Login options that let ib_srp send 8 MiB as one command, and have 64 outstanding.
LARGE=(max_sect=16384 sg_tablesize=2048 queue_size=66)

small_io() { verified_io --bsrange=512-8k --size=128k --iodepth=1; }

deep_io() { verified_io --bsrange=512-16k --size=1M --iodepth=64; }

# One command of 8 MiB each way, which the trace has to show.
large_io() {
	local trace=/sys/kernel/tracing/instances/srpt_large
	put "/sys/block/${DISK##*/}/queue/max_sectors_kb" 8192
	make_directory $trace
	put $trace/events/srpt_rs/srpt_command/enable 1
	if [ -e "/sys/class/net/${NETDEV}p" ]; then
		# On siw, ib_srp can map only 256 pieces of memory, and sg's buffers come in large ones.
		head -c 8M /dev/urandom >"$WORK/large"
		sg_dd if="$WORK/large" of="$SG" bs=512 bpt=16384 time=0,300
		sg_dd if="$SG" bs=512 bpt=16384 count=16384 time=0,300 of=- | cmp - "$WORK/large"
	else
		verified_io --bs=8M --size=8M --iodepth=1
	fi
	matches "$(<$trace/trace)" 'out=8388608 in=0'
	matches "$(<$trace/trace)" 'out=0 in=8388608'
	remove $trace
}

# Keeps DISK busy until the case ends. Its I/O may fail.
start_load() {
	need_tools fio
	fio --name=load --filename="$DISK" --direct=1 --ioengine=libaio --rw=randrw --bsrange=4k-32k \
		--iodepth=16 --size=8M --time_based --runtime=1h --thread >/dev/null 2>&1 3>&- &
	defer stop_process $!
	wait_for_commands 30
}

stop_process() {
	kill "$1" 2>/dev/null || return 0
	(within 120 eval "! grep -qs '^State:.[^Z]' /proc/$1/status")
}

# Waits until the target has had N more commands.
wait_for_commands() { within 120 eval "((\$(counter commands) >= $(($(counter commands) + $1))))"; }

# Writes and verifies DISK, round after round, until finish_verifying.
start_verifying() {
	rm -f "$WORK/stop"
	while [ ! -e "$WORK/stop" ]; do
		verified_io --bsrange=4k-32k --size=1M "$@" >"$WORK/fio" 2>&1 || exit
	done 3>&- &
	verifier=$!
	defer stop_process $verifier
	defer touch "$WORK/stop"
	wait_for_commands 20
}

# Fails if any of that I/O failed, or read other data than it wrote.
finish_verifying() {
	touch "$WORK/stop"
	wait "$verifier" || fail "$(<"$WORK/fio")"
}

# Has ib_srp hold I/O back while the target is away, and try again each second.
be_patient() {
	put "/sys/class/srp_remote_ports/port-$HOST:1/dev_loss_tmo" 600
	fail_fast off
}
