#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Writes numbered blocks in three ways until the target dies, and looks for them afterwards.

# shellcheck source=tests/crash/lib.sh
. "$(dirname "$0")/lib.sh"

# Each way has 16 MiB of its own, so that making one block durable does not save another.
declare -A FIRST_BLOCK=([flushed]=0 [fua]=4096 [cached]=8192)

contents() { printf '%-4096s' "$1 $2"; }

# write_block WAY N: writes with SG_IO, so that nothing adds a flush or a retry.
write_block() {
	local lba=$(((FIRST_BLOCK[$1] + $2) * 8)) flags=0
	[ "$1" != fua ] || flags=8
	contents "$1" "$2" >"$WORK/block"
	# shellcheck disable=SC2046
	sg_raw -t 10 -s 4096 -i "$WORK/block" "$SG" 2a $flags 0 \
		$(printf '%x ' $((lba >> 16)) $((lba >> 8 & 255)) $((lba & 255))) 0 0 8 0 &>/dev/null
}

# missing WAY COUNT: prints how many of the first COUNT blocks are not on the disk.
missing() {
	local n lost=0
	for ((n = 0; n < $2; n++)); do
		dd if="$DISK" bs=4k skip=$((FIRST_BLOCK[$1] + n)) count=1 iflag=direct status=none |
			cmp -s - <(contents "$1" $n) || lost=$((lost + 1))
	done
	echo $lost
}

all_there() {
	note "$2 writes"
	same "$(missing "$1" "$2")" 0
}

some_lost() { (($(missing cached "$acknowledged") > 0)); }

join_link $INITIATOR_IP
touch /job/booted
await write
log_in
fail_fast
for n in {0..19}; do write_block flushed "$n"; done
sg_sync "$SG"
for ((acknowledged = 0; acknowledged < 4096; acknowledged++)); do
	{ write_block cached $acknowledged && write_block fua $acknowledged; } || break
	((acknowledged != 10 + ${SEED:-1} % 40)) || touch /job/writing
done
log_out

await verify
log_in
check "writes from before a flush survive the target's death" all_there flushed 20
check "writes with FUA survive the target's death" all_there fua $acknowledged
check "other writes were lost, so the cache was volatile" some_lost
