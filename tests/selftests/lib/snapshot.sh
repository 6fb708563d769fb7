# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# Saves and clears the fabric's configuration in configfs, as an administrator's own script would.
# That is the only way to keep what targetcli cannot name.

# Prints commands that make the configuration again.
snapshot() {
	local group path
	for group in "$FABRIC"/*/tpgt_*; do
		printf 'mkdir -p %q\n' "$group"
		for path in "$group"/attrib/*; do printf 'echo %q >%q\n' "$(<"$path")" "$path"; done
		for path in "$group"/lun/lun_*/* "$group"/acls/*/lun_*/*; do
			[ -L "$path" ] || continue
			printf 'mkdir -p %q\nln -s %q %q\n' "${path%/*}" "$(realpath "$path")" "$path"
		done
		printf 'echo %q >%q\n' "$(<"$group/enable")" "$group/enable"
	done
}

clear_fabric() {
	local group path
	for group in "$FABRIC"/*/tpgt_*; do
		[ -d "$group" ] || continue
		for path in "$group"/acls/*/lun_*/* "$group"/lun/lun_*/*; do
			[ ! -L "$path" ] || rm "$path"
		done
		for path in "$group"/acls/*/lun_* "$group"/acls/* "$group"/lun/lun_* "$group"; do
			remove "$path"
		done
	done
	for path in "$FABRIC"/*/; do
		[ "$path" = "$FABRIC/discovery_auth/" ] || remove "$path"
	done
}
