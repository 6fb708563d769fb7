#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# The test adapter itself: it reports each misuse, and its parameters do what they say.

# shellcheck source=tests/selftests/lib.sh
. "$(dirname "$0")/lib.sh"
# shellcheck source=tests/selftests/lib/misuse.sh
. "$HERE/lib/misuse.sh"

# The command crosses the cable, and so does the response.
latency() {
	local start
	export_disk ramdisk 1
	log_in
	adapter_parameter latency_ns 500000000
	start=$(now)
	dd if="$DISK" of=/dev/null count=1 iflag=direct
	(($(now) - start >= 1000))
}

no_payload() {
	export_disk fileio 1
	log_in
	head -c 4096 /dev/zero | tr '\0' x | dd of="$BACKING" conv=notrunc
	adapter_parameter payload N
	same "$(dd if="$DISK" bs=4k count=1 iflag=direct | tr -cd x | wc -c)" 296
}

link_up ib
check "a correct write arrives, and nothing is reported" misuse_leaves none 'the data arrived'
while read -r misuse report; do
	check "$misuse is reported" is_reported "$misuse" "$report"
done <<'MISUSES'
send-overrun        a send queue of 4 entries has overrun
receive-overrun     a receive queue of 4 entries has overrun
completion-overrun  a completion queue of 1 entries has overrun
queue-too-long      queues of 16385 and 4 entries are over the limit
too-many-sges       too many SGEs: 3, where 2 fit
too-many-reads      more than 16 reads in flight
wrong-local-key     a work request has the wrong local key
wrong-remote-key    the wrong remote key
stale-sge           whose first entry irdma would send
empty-sge           an SGE of length 0
MISUSES
driver_load
check "latency_ns delays each message" latency
check "payload=N copies only the start of a message" no_payload
