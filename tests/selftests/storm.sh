#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Seeded scenes of pauses, resets and reconnections, under ext4 and verified direct I/O. Whatever
# harm ib_srp's user sees with srpt_rs has to be seen in the same scene with ib_srpt, and data is
# never wrong. SCENES says how many there are. The pauses are long, so use a warped clock.

# Each case draws from the RANDOM that "check" has seeded in its subshell.
# shellcheck disable=SC2031

# shellcheck source=tests/selftests/lib.sh
. "$(dirname "$0")/lib.sh"
# shellcheck source=tests/selftests/lib/stalls.sh
. "$HERE/lib/stalls.sh"

# draw NAME CHOICE...
draw() { printf -v "$1" %s "${@:2+RANDOM%($# - 1):1}"; }

# Sets SCENE and EVENTS. An event is a pause, what happens in it, and the size and depth of the I/O.
draw_scene() {
	local type channels timeout pause upset size depth
	draw type iblock fileio
	draw channels 1 "$(nproc)"
	draw timeout 30 own
	SCENE=("$type" "$channels" "$timeout") EVENTS=()
	for _ in 1 2 3; do
		draw pause 10 40 120 400
		draw upset none reset reconnect
		draw size 4k 32k 128k
		draw depth 1 8 32
		EVENTS+=("$((1 + RANDOM % pause)) $upset $size $depth")
	done
}

harm() { echo "$1" >>"$WORK/harm-$DRIVER"; }

upset_none() { :; }
upset_reset() { sg_reset -N -d "${SGS[1]}" || true; }
upset_reconnect() { put "$GROUP/enable" 0 && put "$GROUP/enable" 1; }

# direct_io SIZE DEPTH
direct_io() {
	DISK=${DISKS[1]} verified_io --bs="$1" --iodepth="$2" --size=$((${1%k} * 32))k >"$WORK/fio" 2>&1 && return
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

# happen SECONDS UPSET SIZE DEPTH
happen() {
	local children=() child
	each_backend backend_suspend
	direct_io "$3" "$4" &
	children+=($!)
	write_file &
	children+=($!)
	{ sleep $(($1 / 2)) && "upset_$2"; } &
	children+=($!)
	sleep "$1"
	each_backend backend_resume
	for child in "${children[@]}"; do wait "$child"; done
}

# play TYPE CHANNELS TIMEOUT
play() {
	local lun event depth
	: >"$WORK/harm-$DRIVER"
	driver_load
	group_create
	STORES=() DM_NAMES=()
	for lun in 0 1; do
		backstore delayed 8
		[ "$1" = iblock ] || store_create fileio "fd_dev_name=$BACKING"
		lun_add $lun
		STORES+=("$STORE") DM_NAMES+=("$DM_NAME")
	done
	acl_add
	TIMEOUT=$3 attach_disks "ch_count=$2"
	depth=$(queue_depth "$DISK")
	mkfs.ext4 -q "${DISKS[0]}"
	make_directory "$WORK/mount"
	mount "${DISKS[0]}" "$WORK/mount"
	defer umount "$WORK/mount"
	for event in "${EVENTS[@]}"; do
		read -ra event <<<"$event"
		happen "${event[@]}"
		renew_log
	done
	for DISK in "${DISKS[@]}"; do
		[ "$(<"/sys/block/${DISK##*/}/device/state")" != offline ] || harm "an offline disk"
		[ "$(queue_depth "$DISK")" = "$depth" ] || harm "a lower queue depth"
	done
}

storm() {
	draw_scene
	note "${SCENE[*]}: $(printf '%s; ' "${EVENTS[@]}")"
	and_undo play "${SCENE[@]}"
	lacks "$(<"$WORK/harm-srpt_rs")" 'wrong data'
	[ -s "$WORK/harm-srpt_rs" ] || return 0
	DRIVER=ib_srpt PARAMETERS=/sys/module/ib_srpt/parameters and_undo play "${SCENE[@]}"
	note "with ib_srpt: $(sort -u "$WORK/harm-ib_srpt" | xargs)"
	same "$(comm -23 <(sort -u "$WORK/harm-srpt_rs") <(sort -u "$WORK/harm-ib_srpt"))" ""
}

need_own_guest
need_tools fio sg_reset mkfs.ext4
[ ! -d /sys/module/srpt_rs ] || skip "srpt_rs is in use"
allow_hung_tasks
link_up ib
for ((scene = 1; scene <= ${SCENES:-2}; scene++)); do
	check "storm $scene does no harm that ib_srpt is spared" storm
done
