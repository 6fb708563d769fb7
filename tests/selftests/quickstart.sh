#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Follows the quick start, without its reboot. tests/package/run --readme has that.

# shellcheck source=tests/selftests/lib.sh
. "$(dirname "$0")/lib.sh"
# shellcheck source=tests/selftests/lib/tools.sh
. "$HERE/lib/tools.sh"
# shellcheck source=tests/selftests/lib/manual.sh
. "$HERE/lib/manual.sh"

PAGE=$WORK/page

leaves_nothing() {
	defer reset_target
	defer rm -f /etc/rtslib-fb-target/saveconfig.json
	commands_succeed "$PAGE"
	# Its last section undoes everything.
	is_false compgen -G '/sys/class/srp_remote_ports/*'
	is_false compgen -G "$FABRIC/0x*"
	is_false test -e /etc/modprobe.d/srpt-switch.conf
}

need_idle_target
targetcli_ready
sed '/^After a reboot/,/^Undo it all/d' "$PROJECT/Documentation/quick-start.rst" >"$PAGE"
check "the quick start's commands succeed" leaves_nothing
check "they print what it shows" output_is_as_shown "$PAGE"
