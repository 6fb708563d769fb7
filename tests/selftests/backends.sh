#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# What is peculiar to one kind of backstore: pass-through devices, protection information, files.

# shellcheck source=tests/selftests/lib.sh
. "$(dirname "$0")/lib.sh"
# shellcheck source=tests/selftests/lib/devices.sh
. "$HERE/lib/devices.sh"

TRACING=/sys/kernel/tracing

is_protected() { fails_with 'Write protected' sg_raw "$@"; }

read_only_disk() {
	simulated_device lbpws=1
	head -c 512 /dev/urandom >"$WORK/block"
	sg_raw -s 512 -i "$WORK/block" "$LOCAL_SG" 2a 0 0 0 0 0 0 0 1 0
	pass_through_store
	attach 1
	# WRITE SAME (16) with NDOB, WRITE (10), FORMAT UNIT, and REMOVE ELEMENT AND TRUNCATE
	is_protected -r 512 "$SG" 93 1 0 0 0 0 0 0 0 0 0 0 0 1 0 0
	is_protected -r 512 "$SG" 2a 0 0 0 0 0 0 0 1 0
	is_protected "$SG" 4 0 0 0 0 0
	is_protected "$SG" 9e 18 0 0 0 0 0 0 0 0 0 0 0 0 0 0
	# MODE SENSE (10) has to set the WP bit, and to survive a buffer of several pages.
	sg_raw -r 16384 -o "$WORK/modes" "$SG" 5a 8 8 0 0 0 0 40 0 0
	(($(od -An -tu1 -j 3 -N 1 "$WORK/modes") >= 128))
	same "$(sg_readcap -b -l "$SG")" "$(sg_readcap -b -l "$LOCAL_SG")"
	sg_raw -r 512 -o "$WORK/back" "$SG" 28 0 0 0 0 0 0 0 1 0
	cmp "$WORK/block" "$WORK/back"
}

read_only_tape() {
	simulated_device ptype=1
	pass_through_store
	attach 1
	# ERASE and WRITE FILEMARKS, then REWIND and READ BLOCK LIMITS
	is_protected "$SG" 19 0 0 0 0 0
	is_protected "$SG" 10 0 0 0 1 0
	sg_raw "$SG" 1 0 0 0 0 0
	sg_raw -r 6 "$SG" 5 0 0 0 0 0
}

own_mode_page() {
	local node
	simulated_device ptype=1
	pass_through_store
	attach
	for node in "$LOCAL_SG" "$SG"; do
		sg_raw -r 255 -o "$WORK/${node##*/}" "$node" 1a 8 2 0 ff 0
	done
	matches "$(od -An -tx1 "$WORK/${SG##*/}")" ' 02 0e 80 80'
	cmp "$WORK/${LOCAL_SG##*/}" "$WORK/${SG##*/}"
}

reserve_read_only() {
	backstore ramdisk 1
	attach 1
	sg_raw "$SG" 56 0 0 0 0 0 0 0 0 0
	sg_raw "$SG" 57 0 0 0 0 0 0 0 0 0
}

# The parameter list of this UNMAP has 8 bytes.
short_write() {
	null_disk 1 memory_backed=1 discard=1
	store_create iblock "udev_path=$BACKING"
	put "$STORE/attrib/emulate_tpu" 1
	loop_back
	pass_through_store
	attach
	matches "$("$HERE/lib/transcript" "$SG" <<<'out:512:0006 42 0 0 0 0 0 0 0 8 0')" 'status=0 .* residual=504 '
}

# traced FUNCTION COMMAND...: prints when, during COMMAND, the function was called and a command ended.
traced() {
	local trace=$TRACING/instances/srpt_backends
	echo "p:srpt_test/call $1" >>$TRACING/kprobe_events
	defer eval "echo -:srpt_test/call >>$TRACING/kprobe_events"
	make_directory $trace
	put $trace/events/srpt_test/call/enable 1
	put $trace/events/srpt_rs/srpt_completion/enable 1
	"${@:2}" >&2
	grep -v '^#' $trace/trace
}

# The third of the flags on each line says whether it is from a hard or a soft interrupt.
protection_information() {
	local calls
	simulated_device dif=1 dix=1
	within 30 find_local_disk
	store_create iblock "udev_path=$LOCAL_DISK"
	attach
	head -c 4096 /dev/urandom >"$WORK/data"
	sg_raw -s 4096 -i "$WORK/data" "$SG" 2a 0 0 0 0 0 0 0 8 0
	calls=$(traced sbc_dif_verify sg_raw -r 4096 -o "$WORK/back" "$SG" 28 0 0 0 0 0 0 0 8 0)
	cmp "$WORK/data" "$WORK/back"
	matches "$calls" ' call: '
	lacks "$calls" '\] ..[hHs].. .* call: '
}

# The backend would otherwise read the range from a command that the driver has used again.
immediate_flush() {
	backstore fileio 1
	put "$STORE/attrib/submit_type" 2
	attach
	matches "$(traced vfs_fsync_range sg_raw "$SG" 35 2 0 0 0 0 0 0 0 0 | xargs)" ' call: .* srpt_completion: '
}

# fileio sleeps in the thread that submits to it, which with this setting is one of LIO's.
blocking_backend() {
	local stalled
	backstore ramdisk 1
	group_create
	lun_add 0
	backstore delayed 1
	store_create fileio "fd_dev_name=$BACKING"
	put "$STORE/attrib/submit_type" 2
	lun_add 1
	acl_add
	log_in
	within 60 find_disk 1
	backend_suspend
	sg_raw -t 180 -s 512 -i /dev/zero "$SG" 2a 0 0 0 0 0 0 0 1 0 &
	stalled=$!
	within 60 is_asleep_in_backend
	find_disk 0
	timeout 20 dd if="$DISK" of=/dev/null count=1 iflag=direct
	is_false has_ended $stalled
	backend_resume
	wait $stalled
}

is_asleep_in_backend() { [[ $(ps -eo stat,comm) =~ D[^\ ]*\ +kworker ]]; }

# Two identifiers behind one ACL are two sessions, and the file has room for one.
info_shows_one_session() {
	backstore ramdisk 1
	group_create
	lun_add
	acl_add "$INITIATOR_IP"
	try_login
	try_login initiator_ext=2
	channels_are 2
	same "$(grep -c ^CID: "$ACL/info")" 1
	matches "$(<"$ACL/info")" "^InitiatorName: $INITIATOR$"
}

need_tools sg_raw
need_module sd_mod
need_module sg
link_up
driver_load
check "a read-only pSCSI disk cannot be written" read_only_disk
check "a read-only pSCSI tape cannot be erased" read_only_tape
check "a tape drive keeps its own mode page 02h" own_mode_page
check "RESERVE (10) and RELEASE (10) work on a read-only LUN" reserve_read_only
check "a short write through pSCSI has a residual" short_write
check "protection information is not checked in an interrupt" protection_information
check "SYNCHRONIZE CACHE with IMMED is not answered before a file is flushed" immediate_flush
check "with submit_type=2, a backstore that blocks holds up no other" blocking_backend
check "an ACL's info lists the channels of one session" info_shows_one_session
