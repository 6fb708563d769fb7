#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# srpt-switch, and configurations that are saved under one driver and restored under the other.

# shellcheck source=tests/selftests/lib.sh
. "$(dirname "$0")/lib.sh"
# shellcheck source=tests/selftests/lib/tools.sh
. "$HERE/lib/tools.sh"
# shellcheck source=tests/selftests/lib/snapshot.sh
. "$HERE/lib/snapshot.sh"

CM_PORT=5555 SERVICE_GUID=00005e0053000042 KEY=0x5e7e57

loaded_is() { same "$(srpt-switch status | sed -n 's/^loaded: //p')" "$1"; }

# start [LINE...]: begins a case with these lines in modprobe.d.
start() {
	defer reset_target
	mkdir -p /etc/modprobe.d
	printf '%s\n' "options ib_srpt srpt_service_guid=$SERVICE_GUID" "$@" >/etc/modprobe.d/srptest.conf
}

# use DRIVER: switches to it, and has it listen.
use() {
	srpt-switch "$([ "$1" = srpt_rs ] && echo on || echo off)"
	if [ ! -d $FABRIC ]; then
		modprobe ib_srpt
		mkdir $FABRIC
		put $FABRIC/discovery_auth/rdma_cm_port $CM_PORT
	fi
	loaded_is "$1"
}

options_are_honoured() {
	start 'options ib_srpt srp_max_req_size=4200' 'options srpt_rs rdma_cm_port=5557'
	srpt-switch on
	modprobe ib_srpt srpt_srq_size=512
	loaded_is srpt_rs
	same "$(cd "$PARAMETERS" && xargs < <(cat srpt_service_guid srp_max_req_size srpt_srq_size rdma_cm_port))" \
		"0x$SERVICE_GUID 4200 512 5557"
	modprobe ib_srpt
	loaded_is srpt_rs
	modprobe -r ib_srpt
	loaded_is none
	srpt-switch off
	modprobe ib_srpt
	loaded_is ib_srpt
}

# As after an upgrade to a kernel for which the module could not be built.
without_module() {
	local module
	module=$(modinfo -n srpt_rs)
	mv "$module" "$WORK/hidden"
	defer mv "$WORK/hidden" "$module"
}

falls_back() {
	start 'options srpt_rs rdma-cm-port="5557" demo_mode=1'
	srpt-switch on
	without_module
	modprobe ib_srpt
	loaded_is ib_srpt
	same "$(</sys/module/ib_srpt/parameters/srpt_service_guid)" "0x$SERVICE_GUID"
	same "$(<$FABRIC/discovery_auth/rdma_cm_port)" 5557
	matches "$(kernel_log)" 'so ib_srpt serves instead'
	matches "$(kernel_log)" 'has no demo_mode, so it refuses each initiator that has no ACL'
}

port_is_closed() {
	mkdir -p $FABRIC
	same "$(<$FABRIC/discovery_auth/rdma_cm_port)" 0
	matches "$(kernel_log)" "port $CM_PORT stays closed"
}

fallback_opens_nothing() {
	start "options srpt_rs rdma_cm_port=$CM_PORT listen_addresses=$TARGET_IP"
	srpt-switch on
	without_module
	modprobe ib_srpt
	loaded_is ib_srpt
	port_is_closed
}

switching_off_opens_nothing() {
	start "options srpt_rs listen_addresses=$TARGET_IP"
	use srpt_rs
	srpt-switch off
	loaded_is ib_srpt
	port_is_closed
}

fallback_can_be_refused() {
	start
	defer rm /etc/default/srpt-rs
	srpt-switch on
	without_module
	local setting
	for setting in FALLBACK=no FALLBACK=noo 'FALLBACK="no'; do
		echo "$setting" >/etc/default/srpt-rs
		fails_with 'so no SRP target serves' modprobe ib_srpt
		loaded_is none
	done
}

