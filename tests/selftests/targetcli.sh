#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Stock targetcli creates, saves, clears and restores the target.

# shellcheck source=tests/selftests/lib.sh
. "$(dirname "$0")/lib.sh"
# shellcheck source=tests/selftests/lib/tools.sh
. "$HERE/lib/tools.sh"

# targetcli carries on after an error, so this looks at the results.
round_trip() {
	local port=ib.${PORT#0x} saved=$WORK/saved.json
	head -c 1M /dev/urandom >"$WORK/image"
	defer cli_clear
	targetcli <<-COMMANDS
		set global auto_save_on_exit=false
		/backstores/fileio create srptest $WORK/image
		/srpt create $port
		/srpt/$port/luns create /backstores/fileio/srptest
		/srpt/$port/acls create ib.${INITIATOR#0x}
		/srpt/$port set attribute srp_sq_size=100
		saveconfig $saved
		clearconfig confirm=true
		exit
	COMMANDS
	matches "$(<"$saved")" '"srp_sq_size": 100'
	login_refused 'the port has no port group'

	targetcli <<<"restoreconfig $saved"$'\nexit'
	log_in
	same "$(counter sq_size)" 100
	dd if="$DISK" bs=64k count=4 iflag=direct | cmp - <(head -c 256k "$WORK/image")
}

cli_clear() { targetcli <<<$'clearconfig confirm=true\nexit'; }

# clearconfig would take any other target with it.
if compgen -G "$CONFIGFS/core/*_[0-9]*" >/dev/null || compgen -G "$CONFIGFS/*/*/tpgt_*" >/dev/null; then
	skip "this machine has a target of its own"
fi
[ -S /run/dbus/system_bus_socket ] || need_own_guest
targetcli_ready
link_up
driver_load
check "create, save, clear, restore, and log in" round_trip
