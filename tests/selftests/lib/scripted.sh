# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# Sets a target up for the scripted initiator, and relays that program's results.

SCRIPTED_ID=0x00000000000000a10002c90300a1a1a1
OTHER_ID=0x00000000000000b20002c90300b2b2b2
declare -A scripted_tags=()

# The IB CM refuses to listen on a service ID that starts with 02h, as soft RoCE's GUIDs do.
# shellcheck disable=SC2120
scripted_driver_load() {
	need_own_guest
	need_tools srp-initiator
	need_module rdma_ucm
	driver_load srpt_service_guid=0x0002c90300000001 "$@"
}

# Makes the backstores that every port group of scripted_export shares.
scripted_stores() {
	backstore block 64
	MAIN_STORE=$STORE
	backstore delayed 1
	backend_table delay "$DM_BASE" 0 "${SLOW_MS:-2000}"
	SLOW_STORE=$STORE
	export SLOW_DISK=$DM_NAME
	tcmu_backstore disk
	XOR_STORE=$STORE
	backstore ramdisk 1
	export SPARE_STORE=$STORE
}

# Exports them from the selected link, with an ACL for each of the two identifiers.
scripted_export() {
	group_create
	STORE=$MAIN_STORE lun_add 0
	STORE=$SLOW_STORE lun_add 1
	STORE=$XOR_STORE lun_add 2
	acl_add $OTHER_ID
	acl_add $SCRIPTED_ID
	scripted_admits
}

# Tells the administrator's helper what to work on.
scripted_admits() { export DRIVER GROUP ACL RDMA_DEV INITIATOR_CABLE; }

# Prints the connection manager through which the selected link takes logins.
usual_manager() { if on_infiniband; then echo ib-cm; else echo rdma-cm; fi; }

# scripted rdma-cm|ib-cm ARGUMENT...: runs the initiator against the selected link. On RoCE, ib-cm
# reaches only the device management agent.
scripted() {
	local service=(--port "$CM_PORT") route=(--address "${TARGET_IP:-}" --source "${INITIATOR_IP:-}")
	local priority=()
	[ "$1" = rdma-cm ] || service=(--service-id "$SERVICE_GUID")
	! on_infiniband || route=(--infiniband --address "$GID" --source "$INITIATOR_GID")
	# siw loses a rejection's data if that and the peer's close arrive while the request is still
	# being sent. With this priority, the target's workers do not cut in there.
	! on_iwarp || priority=(chrt --fifo 1)
	"${priority[@]}" srp-initiator "${route[@]}" "${service[@]}" \
		--target "$SERVICE_GUID$SERVICE_GUID" --initiator $SCRIPTED_ID \
		--other-initiator $OTHER_ID --slow-lun 1 --xor-lun 2 --destroy-data \
		--admin "$HERE/lib/admin" --timeout "${PATIENCE:-60}" "${@:2}"
}

# tag_scripted TAG CASE...: tags these cases of the initiator, which refuses a name that it lacks.
tag_scripted() {
	local listed name
	listed=$(srp-initiator --list "${@:2}")
	for name in $listed; do scripted_tags[$name]+=" $1"; done
}

# relay LABEL rdma-cm|ib-cm [--skip CASE]... CASE...: makes each case a result named "LABEL: CASE".
# LABEL is one of its tags too.
relay() {
	local label=$1 manager=$2 listed name names=() line seen=0
	shift 2
	listed=$(scripted "$manager" --list "$@")
	for name in $listed; do
		is_wanted "$label: $name" "$label${scripted_tags[$name]:-}" || continue
		names+=("$name")
	done
	((${#names[@]})) || return 0
	while read -r line; do
		if [[ $line =~ ^(ok|not ok)\ [0-9]+\ ([^ ]+)\ \#\ (.*) ]]; then
			seen=$((seen + 1))
			[ "${BASH_REMATCH[1]}" = ok ] || dmesg | tail -n 10 | sed 's/^/# /'
			result "${BASH_REMATCH[1]}" "$label: ${BASH_REMATCH[2]}" "${BASH_REMATCH[3]}"
		elif [[ ! $line =~ ^(KTAP|1\.\.) ]]; then
			echo "# ${line#\# }"
		fi
	done < <(scripted "$manager" --rounds "${ROUNDS:-100}" "${names[@]}" 2>&1)
	((seen == ${#names[@]})) || result "not ok" "$label: the initiator ran every case"
}

# Runs cases within a "check", and shows the figures that they print.
scripted_passes() {
	local output status=0
	output=$(scripted "$@" 2>&1) || status=$?
	echo "$output"
	[ $status != 0 ] || grep '^# ' <<<"$output" >&3 || true
	lacks "$output" '# SKIP'
	return $status
}

# scripted_refused MANAGER IDENTIFIER: the target has to answer that no ACL admits it.
scripted_refused() {
	fails_with 'refused with CM reason 28 and .32 bytes: c2000000 00010006' \
		scripted "$1" --initiator "$2" 6.3/accepted
	matches "$(last_refusal)" "initiator=$2 .*reason=no ACL admits it"
}

# Shared receive queues can be switched only while the port group is disabled.
use_srq() {
	put "$GROUP/enable" 0
	put "$GROUP/attrib/use_srq" "$1"
	put "$GROUP/enable" 1
}
