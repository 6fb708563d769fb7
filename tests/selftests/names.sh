#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Names and numbers as people type them either work, or get a message that names the cause.

# shellcheck source=tests/selftests/lib.sh
. "$(dirname "$0")/lib.sh"

# in_groups WIDTH DIGITS
in_groups() { sed -E "s/.{$1}/&:/g; s/:\$//" <<<"$2"; }

# admits NAME [LOGIN-OPTION...]
admits() {
	group_create
	acl_add "$1"
	try_login "${@:2}"
	matches "$(<"$ACL/info")" "^InitiatorName: $INITIATOR\$"
}

# keeps_out NAME [LOGIN-OPTION...]
keeps_out() {
	group_create
	acl_add "$1"
	login_refused 'no ACL admits it' "${@:2}"
	matches "$(kernel_log)" 'no ACL admits it'
}

names_the_port() {
	group_create "$1"
	matches "$(<"$GROUP/add_target")" "dest=$TARGET_IP:$CM_PORT"
}

# bad_acl NAME CAUSE
bad_acl() {
	group_create
	fails_with 'Invalid argument' mkdir "$GROUP/acls/$1"
	matches "$(kernel_log)" "$2; use a port identifier"
}

# bad_port NAME CAUSE
bad_port() {
	fails_with 'Invalid argument' mkdir "$FABRIC/$1"
	matches "$(kernel_log)" "cannot name a port: $2; use the port's first GID"
}

# The second spelling would go on admitting the host after the first had been deleted.
spelled_twice() {
	local name
	group_create
	acl_add
	acl_add 2001:db8::2
	for name in "${INITIATOR^^}" "ib.${INITIATOR#0x}" 2001:db8:0::2; do
		fails_with 'File exists' mkdir "$GROUP/acls/$name"
		logged "\"$name\" is another spelling of the ACL"
	done
	# Scripts for ib_srpt may make this pair.
	acl_add "${INITIATOR#0x}"
	logged 'admit the same host, which stays admitted until both are deleted'
}

flags() {
	driver_load demo_mode use_aer=Y use_cred_req=true
	same "$(cat "$PARAMETERS"/{demo_mode,use_aer,use_cred_req} | xargs)" '1 1 1'
	put "$PARAMETERS/use_aer" off
	same "$(<"$PARAMETERS/use_aer")" 0
	fails_with 'Invalid argument' put "$PARAMETERS/use_aer" never
	fails_with 'Invalid argument' put "$PARAMETERS/keepalive" on
}

numbers() {
	local text
	group_create
	for text in 128 ' 128 ' $'128\r' +128 0x80; do
		put "$GROUP/attrib/srp_sq_size" 64
		put "$GROUP/attrib/srp_sq_size" "$text"
		same "$(<"$GROUP/attrib/srp_sq_size")" 128
	done
	for text in '' 1k 1,024 -128 3 65536; do
		fails_with 'Invalid argument|Numerical result out of range' put "$GROUP/attrib/srp_sq_size" "$text"
		same "$(<"$GROUP/attrib/srp_sq_size")" 128
	done
	same "$(kernel_log | grep -c 'srp_sq_size must be a number from 4 to 65535')" 6
}

service_guid() {
	driver_load "srpt_service_guid=$1"
	same "$SERVICE_GUID" 00005e00530000ab
}

bad_parameter() {
	[ ! -d /sys/module/srpt_rs ] || skip "srpt_rs is in use"
	fails_with 'could not insert' modprobe srpt_rs "$1"
	matches "$(kernel_log)" "$2"
}

listens_from_parameter() {
	driver_load rdma_cm_port=5556
	same "$CM_PORT" 5556
	admits "$INITIATOR"
}

link_up rxe
for name in 5e00530000ab 0x00005E00530000AB 0000:5e00:5300:00ab; do
	check "srpt_service_guid=$name" service_guid $name
done
check "a service GUID that is not hex" bad_parameter srpt_service_guid=5g 'must be 1 to 16 hex'
check "an RDMA CM port out of range" bad_parameter rdma_cm_port=65536 'a number from 0 to 65535'
check "a number without a value" bad_parameter rdma_cm_port 'a number from 0 to 65535'
check "flags as words, and as a bare name" flags
check "rdma_cm_port as a module parameter" listens_from_parameter

driver_load
id=${INITIATOR#0x} guid=${GUID//:/}
ipv6=("src=[$INITIATOR_IP6]" "dest=[$TARGET_IP6]:$CM_PORT")
check "an identifier in upper case" admits "${INITIATOR^^}"
check "an identifier without 0x" admits "$id"
check "an identifier as targetcli shows it" admits "ib.$id"
check "an identifier with a trailing newline" admits "$INITIATOR"$'\n'
check "an identifier in eight groups after 0x" admits "0x$(in_groups 4 "$id")"
check "an identifier in bytes" admits "$(in_groups 2 "$id")"
check "a GUID in groups, in upper case" admits "${GUID^^}"
check "a GUID without leading zeros" admits "${GUID#0}"
check "a GUID without colons" admits "0x$guid"
check "a GUID in bytes" admits "$(in_groups 2 "$guid")"
check "an IPv4 address" admits "$INITIATOR_IP"
check "an IPv4 address mapped into IPv6" admits "::ffff:$INITIATOR_IP"
check "a short IPv6 address" admits 2001:db8:10::2 "${ipv6[@]}"
check "a long IPv6 address" admits 2001:0DB8:0010:0000:0000:0000:0000:0002 "${ipv6[@]}"
check "an IPv6 address in brackets" admits "[$INITIATOR_IP6]" "${ipv6[@]}"
check "eight groups without 0x are no identifier" keeps_out "$(in_groups 4 "$id")"
check "the address that was dialled admits nobody" keeps_out "$TARGET_IP"

check "a port in upper case" names_the_port "${PORT^^}"
check "a port without 0x, with a trailing newline" names_the_port "${PORT#0x}"$'\n'
check "a port as sysfs shows its GID" names_the_port "$GID"
check "a port as a short GID" names_the_port "fe80::${GUID#0}"
check "a port by its GUID" names_the_port "$GUID"

check "an identifier that lost a digit" bad_acl "${INITIATOR%?}" 'it has 31 hex digits, not 32 or 16'
check "an address with a zone" bad_acl fe80::1%eth0 'leave out the % and what follows'
check "one name in two spellings" spelled_twice
check "an iSCSI name" bad_acl iqn.2026-01.example:host 'it is in no known form'
check "a name with control characters is logged escaped" \
	bad_acl $'a\n\e[2Jb' '"a\\x0a\\x1b\[2Jb" cannot name an ACL: it is in no known form'
check "a port that lost a digit" bad_port "${PORT%?}" 'it has 31 hex digits, not 32 or 16'
check "a port named by its IPv4 address" bad_port "$TARGET_IP" 'it is in no known form'
check "numbers in attributes" numbers
