# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# What happens to the nodes from outside: their power, their faults, and a watch on who is active.

NODES='node-a node-b'
# The seconds for which a frozen node runs again, between the order to cut its power and the cut.
AWAKE=3

# signal NODE SIGNAL
signal() { kill "-$2" "$(<"$WORK/$1/pid")"; }

is_active() { [ -e "$WORK/$1/active" ]; }

crash() { signal "$1" KILL && rm -f "$WORK/$1/active"; }

freeze() { signal "$1" STOP && : >"$WORK/$1.frozen"; }

switch_off() {
	if [ -e "$WORK/$1.frozen" ]; then
		echo "$1 wakes, and runs for $AWAKE seconds before it loses power."
		signal "$1" CONT
		sleep $AWAKE
		rm "$WORK/$1.frozen"
	fi
	# The process ID of a node that has crashed may be another's by now.
	[ ! -e "$WORK/$1.crashed" ] || rm "$WORK/$1/pid"
	[ ! -e "$WORK/$1/pid" ] || crash "$1"
	: >"$WORK/initiator/$1.off"
	echo "IPMI has cut the power of $1."
}

# A frozen node counts as active, because it can wake.
watch_rack() {
	local node
	while sleep 0.1; do
		if is_active node-a && is_active node-b; then : >"$WORK/two-writers"; fi
		for node in $NODES; do
			[[ -e $WORK/initiator/$node.switch-off && ! -e $WORK/initiator/$node.off ]] || continue
			switch_off "$node"
		done
	done
}

# A guest that has lost power cannot report on its kernel, so this asks scripts/vm what it found in the log.
is_fenced() {
	eventually "$1 has not been fenced" test -e "$WORK/initiator/$1.off" || return
	# shellcheck disable=SC2154 # It is declared in guests.sh.
	wait "${guests[$1]}" || true
	unset "guests[$1]"
	grep -q 'stopped before its command finished' "$WORK/$1.log" || { cat "$WORK/$1.log" && return 1; }
}

switch_on() { rm -f "$WORK/initiator/$1".{switch-off,off} "$WORK/$1.crashed" && boot_node "$1"; }

# A frame to an address that nobody has is dropped without a word, as by a broken switch.
# shellcheck disable=SC2016
cut_link() {
	on "$NODES" 'for peer in 203.0.113.{1,2}; do ip neighbour replace $peer dev eth1 lladdr 00:00:5e:00:53:ff; done'
}

mend_link() { on "$1" 'ip neighbour flush dev eth1 nud permanent'; }

never_two_writers() { [ ! -e "$WORK/two-writers" ] || { echo "Both nodes have been active at once." && return 1; }; }
