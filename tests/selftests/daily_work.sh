#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Runs each task of the manual's daily work, and looks at what the initiator's user then has.

# shellcheck source=tests/selftests/lib.sh
. "$(dirname "$0")/lib.sh"
# shellcheck source=tests/selftests/lib/tools.sh
. "$HERE/lib/tools.sh"
# shellcheck source=tests/selftests/lib/manual.sh
. "$HERE/lib/manual.sh"

IMAGE=$WORK/volume

# task TITLE: runs the commands of that section.
task() {
	awk -v title="$1" '/^=+$/ { inside = last == title } inside; { last = $0 }' \
		"$PROJECT/Documentation/daily-work.rst" | blocks sh >"$WORK/commands"
	[ -s "$WORK/commands" ]
	port=${PORT#0x} acl=${INITIATOR#0x} volume=$VOLUME host=$HOST bash -e "$WORK/commands"
}

writes() { dd if=/dev/urandom of="$DISK" bs=1M count=2 oflag=direct status=none; }

lun_is_added() {
	task 'Add a LUN'
	within 30 find_disk 1
	writes
	cmp -n 2M "$DISK" "$IMAGE"
}

lun_grows() {
	find_disk 1
	truncate -s 8M "$IMAGE"
	losetup -c "$VOLUME"
	task 'Grow a LUN'
	same "$(blockdev --getsize64 "$DISK")" $((8 << 20))
}

space_comes_back() {
	find_disk 1
	task 'Let a LUN give space back'
	blkdiscard -f "$DISK"
	same "$(stat -c %b "$IMAGE")" 0
}

lun_is_protected() {
	find_disk 1
	task 'Make a LUN read-only'
	same "$(blockdev --getro "$DISK")" 1
	fails_with 'Data [Pp]rotect' sg_raw -s 512 -i /dev/zero "$SG" 2a 0 0 0 0 0 0 0 1 0
}

host_is_named() {
	task 'Name a host'
	matches "$(srpt-status --interval 0)" "^  LUN 1 of db1,"
}

host_is_slowed() {
	task 'Slow a greedy host down'
	matches "$(srpt-status --interval 0)" 'max_commands 4$'
	find_disk 1
	writes
}

lun_is_removed() {
	task 'Remove a LUN'
	put "/sys/class/scsi_host/host$HOST/scan" '- - -'
	# A scan returns once the SCSI device is there, and its disk follows later.
	[ -e "/sys/class/scsi_device/$HOST:0:0:0" ]
	[ ! -e "/sys/class/scsi_device/$HOST:0:0:1" ]
}

# interrupted_by TASK TASK
interrupted_by() {
	find_disk 0
	task "$1"
	# The manual calls this safe during a drain, as targetcli is not.
	targetctl save "$WORK/saved.json"
	read_fails
	task "$2"
	within 120 rport_is running
	within 30 unit_is_ready
	writes
}

# ib_srp has its default timers, and the write has to outlast the gap.
module_is_reloaded() {
	local before job
	find_disk 0
	before=$(stat -c %i /sys/module/srpt_rs)
	verified_io --rate_iops=10 &
	job=$!
	task 'Reload the module'
	wait $job
	[ "$(stat -c %i /sys/module/srpt_rs)" != "$before" ]
	matches "$(srpt-status --interval 0)" '.db1.: LUNs 0, max_commands 4$'
}

need_idle_target
need_tools losetup blkdiscard
targetcli_ready
link_up
defer reset_target
srpt-switch on >/dev/null
put /etc/modprobe.d/srpt_rs.conf 'options srpt_rs rdma_cm_port=5555'
driver_load
need_module loop
truncate -s 4M "$IMAGE"
VOLUME=$(losetup -f --show "$IMAGE")
defer losetup -d "$VOLUME"
defer targetctl clear
targetcli >/dev/null <<-EOF
	set global auto_save_on_exit=false
	/backstores/fileio create first $WORK/first 4M
	/srpt create $PORT
	/srpt/ib.${PORT#0x}/luns create /backstores/fileio/first
	/srpt/ib.${PORT#0x}/acls create $INITIATOR
	exit
EOF
log_in
check "a LUN is added" lun_is_added
check "it grows" lun_grows
check "it gives space back" space_comes_back
check "its host gets a name" host_is_named
check "that host is slowed down" host_is_slowed
check "the LUN becomes read-only" lun_is_protected
check "it is removed" lun_is_removed
check "the module is reloaded under I/O" module_is_reloaded
check "a port is drained, and put back" interrupted_by 'Drain a port' 'Put a port back'
check "a host is removed, and admitted" interrupted_by 'Remove a host' 'Admit a host'
