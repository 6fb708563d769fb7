#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# What the package test does in each boot of its machine. SCENE names the part.

# shellcheck source=tests/selftests/lib.sh
. "$(dirname "$0")/lib.sh"

link_select 0
CM_PORT=5555 SERVICE_GUID=00005e0053000042

driver_is() { same "$(srpt-switch status | sed -n 's/^loaded: //p')" "$1"; }

# The disk holds what the last boot wrote, and takes what the next will look for.
disk_works() {
	cmp <(dd if="$DISK" bs=1M count=2 iflag=direct status=none) /root/written
	head -c 2M /dev/urandom >/root/written
	dd if=/root/written of="$DISK" bs=1M oflag=direct conv=fsync status=none
	cmp -n 2M /root/written /root/disk.img
}

first_boot() {
	echo "options ib_srpt srpt_service_guid=$SERVICE_GUID" >/etc/modprobe.d/local.conf
	head -c 2M /dev/urandom | tee /root/written >/root/disk.img
	targetcli <<-EOF
		/backstores/fileio create disk /root/disk.img
		/srpt create $PORT
		/srpt/ib.${PORT#0x}/luns create /backstores/fileio/disk
		/srpt/ib.${PORT#0x}/acls create $INITIATOR
		exit
	EOF
	put $FABRIC/discovery_auth/rdma_cm_port $CM_PORT
	driver_is ib_srpt
	log_in
	fail_fast 60
	disk_works

	# The steps of Documentation/migration.rst.
	echo "options srpt_rs rdma_cm_port=$CM_PORT" >/etc/modprobe.d/srpt_rs.conf
	targetcli saveconfig
	systemctl stop rtslib-fb-targetctl
	srpt-switch on
	systemctl start rtslib-fb-targetctl

	driver_is srpt_rs
	disk_works
	matches "$(srpt-status)" '^Channel [0-9]+: live'
	same "$(<$FABRIC/version)" "srpt_rs $(dpkg-query -Wf "\${Version}" srpt-rs-dkms)"
}

# restored DRIVER
restored() {
	systemctl is-active rtslib-fb-targetctl
	same "$(cd /sys/module && compgen -G '*srpt*')" "$1"
	same "$(<"/sys/module/$1/parameters/srpt_service_guid")" "0x$SERVICE_GUID"
	log_in
	disk_works
}

fell_back() {
	restored ib_srpt
	matches "$(dmesg)" 'srpt_rs cannot be loaded on Linux .*, so ib_srpt serves instead'
	matches "$(srpt-status || true)" 'srpt_rs is chosen but ib_srpt is loaded'
}

removed() {
	put $FABRIC/discovery_auth/rdma_cm_port $CM_PORT
	restored ib_srpt
	is_false grep srpt-switch <(dmesg)
}

echo "# Linux $(uname -r)"
case $SCENE in
first) check "a target moves from ib_srpt to srpt_rs under a logged-in initiator" first_boot ;;
switched) check "the restore at boot uses srpt_rs" restored srpt_rs ;;
fallback) check "without the module, the restore at boot uses ib_srpt" fell_back ;;
removed) check "without the package, the restore at boot uses ib_srpt" removed ;;
*) fail "there is no scene '$SCENE'" ;;
esac
