#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Runs the "sh" blocks of the quick start in one shell, and looks in what they print for each line
# of its "text" blocks.

# shellcheck source=tests/selftests/lib.sh
. "$(dirname "$0")/lib.sh"
# shellcheck source=tests/selftests/lib/tools.sh
. "$HERE/lib/tools.sh"

# blocks LANGUAGE
blocks() {
	awk -v start=".. code-block:: $1" '
		/^[^ ]/ { inside = $0 == start; next }
		inside && NF { print substr($0, 4) }' "$PROJECT/Documentation/quick-start.rst"
}

commands_succeed() {
	defer reset_target
	blocks sh >"$WORK/commands"
	grep -q targetcli "$WORK/commands"
	bash -e "$WORK/commands" 2>&1 | tee "$WORK/printed"
	# Its last section undoes everything.
	is_false compgen -G '/sys/class/srp_remote_ports/*'
	is_false compgen -G "$FABRIC/0x*"
	is_false test -e /etc/modprobe.d/srpt-switch.conf
}

output_is_as_shown() {
	local line
	blocks text >"$WORK/shown"
	[ -s "$WORK/shown" ]
	while IFS= read -r line; do
		# Three dots stand for any text within the line.
		grep -qP -- "\\Q${line//.../\\E.*\\Q}\\E" "$WORK/printed" || fail "not printed: $line"
	done <"$WORK/shown"
}

need_idle_target
targetcli_ready
check "the quick start's commands succeed" commands_succeed
check "they print what it shows" output_is_as_shown
