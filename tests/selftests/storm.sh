#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Seeded scenes of pauses, resets, reconnections and pulled cables, under ext4 and verified direct I/O.
# Whatever harm ib_srp's user sees with srpt_rs has to be seen in the same scene with ib_srpt, and data
# is never wrong. SCENES says how many there are. The pauses are long, so use a warped clock.
# With CONTROL=no, for a kernel whose lockdep objects to ib_srpt, only wrong data and bugs count.

# Each case draws from the RANDOM that "check" has seeded in its subshell.
# shellcheck disable=SC2031

# shellcheck source=tests/selftests/lib.sh
. "$(dirname "$0")/lib.sh"
# shellcheck source=tests/selftests/lib/stalls.sh
. "$HERE/lib/stalls.sh"
# shellcheck source=tests/selftests/lib/workloads.sh
. "$HERE/lib/workloads.sh"

# draw NAME CHOICE...
draw() { printf -v "$1" %s "${@:2+RANDOM%($# - 1):1}"; }

# Sets SCENE and EVENTS. An event is a pause, what happens in it, and the size and depth of the I/O.
draw_scene() {
	local type channels paths timeout pause upset size depth
	draw type delayed delayed-file
	draw channels 1 "$(nproc)"
	draw paths 1 2
	draw timeout 30 own
	SCENE=("$type" "$channels" "$paths" "$timeout") EVENTS=()
	for _ in 1 2 3; do
		draw pause 10 40 120 400
		draw upset none reset reconnect cable
		draw size 4k 32k 128k
		draw depth 1 8 32
		EVENTS+=("$((1 + RANDOM % pause)) $upset $size $depth")
	done
}

harm() { echo "$1" >>"$WORK/harm-$DRIVER"; }

# Each takes the seconds that are left of the pause. They befall the path that was made last.
upset_none() { :; }
upset_reset() { sg_reset -N -d "${SGS[1]}" || true; }
upset_reconnect() { put "$GROUP/enable" 0 && put "$GROUP/enable" 1; }
upset_cable() { put "$TARGET_CABLE/link" 0 && sleep "$1" && put "$TARGET_CABLE/link" 1; }

# direct_io SIZE DEPTH
direct_io() {
	DISK=${VOLUMES[1]} verified_io --bs="$1" --iodepth="$2" --size=$((${1%k} * 32))k >"$WORK/fio" 2>&1 && return
	if grep -q '^verify\|^crc32c' "$WORK/fio"; then harm "wrong data"; else harm "an I/O error"; fi
}

write_file() {
	head -c 65536 /dev/urandom >"$WORK/file"
	if ! dd if="$WORK/file" of="$WORK/mount/file" bs=64k conv=fsync status=none; then
		harm "an I/O error"
	elif dd if="$WORK/mount/file" of="$WORK/back" bs=64k iflag=direct status=none; then
		cmp "$WORK/file" "$WORK/back" || harm "wrong data"
	else
		harm "an I/O error"
	fi
}

each_backend() { for DM_NAME in "${DM_NAMES[@]}"; do "$1"; done; }

# The third volume is a RAM disk. It is read before any command can have timed out.
read_healthy_volume() {
	local began=$SECONDS
	dd if="${VOLUMES[2]}" of=/dev/null count=1 iflag=direct status=none || harm "an I/O error"
	((SECONDS - began < 10)) || harm "a healthy LUN waits"
}

# Does the work of multipathd, which needs udev. A path that is still bad fails again.
check_paths() {
	local map path
	while sleep 20; do
		for map in "${MAPS[@]}"; do
			for path in $(dmsetup status "$map" | grep -oP '\d+:\d+(?= F)'); do
				dmsetup message "$map" 0 reinstate_path "$path"
			done
		done
	done
}

paths_are_back() {
	local node
	for node in "${PATH_NODES[@]}"; do is_ready "$node" || return; done
}

# happen SECONDS UPSET SIZE DEPTH
happen() {
	local children=() child
	each_backend backend_suspend
	direct_io "$3" "$4" &
	children+=($!)
	write_file &
	children+=($!)
	{ sleep 0.5 && read_healthy_volume; } &
	children+=($!)
	{ sleep $(($1 / 2)) && "upset_$2" $(($1 / 2)); } &
	children+=($!)
	sleep "$1"
	each_backend backend_resume
	for child in "${children[@]}"; do wait "$child"; done
	within 60 subnet_is_active "${SRP_PORT#*-}"
	(within 200 paths_are_back) || harm "a path that stays down"
}