bad_option_is_named() {
	start 'options srpt_rs listen_addresses=192.0.2.1/24'
	srpt-switch on
	fails_with 'refuses its options.*listen_addresses' modprobe ib_srpt
	loaded_is none
	start 'options srpt_rs demo_mode=maybe'
	fails_with 'refuses its options.*demo_mode must be a number' modprobe ib_srpt
	loaded_is none
	# The first release's file has modprobe go on to ib_srpt after any failure.
	sed "s|/usr/sbin/srpt-switch|$(command -v srpt-switch)|" "$HERE/released/state/srpt-switch.conf" \
		>/etc/modprobe.d/srpt-switch.conf
	matches "$(modprobe ib_srpt 2>&1)" 'refuses its options'
	loaded_is none
	modprobe --ignore-install ib_srpt
	fails_with 'srpt_rs did not load, so ib_srpt is back' srpt-switch on
	loaded_is ib_srpt
	rmmod ib_srpt
	start 'options srpt_rs listen_adresses=192.0.2.1'
	matches "$(modprobe ib_srpt 2>&1)" "no parameter 'listen_adresses'"
}

# Binds the RDMA CM port, as another program would.
take_port() {
	exec python3 -c '
import ctypes, signal, socket, struct, sys
cm, id = ctypes.CDLL("librdmacm.so.1"), ctypes.c_void_p()
assert cm.rdma_create_id(None, ctypes.byref(id), None, 0x106) == 0
assert cm.rdma_bind_addr(id, struct.pack("HH12x", socket.AF_INET, socket.htons(int(sys.argv[1])))) == 0
assert cm.rdma_listen(id, 1) == 0
print("listening", flush=True)
signal.pause()' $CM_PORT
}

taken_port_is_named() {
	start "options srpt_rs rdma_cm_port=$CM_PORT"
	need_module rdma_ucm
	take_port >"$WORK/holder" &
	defer stop_process $!
	within 30 grep listening "$WORK/holder"
	srpt-switch on
	matches "$(modprobe ib_srpt 2>&1)" "serves InfiniBand, but cannot have its port.*$CM_PORT"
	loaded_is srpt_rs
}

# These are the manual's replacements for what scripts do with ib_srpt by name.
scripts_suit_both() {
	local driver
	start
	for driver in srpt_rs ib_srpt; do
		use $driver
		same "$(cat /sys/module/*srpt*/parameters/srpt_service_guid)" "0x$SERVICE_GUID"
		rmdir $FABRIC
		modprobe -r ib_srpt
		loaded_is none
	done
}

survives_its_removal() {
	start
	cp "$(command -v srpt-switch)" "$WORK/"
	"$WORK/srpt-switch" on
	rm "$WORK/srpt-switch"
	modprobe ib_srpt
	loaded_is ib_srpt
}

spares_a_serving_driver() {
	start
	use ib_srpt
	export_disk ramdisk 4
	log_in
	matches "$(srpt-switch on)" 'ib_srpt has ports configured, so it serves until the next boot'
	loaded_is ib_srpt
	unit_is_ready
	no_recovery
}

never_both() {
	start
	modprobe ib_srpt
	fails_with 'could not insert' modprobe srpt_rs
	rmmod ib_srpt
	modprobe srpt_rs
	fails_with 'could not insert' modprobe ib_srpt
	loaded_is srpt_rs
}

# look [LOGIN-OPTION...]: logs in, and prints all that the initiator can tell of LUN 0.
look() {
	log_in "$@" >&2
	unit_is_ready >&2 || unit_is_ready >&2
	# The core numbers ports in the order in which they are enabled.
	sg_vpd --page=di "$SG" | grep -v 'Relative target port: '
	sg_readcap --brief "$SG"
	dd if="$DISK" bs=64k count=1 iflag=direct status=none | cksum
	sg_persist --no-inquiry --read-reservation "$SG" | sed 's/PR generation=[^,]*,//'
}

