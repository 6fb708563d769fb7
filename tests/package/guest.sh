#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# What the package test does in each boot of its machine. SCENE names the part.

# shellcheck source=tests/selftests/lib.sh
. "$(dirname "$0")/lib.sh"
# shellcheck source=tests/selftests/lib/monitors.sh
. "$HERE/lib/monitors.sh"
# shellcheck source=tests/selftests/lib/manual.sh
. "$HERE/lib/manual.sh"

link_select 0
CM_PORT=5555 SERVICE_GUID=00005e0053000042 KEY=0x5e7e57
DROP_IN=/etc/systemd/system/rtslib-fb-targetctl.service.d/namespace.conf
SAVED=/etc/rtslib-fb-target/saveconfig.json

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
	targetcli <<-EOF
		/srpt/ib.${PORT#0x}/acls tag ib.${INITIATOR#0x} db1
		/srpt/ib.${PORT#0x}/acls/db1 set attribute max_commands=4
		saveconfig
		exit
	EOF
	disk_works
	sg_persist -n --out --register --param-sark=$KEY --param-aptpl "$SG"
	sg_persist -n --out --reserve --param-rk=$KEY --prout-type=1 "$SG"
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

switched() {
	restored srpt_rs
	matches "$(sg_persist -n --read-reservation "$SG")" "Key=$KEY"
	srpt-status >"$WORK/status"
	matches "$(<"$WORK/status")" '.db1.: LUNs 0, max_commands 4$'
	matches "$(<"$WORK/status")" '^  LUN 0 of db1,'
	matches "$(<"$WORK/status")" '^No problems found'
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

serves_metrics() { scrape 9100 | grep -E "^srpt_written_bytes_total\{acl=\"$1\".* [1-9]"; }

metrics_by_timer() {
	same "$(systemctl is-enabled srpt-metrics.timer)" disabled
	same "$(systemctl is-active srpt-metrics.timer)" inactive
	log_in
	disk_works
	matches "$(srpt-status --prometheus)" '^srpt_written_bytes_total.* 2097152$'
	systemctl enable --now srpt-metrics.timer
	within 90 serves_metrics "$INITIATOR"
	matches "$(scrape 9100)" '^srpt_lun_written_bytes_total.*backstore="fileio_0/disk".*host="db1"'
	[ -s /usr/share/srpt-rs/dashboard.json ]
	# Only a later run of the timer can see this.
	log_out
	within 90 eval 'scrape 9100 | grep "^srpt_channels.* 0$"'
	same "$(journalctl -q -u srpt-metrics.service)" ''
}

failure_is_logged() {
	local override=/run/systemd/system/srpt-metrics.service.d/override.conf
	systemctl stop srpt-metrics.{timer,service}
	printf '[Service]\nEnvironment=OUTPUT=/none/srpt.prom\n' | install -Dm 644 /dev/stdin $override
	systemctl daemon-reload
	fails_with 'srpt-metrics.service failed' systemctl start srpt-metrics.service
	within 30 eval 'journalctl -u srpt-metrics.service | grep "/none/srpt.prom: No such file"'
}

at_the_terminal() {
	log_in
	terminal_open
	terminal_type $'. /usr/share/bash-completion/bash_completion\n'
	terminal_type $'srpt-switch st\t\n'
	within 60 terminal_shows '^loaded: srpt_rs'
	terminal_type $'srpt-selftest --d\t\t'
	within 60 terminal_shows "srpt-selftest --device $RDMA_DEV/1"
	terminal_type $'\x15srpt-status --w\t\n'
	within 60 terminal_shows " 0 B +0 B .* $INITIATOR_IP +db1"
	terminal_type l
	within 60 terminal_shows 'fileio_0/disk +db1:0'
}

choose_settings() {
	cp $SAVED /root/plain.json
	echo "options srpt_rs demo_mode=1 listen_addresses=$TARGET_IP,192.0.2.11" >/etc/modprobe.d/settings.conf
	install -Dm 644 /dev/stdin $DROP_IN <<-EOF
		[Service]
		ExecStartPre=ip netns add storage
		ExecStartPre=ip -n storage link set lo up
		ExecStartPre=nsenter --net=/run/netns/storage /root/test/link.sh 1
		ExecStartPost=nsenter --net=/run/netns/storage sh -c 'echo $CM_PORT >$FABRIC/discovery_auth/rdma_cm_port'
	EOF
	systemctl daemon-reload
	systemctl stop rtslib-fb-targetctl
	remove $FABRIC
	rmmod srpt_rs
	systemctl start rtslib-fb-targetctl
	targetcli "/srpt/ib.${PORT#0x}/acls" delete "$INITIATOR"
	targetcli "/srpt/ib.${PORT#0x}" set attribute generate_node_acls=1 demo_mode_write_protect=0
	link_select 1
	# This ACL is the initiator's GID, which here is the port's too.
	targetcli <<-EOF
		/srpt create $PORT
		/srpt/ib.${PORT#0x}/luns create /backstores/fileio/disk
		/srpt/ib.${PORT#0x}/acls create $PORT
		saveconfig
		exit
	EOF
}

settings_survived() {
	# The other scenes need a target without these settings.
	defer rm /etc/modprobe.d/settings.conf $DROP_IN
	defer cp /root/plain.json $SAVED
	defer systemctl disable srpt-metrics.timer
	same "$(ls "$FABRIC/$PORT/tpgt_1/acls")" ''
	restored srpt_rs
	login_refused 'outside listen_addresses' "dest=$OTHER_IP:$CM_PORT" initiator_ext=2
	matches "$(srpt-status)" '^No problems found'
	within 90 serves_metrics '[*]'

	link_select 1
	# ib_srp connects from the namespace of the process that asks it to.
	echo "id_ext=$SERVICE_GUID,ioc_guid=$SERVICE_GUID,initiator_ext=1,src=$INITIATOR_IP,dest=$TARGET_IP:$CM_PORT" |
		nsenter --net=/run/netns/storage tee "/sys/class/infiniband_srp/srp-$SRP_PORT/add_target"
	within 60 grep "state=live .* device=$RDMA_DEV/1 " $STATUS/channels
}

cloned() {
	restored srpt_rs
	same "$(command -v srpt-status)" /usr/local/sbin/srpt-status
	mkdir -p /var/lib/prometheus/node-exporter
	systemctl start srpt-metrics.service
	matches "$(</var/lib/prometheus/node-exporter/srpt.prom)" '^srpt_written_bytes_total.* 2097152$'
}

has_disk() {
	HOST=$(compgen -G '/sys/class/srp_remote_ports/port-*') && HOST=${HOST##*port-} HOST=${HOST%:*} && find_disk 0
}

service_has_said() { journalctl -b -u srp-login@storage | grep -- "$1"; }

# The manual's commands, with this machine's port and target.
login_service() {
	local login=id_ext=$SERVICE_GUID,ioc_guid=$SERVICE_GUID,initiator_ext=1,ch_count=1,dest=$TARGET_IP:$CM_PORT
	need_module sg
	put "$FABRIC/$PORT/tpgt_1/enable" 0
	sed '1,/^On RoCE and iWARP/d; /^Use several paths/,$d' /root/initiators.rst | blocks sh |
		sed "s|^PORT=.*|PORT=$RDMA_DEV/1|; s|^LOGIN=.*|LOGIN=$login|" | bash -e
	within 90 service_has_said 'Cannot log in: the target does not serve this port'
	put "$FABRIC/$PORT/tpgt_1/enable" 1
	within 90 has_disk
	disk_works
	systemctl stop srp-login@storage
	is_false has_disk
	systemctl restart srp-login@storage
	within 90 has_disk
	systemctl restart srp-login@storage
	within 90 has_disk
	disk_works
	is_false service_has_said 'something else'
}

login_at_boot() {
	defer systemctl disable --now srp-login@storage
	need_module sg
	within 120 has_disk
	disk_works
}

# quick_start SED-SCRIPT: follows that part of the page.
quick_start() {
	sed "$1" /root/srpt_rs/Documentation/quick-start.rst >"$WORK/page"
	commands_succeed "$WORK/page"
	output_is_as_shown "$WORK/page"
}

# under_secure_boot COMMAND...
under_secure_boot() {
	matches "$(journalctl -kb)" 'Kernel is locked down from EFI Secure Boot'
	"$@"
}

key_is_refused() {
	matches "$(dmesg)" 'Loading of module with unavailable key is rejected'
	fell_back
}

echo "# Linux $(uname -r)"
case $SCENE in
quick-start) check "the quick start leads to a reserved disk" quick_start "/^After a reboot/,\$d" ;;
quick-restart) check "the disk and its reservation are there after a reboot" quick_start '1,/^After a reboot/d' ;;
enrolled) check "under Secure Boot, srpt_rs serves once DKMS's key is enrolled" under_secure_boot switched ;;
not-enrolled) check "under Secure Boot, ib_srpt serves without that key" under_secure_boot key_is_refused ;;
first) check "a target moves from ib_srpt to srpt_rs under a logged-in initiator" first_boot ;;
switched) check "the restore at boot uses srpt_rs, and keeps the reservation, the name and the limit" switched ;;
login) check "srp-login's unit tells of a refusal, logs in, stops and restarts" login_service ;;
login-at-boot) check "that unit logs in at boot" login_at_boot ;;
monitored)
	check "once the timer is enabled, Debian's node_exporter serves the metrics" metrics_by_timer
	check "a file that cannot be written is in the journal" failure_is_logged
	check "completion and the live view work in a terminal" at_the_terminal
	check "the target gets listen_addresses, generate_node_acls and a namespace" choose_settings
	;;
settings) check "those settings and the timer survive a reboot" settings_survived ;;
cloned) check "what DKMS built from a clone serves after a boot" cloned ;;
fallback) check "without the module, the restore at boot uses ib_srpt" fell_back ;;
removed) check "without the package, the restore at boot uses ib_srpt" removed ;;
*) fail "there is no scene '$SCENE'" ;;
esac