# attach_volumes CHANNELS PATHS: sets VOLUMES, and PATH_DISKS and PATH_NODES to those of all paths.
attach_volumes() {
	local path lun
	PATH_DISKS=() PATH_NODES=() MAPS=()
	for ((path = 1; path <= $2; path++)); do
		subnet_select $path
		group_create
		for lun in 0 1 2; do STORE=${STORES[lun]} lun_add "$lun"; done
		acl_add
		attach_disks "ch_count=$1"
		PATH_DISKS+=("${DISKS[@]}") PATH_NODES+=("$SG")
	done
	VOLUMES=("${DISKS[@]}")
	(($2 > 1)) || return 0
	for lun in 0 1 2; do
		multipath_over "${PATH_DISKS[lun]}" "${PATH_DISKS[lun + 3]}"
		VOLUMES[lun]=$DISK MAPS+=("$MAP")
	done
	check_paths 3>&- &
	defer stop_process $! KILL
}

# play TYPE CHANNELS PATHS TIMEOUT
play() {
	local event depth
	: >"$WORK/harm-$DRIVER"
	driver_load
	STORES=() DM_NAMES=()
	for _ in 0 1; do
		backstore "$1" 8
		STORES+=("$STORE") DM_NAMES+=("$DM_NAME")
	done
	backstore ramdisk 1
	STORES+=("$STORE")
	TIMEOUT=$4 attach_volumes "$2" "$3"
	depth=$(queue_depth "${DISKS[0]}")
	mkfs.ext4 -q "${VOLUMES[0]}"
	make_directory "$WORK/mount"
	mount "${VOLUMES[0]}" "$WORK/mount"
	defer umount "$WORK/mount"
	for event in "${EVENTS[@]}"; do
		read -ra event <<<"$event"
		happen "${event[@]}"
		renew_log
	done
	for DISK in "${PATH_DISKS[@]}"; do
		[[ $(<"/sys/block/${DISK##*/}/device/state") != *offline ]] || harm "an offline disk"
		[ "$(queue_depth "$DISK")" = "$depth" ] || harm "a lower queue depth"
	done
}

# storm [SCENE EVENT...]: draws them unless they are given.
storm() {
	local driver
	if (($# == 0)); then draw_scene; else read -ra SCENE <<<"$1" && EVENTS=("${@:2}"); fi
	note "${SCENE[*]}: $(printf '%s; ' "${EVENTS[@]}")"
	and_undo play "${SCENE[@]}"
	lacks "$(<"$WORK/harm-srpt_rs")" 'wrong data'
	[ -s "$WORK/harm-srpt_rs" ] && [ "${CONTROL:-}" != no ] || return 0
	DRIVER=ib_srpt PARAMETERS=/sys/module/ib_srpt/parameters and_undo play "${SCENE[@]}"
	for driver in srpt_rs ib_srpt; do note "with $driver: $(sort -u "$WORK/harm-$driver" | paste -sd ,)"; done
	same "$(comm -23 <(sort -u "$WORK/harm-srpt_rs") <(sort -u "$WORK/harm-ib_srpt"))" ""
}

need_own_guest
need_tools fio sg_reset mkfs.ext4
[ ! -d /sys/module/srpt_rs ] || skip "srpt_rs is in use"
allow_hung_tasks
lasting_infiniband
manager_start 2
for ((scene = 1; scene <= ${SCENES:-2}; scene++)); do
	if [ "${CONTROL:-}" = no ]; then
		check "storm $scene returns no wrong data" storm
	else
		check "storm $scene does no harm that ib_srpt is spared" storm
	fi
done
# Linux resets the host just after the port has gone off, and takes its disks offline if that is refused.
tags=fixed check "turning a port off and on during a stall does no harm" \
	storm 'delayed 1 1 30' '253 reconnect 128k 8'
# Linux does not repeat a command that is 180 s old, so no reset that it has given up may disturb one.
tags=fixed check "the end of a long stall does no harm" storm 'delayed 1 1 30' '208 reconnect 4k 32'
