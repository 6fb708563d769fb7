#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Initiators that lie, overspend, stall and flood. SOAK=1 makes the loops ten times as long.
# The limits are worth trying with little memory too:
#   scripts/vm --memory 512 env CASES='ib-cm: .*limit-' tests/selftests/hostile.sh

# shellcheck source=tests/selftests/lib.sh
. "$(dirname "$0")/lib.sh"
# shellcheck source=tests/selftests/lib/scripted.sh
. "$HERE/lib/scripted.sh"

ROUNDS=100
[ -z "${SOAK:-}" ] || ROUNDS=1000

# Prints the KiB in use from kmalloc, then those in kernel pages outside any slab.
kernel_memory() {
	local cache
	# What is freed after a grace period has then gone.
	put /sys/module/rcutree/parameters/do_rcu_barrier 1
	# Shrinking a cache also empties its share of KASAN's quarantine.
	for cache in /sys/kernel/slab/kmalloc-[0-9]*; do put "$cache/shrink" 1; done
	awk '/^kmalloc-[0-9]/ { bytes += $2 * $4 } END { printf "%d ", bytes / 1024 }' /proc/slabinfo
	awk '
		/^MemTotal:/ { kib += $2 }
		/^(MemFree|Buffers|Cached|AnonPages|Slab):/ { kib -= $2 }
		$1 == "count:" { kib -= 4 * $2 }
		END { print kib }' /proc/meminfo /proc/zoneinfo
}

# The RDMA objects that exist, of which those of the initiator outlive a channel for a moment.
resources_are() { [ "$(rdma resource show)" = "$1" ]; }

# memory_is_flat MANAGER CASE ROUNDS: a short run first fills whatever is allocated only once.
memory_is_flat() {
	local slab pages slab_after pages_after resources
	resources=$(rdma resource show)
	scripted_passes "$1" --rounds 4 "$2"
	within 30 channels_are 0
	within 30 resources_are "$resources"
	read -r slab pages < <(kernel_memory)
	scripted_passes "$1" --rounds "$3" "$2"
	within 30 channels_are 0
	within 30 resources_are "$resources"
	read -r slab_after pages_after < <(kernel_memory)
	note "$3 rounds: kmalloc $((slab_after - slab)) KiB, pages $((pages_after - pages)) KiB"
	((slab_after - slab < 192 && pages_after - pages < 1024)) || fail "memory grew"
}

# The kernel's usual limit is 10 lines in 5 seconds, and one to say that there were more. No login
# has been refused before, so the first period begins here.
flood_is_harmless() {
	local start lines refusals others
	start=$(now)
	memory_is_flat "$1" hostile/refused-logins $((2 * ROUNDS))
	refusals=$(kernel_log | grep -c 'refused a login') || fail "no refusal was logged"
	# Each of the two runs has a channel that begins and ends, and asks for the link's speed once.
	others=$(kernel_log | grep -cE '^srpt_rs: channel [0-9]+|speed is unknown')
	((others <= 6))
	lines=$(($(kernel_log | wc -l) - others))
	note "$lines lines, $refusals of them refusals, were logged in $(($(now) - start)) ms"
	((lines <= 11 * (($(now) - start) / 5000 + 1) && lines < 2 * ROUNDS)) || fail "the log is flooded"
}

link_up
scripted_driver_load
scripted_stores
scripted_export

tag_scripted limit hostile/limit-{segments,transfer,huge-buffer,channels,memory,stalled-lun}
tag_scripted large hostile/limit-{transfer,channels,memory}
tag_scripted flood hostile/{descriptor-loop,refused-logins}
tag_scripted relogin hostile/{rapid-relogin,relogin-over-a-write}
tag_scripted stall hostile/{never-receives,silent-mid-transfer,{disable,remove-acl}-regardless}
tag_scripted bad-key hostile/bad-key

tags='rxe flood' check "rxe: hostile/descriptor-loop leaves memory flat" \
	memory_is_flat rdma-cm hostile/descriptor-loop $ROUNDS
tags='rxe flood' check "rxe: hostile/refused-logins leaves memory flat and the log short" \
	flood_is_harmless rdma-cm
tags='rxe relogin' check "rxe: hostile/rapid-relogin leaves memory flat" \
	memory_is_flat rdma-cm hostile/rapid-relogin $ROUNDS
relay rxe rdma-cm --skip hostile/descriptor-loop --skip hostile/refused-logins \
	--skip hostile/rapid-relogin --skip hostile/port-channels 'hostile/*'

use_srq 1
relay srq rdma-cm hostile/overspending hostile/immediate-lengths hostile/remove-acl-regardless

link_up ib
scripted_export
relay ib-cm ib-cm --skip hostile/port-channels 'hostile/*'

if modinfo siw >/dev/null 2>&1; then
	link_up siw 1
	scripted_export
	relay siw rdma-cm hostile/bad-key hostile/rdma-write-at-the-target hostile/rapid-relogin \
		hostile/limit-segments
else
	result ok siw "SKIP this kernel has no siw"
fi
