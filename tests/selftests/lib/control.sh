#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# The guest's half of scripts/control. It runs the cases that /job/results does not have yet, and
# keeps the name of the one under way in /job/current, for the host to find if the guest dies.

DRIVER=ib_srpt
# shellcheck source=tests/selftests/lib.sh
. "$(dirname "$0")/../lib.sh"
# shellcheck source=tests/selftests/lib/scripted.sh
. "$HERE/lib/scripted.sh"

PATIENCE=6

# Nothing is undone, since a target in this state may never let go.
power_off() {
	put /proc/sysrq-trigger o
	sleep 60
}

# patiently SECONDS COMMAND...: unlike timeout, this does not wait for a process that is stuck.
patiently() {
	local deadline=$((SECONDS + $1)) pid
	"${@:2}" >"$WORK/output" 2>&1 &
	pid=$!
	while kill -0 $pid 2>/dev/null; do
		((SECONDS < deadline)) || { echo "# still running after $1 s" >>"$WORK/output" && return 1; }
		sleep 0.1
	done
	wait $pid
}

# What one case broke must not be blamed on the next.
still_serves() {
	scripted rdma-cm 5.4.2.4/count-ignored 6.8/ordered-after-a-failure &&
		scripted rdma-cm --lun 1 6.8/ordered-after-a-failure &&
		scripted rdma-cm --initiator "$OTHER_ID" 5.4.2.4/count-ignored
}

MTU=9000 link_up rxe 0
TARGET_IP=$TARGET_IP6 INITIATOR_IP=$INITIATOR_IP6
scripted_driver_load
relay_load
scripted_stores
scripted_export

[ $# != 0 ] || set -- --skip 'acl/*' --skip 'hostile/*' --skip 'mutate/*'
wanted=$(scripted ib-cm --list "$@")
over_rdma_cm=$(scripted rdma-cm --list)
for name in $wanted; do
	if cut -f 2 /job/results | grep -qxF "$name"; then continue; fi
	manager=ib-cm verdict=pass
	if grep -qxF "$name" <<<"$over_rdma_cm"; then manager=rdma-cm; fi
	put /job/current "$name"
	patiently 90 scripted $manager "$name" || verdict=fail
	sed -n 's/^# //p' "$WORK/output" | tail -n 1 >/job/reason
	patiently 30 still_serves || power_off
	printf '%s\t%s\t%s\n' $verdict "$name" "$(</job/reason)" >>/job/results
done
rm -f /job/current
touch /job/finished
power_off
