# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# shellcheck disable=SC2034
# The two adapters of tests/softib, with the target on softib0 and the initiator on softib1.
# Each of their two cables is a subnet, whose manager runs on the initiator's port.

SOFTIB=/sys/kernel/debug/softib

# adapters_up [PARAMETER=VALUE...]
adapters_up() {
	need_own_guest
	[ -d /sys/module/softib ] || defer unload softib
	modprobe softib "$@"
	need_module ib_umad
	need_module ib_uverbs
}

# adapter_parameter NAME VALUE: until the case ends.
adapter_parameter() { override "/sys/module/softib/parameters/$1" "$2"; }

# is_spent FILE: a mishap that was written to it has happened.
is_spent() { [ "$(<"$1")" = 0 ]; }

# port_file ADAPTER PORT NAME
port_file() { echo "$(<"/sys/class/infiniband/$1/ports/$2/$3")"; }

subnet_is_active() {
	local adapter state
	for adapter in softib0 softib1; do
		read -r _ state <"/sys/class/infiniband/$adapter/ports/$1/state"
		[ "$state" = ACTIVE ] || return 1
	done
}

# manager_start PORT [OPENSM-OPTION...]: starts opensm, and waits until it has done its work.
# MANAGER_SETTING is one more line for its configuration file. SWEEP_SECONDS is how long it may take
# to notice that a cable is back.
manager_start() {
	local guid log=$WORK/opensm$1.log
	need_tools opensm
	guid=$(port_file softib1 "$1" gids/0)
	guid=${guid:20}
	# The short lifetime of a packet has a connection give up after 2 seconds, and not after 17.
	printf '%s\n' 'subnet_timeout 15' "sweep_interval ${SWEEP_SECONDS:-10}" 'force_log_flush TRUE' \
		"${MANAGER_SETTING:-}" >"$WORK/opensm.conf"
	: >"$log"
	OSM_CACHE_DIR=$WORK OSM_TMP_DIR=$WORK opensm --config "$WORK/opensm.conf" --log_file "$log" \
		--guid "0x${guid//:/}" "${@:2}" >/dev/null 3>&- &
	disown
	echo $! >"$WORK/opensm$1.pid"
	defer manager_stop "$1"
	within 120 grep -q 'SUBNET UP' "$log"
	within 30 subnet_is_active "$1"
}

# It would take its time to end in good order.
manager_stop() {
	[ -f "$WORK/opensm$1.pid" ] || return 0
	stop_process "$(<"$WORK/opensm$1.pid")" KILL
	rm "$WORK/opensm$1.pid"
}

# Sets the variables that describe the subnet of port N, as link_select does for a link.
subnet_select() {
	RDMA_DEV=softib0 SRP_PORT=softib1-$1 NETDEV=
	GID=$(port_file softib0 "$1" gids/0) INITIATOR_GID=$(port_file softib1 "$1" gids/0)
	GUID=${GID:20} PORT=0x${GID//:/} INITIATOR_GUID=${INITIATOR_GID:20}
	INITIATOR=0x0000000000000001${INITIATOR_GUID//:/}
	TARGET_CABLE=$SOFTIB/softib0/$1 INITIATOR_CABLE=$SOFTIB/softib1/$1
}

# infiniband_up [PARAMETER=VALUE...]: brings the first subnet up, and selects it.
infiniband_up() {
	adapters_up "$@"
	manager_start 1
	subnet_select 1
}

on_infiniband() { [ "${RDMA_DEV:-}" = softib0 ]; }
