#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# A host's name and its limit on commands: that they work, and that targetcli keeps them.

# shellcheck source=tests/selftests/lib.sh
. "$(dirname "$0")/lib.sh"
# shellcheck source=tests/selftests/lib/tools.sh
. "$HERE/lib/tools.sh"

tags_are_text() {
	local text
	group_create
	acl_add
	for text in db1 'rack 4, büro' NULLARBOR "$(printf %063d 0)"; do
		put "$ACL/tag" " $text"$'\r'
		same "$(<"$ACL/tag")" "$text"
	done
	put "$ACL/tag" db1
	for text in "$(printf %064d 0)" $'a\e[2J' $'a\nb' $'\xff'; do
		fails_with 'Invalid argument' sh -c "cat >$ACL/tag" < <(printf %s "$text")
		same "$(<"$ACL/tag")" db1
	done
	same "$(logged 'a tag must be UTF-8 of at most 63 bytes' | wc -l)" 4
	put "$ACL/tag" NULL
	same "$(<"$ACL/tag")" ''
}

# holds IN-THE-BACKSTORE WAITING
holds() { [[ $(wc -l <$STATUS/stalled) = "$1" && $(<$STATUS/totals) == *" throttled=$2 "* ]]; }

# The two logins share the ACL, and so its limit.
limit_applies_at_once() {
	local disk disks=() n readers=()
	export_disk delayed 4
	acl_add "$GUID"
	acl_remove "$GROUP/acls/$INITIATOR"
	put "$ACL/tag" db1
	for n in 1 2; do
		log_in initiator_ext=$n
		disks+=("$DISK")
	done
	put "$ACL/attrib/max_commands" 2
	backend_suspend
	for disk in "${disks[@]}"; do
		for n in 0 2 4 6; do
			dd if="$disk" of=/dev/null bs=4k skip=$n count=1 iflag=direct status=none &
			readers+=($!)
		done
	done
	within 5 holds 2 6
	put "$ACL/attrib/max_commands" 5
	within 3 holds 5 3
	unit_is_ready
	backend_resume
	for n in "${readers[@]}"; do wait "$n"; done
	holds 0 0
	no_recovery
}

# One at a time, the queue would take twice as long as the initiator's timeout.
limit_fails_no_io() {
	local job
	export_disk delayed 4
	put "$ACL/tag" db1
	put "$ACL/attrib/max_commands" 1
	log_in
	put "/sys/block/${DISK##*/}/device/timeout" 30
	put "/sys/block/${DISK##*/}/queue/nomerges" 2
	backend_table delay "$DM_BASE" 0 1000
	verified_io --iodepth=60 --size=240k &
	job=$!
	within 30 grep -E ' throttled=[45][0-9] ' $STATUS/totals
	fails_with "^Problem .command-limit.: .* .db1.: [45][0-9] commands wait" srpt-status --interval 0
	wait $job
	no_recovery
}

# restore_under DRIVER: prints what the restore said.
restore_under() {
	reset_target
	modprobe "$1"
	targetctl restore "$WORK/saved.json" 2>&1
}

targetcli_keeps_both() {
	local acls=/srpt/ib.${PORT#0x}/acls
	ACL=$FABRIC/$PORT/tpgt_1/acls/$INITIATOR
	defer reset_target
	modprobe srpt_rs
	targetcli <<-END
		set global auto_save_on_exit=false
		/srpt create $PORT
		$acls create $INITIATOR
		$acls create $PORT
		$acls tag ib.${INITIATOR#0x} db1
		$acls/db1 set attribute max_commands=8
		saveconfig $WORK/saved.json
		exit
	END
	same "$(grep -c max_commands "$WORK/saved.json")" 1
	same "$(restore_under srpt_rs)" ''
	same "$(<"$ACL/tag") $(<"$ACL/attrib/max_commands")" 'db1 8'
	targetctl save "$WORK/again.json"
	cmp "$WORK"/{saved,again}.json
	# Without a limit, nothing is saved that ib_srpt would not take.
	put "$ACL/attrib/max_commands" 0
	targetctl save "$WORK/saved.json"
	matches "$(<"$WORK/saved.json")" '"tag": "db1"'
	same "$(restore_under ib_srpt)" ''
	[ -d "$ACL" ]
}

need_idle_target
targetcli_ready
link_up
check "targetcli saves a name and a limit, and without a limit ib_srpt restores it" targetcli_keeps_both
driver_load
check "a name is any short line of text" tags_are_text
check "a limit applies at once, across an ACL's logins" limit_applies_at_once
check "a limit on a slow disk fails no I/O, and is reported" limit_fails_no_io
