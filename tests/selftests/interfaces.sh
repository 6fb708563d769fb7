#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Every name that a release has offered is still there. released/interfaces lists them, and none is
# ever taken out. For a new release, LIST=FILE appends the names that exist now to FILE instead.

# shellcheck source=tests/selftests/lib.sh
. "$(dirname "$0")/lib.sh"
# shellcheck source=tests/selftests/lib/tools.sh
. "$HERE/lib/tools.sh"

# Each of these prints the names of one kind that exist now.

# Those for the tests exist only with CONFIG_FAULT_INJECTION, and are promised to nobody.
parameter() { find "$PARAMETERS" -type f -not -name 'test_*' -printf '%f %m\n'; }

# The files that the target core adds for every fabric are its own to keep.
configfs() {
	find "$FABRIC" -type f -not -path '*stat*/*' -not -path '*/lun_*' -not -path '*/param/*' \
		-not -name rtpi -printf '%P %m\n' |
		sed "s/$PORT/PORT/; s/$INITIATOR/ACL/"
}

demo_mode_file() {
	driver_load demo_mode=1
	export_disk ramdisk 1
	configfs
}

debugfs() {
	local file
	for file in "$STATUS"/*; do
		[ -n "$(<"$file")" ] || fail "$file needs an entry to show its keys"
		head -n 1 "$file" | grep -oP '(^| )\K\w+(?==)' | sed "s/^/${file##*/} /"
	done
}

tracepoint() {
	local format
	for format in /sys/kernel/tracing/events/srpt_rs/*/format; do
		awk -F '[:;]' '/^name: / { name = substr($2, 2) } /field:/ && !/ common_/ { print name, $2 }' "$format"
	done
}

json() {
	{ srpt-status --json --interval 0.1 || [ $? = 1 ]; } |
		jq -r '[paths as $path | select($path[-1] | type == "string") |
			($path | map(strings) | join(".")) + " " + (getpath($path) | type)] | unique[]'
}

metric() { srpt-status --prometheus | sed -n 's/^# TYPE //p'; }

label() {
	srpt-status --prometheus | sed -E '/^#/d; s/="([^"\\]|\\.)*"//g' |
		awk -F '[{,}]' '{ for (n = 2; n < NF; n++) print $1, $n }'
}

flag() {
	local tool
	for tool in srpt-selftest srpt-status; do
		$tool --help | grep -oP '^  (-\w, )?-[\w-]+' | grep -oP -- '-[\w-]+' | sed "s/^/$tool /"
	done
	srpt-switch --help | grep -m 1 -oP '\w+(\|\w+)+' | tr '|' '\n' | sed 's/^/srpt-switch /'
}

still_has() {
	local released
	if [ -n "${LIST:-}" ]; then
		"$1" | sort -u | sed "s/^/$1 /" >>"$LIST"
		return
	fi
	released=$(sed -n "s/^$1 //p" "$HERE/released/interfaces")
	[ -n "$released" ] || fail "no $1 is on record"
	"$1" >"$WORK/present"
	is_false grep -vxFf "$WORK/present" <<<"$released"
}

stall_a_command() {
	backend_suspend
	sg_raw -t 600 -s 512 -i /dev/zero "$SG" 2a 00 00 00 00 00 00 00 01 00 >/dev/null 2>&1 &
	# The command has to end before the initiator logs out.
	defer stop_process $!
	defer backend_resume
	within 60 grep -q . $STATUS/stalled
}

need_tools jq python3 sg_raw
link_up
check "each released demo_mode_file is still there" still_has demo_mode_file
driver_load
export_disk delayed 1
# These give every list an entry.
make_directory "$FABRIC/0x00000000000000000000000000000001"
login_refused 'no ACL admits it' initiator_ext=2
log_in
stall_a_command
for kind in parameter configfs debugfs tracepoint json metric label flag; do
	check "each released $kind is still there" still_has $kind
done
