# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# Runs the "sh" blocks of a page of the manual, and holds what they print against its "text" blocks.

# blocks LANGUAGE: prints such blocks of the page that it reads.
blocks() {
	awk -v start=".. code-block:: $1" '
		/^[^ ]/ { inside = $0 == start; next }
		inside && NF { print substr($0, 4) }'
}

# commands_succeed PAGE: they run in one shell.
commands_succeed() {
	blocks sh <"$1" >"$WORK/commands"
	grep -q targetcli "$WORK/commands"
	bash -e "$WORK/commands" 2>&1 | tee "$WORK/printed"
}

# output_is_as_shown PAGE
output_is_as_shown() {
	local line
	blocks text <"$1" >"$WORK/shown"
	[ -s "$WORK/shown" ]
	while IFS= read -r line; do
		# Three dots stand for any text within the line.
		grep -qP -- "\\Q${line//.../\\E.*\\Q}\\E" "$WORK/printed" || fail "not printed: $line"
	done <"$WORK/shown"
}