# mark [LOGIN-OPTION...]: writes to LUN 0, and reserves it through power loss.
mark() {
	log_in "$@"
	unit_is_ready || unit_is_ready
	dd if=/dev/urandom of="$DISK" bs=64k count=1 oflag=direct status=none
	sg_persist --no-inquiry --out --register --param-sark=$KEY --param-aptpl "$SG"
	sg_persist --no-inquiry --out --reserve --param-rk=$KEY --prout-type=1 "$SG"
	log_out
}

# Only the holder can write to a reserved disk.
still_holds() { dd if=/dev/zero of="$DISK" bs=4k seek=100 count=1 oflag=direct status=none; }

# by_targetcli FROM TO: three ports, which is targetcli's only way to several port groups.
# Nobody logs in to the one with use_srq, since ib_srpt warns when such a channel closes.
by_targetcli() {
	local n
	start
	use "$1"
	for n in 0 1 2; do
		link_select $n
		cat <<-EOF
			/backstores/fileio create disk$n $WORK/$1$n.img $((n + 1))M
			/srpt create $PORT
			/srpt/ib.${PORT#0x} set attribute srp_sq_size=$((128 << n)) srp_max_rdma_size=131072
			/srpt/ib.${PORT#0x} set attribute srp_max_rsp_size=512 use_srq=$((n == 2))
			/srpt/ib.${PORT#0x}/luns create /backstores/fileio/disk$n
			/srpt/ib.${PORT#0x}/acls create ${INITIATOR^^}
		EOF
	done >"$WORK/commands"
	printf '%s\n' "/ saveconfig $WORK/saved.json" 'set global auto_save_on_exit=false' exit >>"$WORK/commands"
	targetcli <"$WORK/commands"
	for n in 0 1; do
		link_select $n
		mark
		look >"$WORK/before$n"
		log_out
	done

	targetctl clear
	use "$2"
	same "$(targetctl restore "$WORK/saved.json" 2>&1)" ''
	for n in 0 1; do
		link_select $n
		same "$(<"$FABRIC/$PORT/tpgt_1/attrib/srp_sq_size")" $((128 << n))
		look >"$WORK/after"
		diff "$WORK/before$n" "$WORK/after"
		grep "Key=$KEY" "$WORK/after"
		still_holds
		log_out
	done
	targetctl save "$WORK/again.json"
	diff <(jq -S '.targets | sort_by(.wwn)' "$WORK/saved.json") \
		<(jq -S '.targets | sort_by(.wwn)' "$WORK/again.json")
}

# Makes backstore N anew, and loads its reservations as targetcli would.
revive_store() {
	local store=$CONFIGFS/core/fileio_$((7100 + $1))/srptest$1 serial=5e7e57$1 saved
	remove "$store"
	mkdir -p "$store"
	put "$store/control" "fd_dev_name=$WORK/disk$1,fd_dev_size=$((($1 + 1) << 20))"
	put "$store/enable" 1
	put "$store/wwn/vpd_unit_serial" "$serial"
	saved=$(<$CONFIGFS/dbroot)/pr/aptpl_$serial
	if [ -f "$saved" ]; then
		put "$store/pr/res_aptpl_metadata" "$(tr -d '\0' <"$saved" | grep -v ^PR_REG_ | paste -sd ,)"
	fi
	STORE=$store
}

# by_script FROM TO: each form of name, in a port group and with a disk of its own.
by_script() {
	local n ports acls logins options
	start
	use "$1"
	defer clear_fabric
	rm -f "$(<$CONFIGFS/dbroot)"/pr/aptpl_5e7e57?
	# ib_srpt compares an address with the one that was dialled, so only an initiator that dials its
	# own address fits the same ACL under both drivers.
	ports=("$PORT" "$PORT" "$GUID" "$GUID" "$GUID")
	acls=("$INITIATOR" "0000000000000002${GUID//:/}" "$TARGET_IP"
		2001:0db8:0010:0000:0000:0000:0000:0001 0000:5e00:5300:0099)
	logins=("initiator_ext=1 src=$OTHER_IP dest=$OTHER_IP:$CM_PORT"
		"initiator_ext=2 src=$OTHER_IP dest=$OTHER_IP:$CM_PORT" "initiator_ext=3 src=$TARGET_IP"
		"initiator_ext=4 src=[$TARGET_IP6] dest=[$TARGET_IP6]:$CM_PORT")
	for n in "${!acls[@]}"; do
		truncate -s $((n + 1))M "$WORK/disk$n"
		revive_store "$n"
		GROUP=$FABRIC/${ports[n]}/tpgt_$((n + 1))
		mkdir -p "$GROUP"/{lun,"acls/${acls[n]}"}/lun_0
		ln -s "$STORE" "$GROUP/lun/lun_0/store"
		ln -s "$GROUP/lun/lun_0" "$GROUP/acls/${acls[n]}/lun_0/lun"
		put "$GROUP/attrib/srp_sq_size" 256
		put "$GROUP/enable" 1
	done
	# The GUID ACL is only saved and restored: under ib_srpt it needs InfiniBand to match.
	for n in "${!logins[@]}"; do
		read -ra options <<<"${logins[n]}"
		mark "${options[@]}"
		look "${options[@]}" >"$WORK/before$n"
		log_out
	done
	snapshot >"$WORK/saved"

	clear_fabric
	use "$2"
	for n in "${!acls[@]}"; do revive_store "$n"; done
	bash -e "$WORK/saved"
	diff <(snapshot) "$WORK/saved"
	for n in "${!logins[@]}"; do
		read -ra options <<<"${logins[n]}"
		look "${options[@]}" >"$WORK/after"
		still_holds
		log_out
		diff "$WORK/before$n" "$WORK/after"
		grep "Key=$KEY" "$WORK/after"
	done
}

dialled_address() {
	start
	use ib_srpt
	defer clear_fabric
	mkdir -p "$FABRIC/$GUID/tpgt_1/acls/$TARGET_IP"
	put "$FABRIC/$GUID/tpgt_1/enable" 1
	try_login
	log_out
	clear_fabric
	use srpt_rs
	mkdir -p "$FABRIC/$GUID/tpgt_1/acls/$TARGET_IP"
	put "$FABRIC/$GUID/tpgt_1/enable" 1
	login_refused 'no ACL admits it'
	matches "$(kernel_log)" "create the ACL $INITIATOR"
}

need_idle_target
need_tools jq sg_persist
targetcli_ready
link_up rxe 2
link_up rxe 1
link_up rxe 0
check "modprobe ib_srpt follows the switch, with all options" options_are_honoured
check "ib_srpt takes over, and listens, if srpt_rs cannot load" falls_back
check "ib_srpt does not take over a port that listen_addresses limits" fallback_opens_nothing
check "nor does it when the switch is turned off" switching_off_opens_nothing
check "with FALLBACK=no, or a mistake there, ib_srpt does not take over" fallback_can_be_refused
check "a bad option is named, and does not change the driver" bad_option_is_named
check "so is a port that another program has taken" taken_port_is_named
check "one script reads the service GUID and unloads under either driver" scripts_suit_both
check "ib_srpt takes over if srpt-switch is gone" survives_its_removal
check "a driver that serves is left alone" spares_a_serving_driver
check "neither driver loads beside the other" never_both
check "an ACL for the dialled address admits under ib_srpt only" dialled_address
check "saved by targetcli under ib_srpt, restored under srpt_rs" by_targetcli ib_srpt srpt_rs
check "saved by targetcli under srpt_rs, restored under ib_srpt" by_targetcli srpt_rs ib_srpt
check "saved by a script under ib_srpt, restored under srpt_rs" by_script ib_srpt srpt_rs
check "saved by a script under srpt_rs, restored under ib_srpt" by_script srpt_rs ib_srpt
