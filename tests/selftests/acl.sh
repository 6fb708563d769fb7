#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Each form of ACL admits its initiator and no other.

# shellcheck source=tests/selftests/lib.sh
. "$(dirname "$0")/lib.sh"

turned_away() {
	local before
	before=$(channel_count)
	login_refused "${REASON:-no ACL admits it}" "$@"
	channels_are "$before"
}

let_in() {
	try_login "$@"
	matches "$(channels | tail -n 1)" " acl=${ACL##*/} "
}

# by_identifier PORT-NAME ACL-NAME
by_identifier() {
	group_create "$1"
	acl_add "$2"
	turned_away initiator_ext=2
	let_in
}

by_guid() {
	group_create "$GUID"
	acl_add 0002:c903:0000:0099
	turned_away
	acl_add "$GUID"
	let_in
}

# by_gid NAME: any initiator_ext is admitted, and the identifier's own ACL still wins.
by_gid() {
	group_create
	acl_add 0xfe800000000000000002c90300000099
	turned_away
	acl_add "$1"
	let_in initiator_ext=2
	acl_add
	let_in
}

# by_address ACL-NAME OWN-ADDRESS OTHER-ADDRESS TARGET-ADDRESS
by_address() {
	group_create "$GUID"
	acl_add "$1"
	turned_away "src=$3" "dest=$4:$CM_PORT"
	let_in "src=$2" "dest=$4:$CM_PORT"
}

dialled_address() {
	group_create "$GUID"
	acl_add "$TARGET_IP"
	turned_away
}

several_groups() {
	local first
	group_create "$PORT" 1
	first=$GROUP
	acl_add
	group_create "$PORT" 2
	acl_add "0x0000000000000002${GUID//:/}"
	let_in initiator_ext=2
	matches "$(channels)" "group=$PORT/tpgt_2 "
	put "$first/enable" 0
	REASON="the port group is disabled" turned_away
	put "$first/enable" 1
	try_login
	matches "$(channels | tail -n 1)" "group=$PORT/tpgt_1 "
}

other_port() {
	group_create 0xfe800000000000000002c90300000099
	acl_add
	REASON="the port has no port group" turned_away
}

link_up
driver_load
check "0x and 32 digits" by_identifier "$PORT" "$INITIATOR"
check "32 bare digits" by_identifier "$PORT" "${INITIATOR#0x}"
check "an identifier, on a port named by GUID" by_identifier "$GUID" "$INITIATOR"
check "a GUID" by_guid
check "a GID" by_gid "$PORT"
check "an IPv4 address" by_address "$INITIATOR_IP" "$INITIATOR_IP" "$OTHER_IP" "$TARGET_IP"
check "an IPv6 address" \
	by_address "$INITIATOR_IP6" "[$INITIATOR_IP6]" "[$OTHER_IP6]" "[$TARGET_IP6]"
check "the address that was dialled admits no one" dialled_address
check "several port groups under one port" several_groups
check "an ACL on another port admits no one" other_port
