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
	if on_iwarp; then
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

# start_load [FIO-OPTION...]: keeps DISK busy until the case ends. Its I/O may fail.
start_load() {
	need_tools fio
	$FIO --name=load --filename="$DISK" --direct=1 --ioengine=libaio --rw=randrw --bsrange=4k-32k \
		--iodepth=16 --size=8M --time_based --runtime=1h --thread --disk_util=0 "$@" >/dev/null 2>&1 3>&- &
	defer stop_process $!
	wait_for_commands 30
}

# Sets COUNTER to the number of commands so far. ib_srpt counts none, but its backstores do.
count_commands() {
	local file
	if [ "$DRIVER" = srpt_rs ]; then
		read_counter commands
	else
		COUNTER=0
		for file in "$CONFIGFS"/core/*/srptest*/statistics/scsi_lu/num_cmds; do
			COUNTER=$((COUNTER + $(<"$file")))
		done
	fi
}

# Waits until the target has had N more commands.
wait_for_commands() {
	count_commands
	within 120 has_had_commands $((COUNTER + $1))
}

has_had_commands() { count_commands && ((COUNTER >= $1)); }

holds_no_buffers() { read_counter buffer_bytes && ((COUNTER == 0)); }

# has_channel REGEX [ID]: the line of a channel matches, and it is not the channel with this ID.
has_channel() {
	local line
	read_channels
	for line in "${CHANNELS[@]}"; do
		[[ $line == "id=${2:-} "* || ! $line =~ $1 ]] || return 0
	done
	return 1
}

# has_busy_channel [ID]
has_busy_channel() { has_channel 'state=live.* commands=[0-9]{2}' "$@"; }

# Waits until a channel other than the one with this ID has taken up the I/O.
reconnected_after() {
	within 180 has_busy_channel "$1"
	wait_for_commands 10
}

channel_id() { channels | grep -oP '^id=\K\d+'; }

# Writes beyond the part of the disk that start_load uses.
mark_disk() {
	head -c 32k /dev/urandom >"$WORK/mark"
	dd if="$WORK/mark" of="$DISK" bs=32k seek=1024 oflag=direct
}

find_mark() { dd if="$DISK" bs=32k skip=1024 count=1 iflag=direct | cmp - "$WORK/mark"; }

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

# multipath_over DISK...: sets DISK to a dm-multipath device that uses them in turn, MAP to its name,
# and PATHS to their numbers.
multipath_over() {
	local disk
	need_tools dmsetup
	MAP=srptest${1##*/} PATHS=()
	for disk; do PATHS+=("$(<"/sys/block/${disk##*/}/dev")"); done
	dmsetup create --noudevsync "$MAP" --table "0 $(<"/sys/block/${1##*/}/size") multipath \
		1 queue_if_no_path 0 1 1 round-robin 0 $# 1 $(printf '%s 1 ' "${PATHS[@]}")"
	defer dmsetup remove --noudevsync --retry "$MAP"
	defer dmsetup message "$MAP" 0 fail_if_no_path
	DISK=/dev/$(dmsetup info -c --noheadings -o blkdevname "$MAP")
}

path_has_failed() { [[ $(dmsetup status "$MAP") == *"${PATHS[$1]} F"* ]]; }

# reinstate_path N DISK: waits until the path works again, and has dm-multipath use it.
reinstate_path() {
	within 120 dd if="$2" of=/dev/null count=1 iflag=direct
	dmsetup message "$MAP" 0 reinstate_path "${PATHS[$1]}"
}
