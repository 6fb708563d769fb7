#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# The guest's half of scripts/control. It runs the cases that /job/results does not have yet, and
# keeps the name of the one under way in /job/current, for the host to find if the guest dies.

DRIVER=ib_srpt
# shellcheck source=tests/selftests/lib.sh
. "$(dirname "$0")/../lib.sh"
# shellcheck source=tests/selftests/lib/scripted.sh
. "$HERE/lib/scripted.sh"

PATIENCE=5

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
		sleep 0.2
	done
	wait $pid
}

# lists LINES LINE
lists() { [[ $'\n'$1$'\n' == *$'\n'$2$'\n'* ]]; }

# Runs a case, then makes sure that what it broke will not be blamed on the next.
attempt() {
	if lists "$over_rdma_cm" "$1"; then
		scripted rdma-cm "$1" still-serves
	else
		over_infiniband scripted ib-cm "$1" still-serves
	fi
}

over_infiniband() (
	subnet_select 1
	GROUP=$FABRIC/$PORT/tpgt_1 ACL=$FABRIC/$PORT/tpgt_1/acls/$SCRIPTED_ID
	scripted_admits
	"$@"
)

link_up ib
scripted_driver_load
scripted_stores
scripted_export
link_up
scripted_export

[ $# != 0 ] || set -- --skip 'acl/*' --skip 'no-tas/*' --skip 'hostile/*' --skip 'mutate/*'
wanted=$(over_infiniband scripted ib-cm --list --skip still-serves "$@")
over_rdma_cm=$(scripted rdma-cm --list)
done_before=$(cut -f 2 /job/results)
for name in $wanted; do
	if lists "$done_before" "$name"; then continue; fi
	verdict=fail
	put /job/current "$name"
	patiently 60 attempt "$name" || true
	reason=$(sed -n 's/^# //p' "$WORK/output")
	output=$(<"$WORK/output")
	if [[ $output == *$'\nok 1 '"$name "* ]]; then verdict=pass; fi
	put /job/reason "$verdict, then: ${reason##*$'\n'}"
	[[ $output == *$'\nok '[12]' still-serves '* ]] || power_off
	printf '%s\t%s\t%s\n' $verdict "$name" "${reason##*$'\n'}" >>/job/results
done
rm -f /job/current
touch /job/finished
power_off
