#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# The standard, clause by clause, as the scripted initiator reads it.
#
# Every case runs over the RDMA CM on soft RoCE, and over the IB CM on InfiniBand. iWARP gets the
# cases that it could affect. So do shared receive queues or, with SOAK=1, all of them.

# shellcheck source=tests/selftests/lib.sh
. "$(dirname "$0")/lib.sh"
# shellcheck source=tests/selftests/lib/scripted.sh
. "$HERE/lib/scripted.sh"

PROTOCOL=('5.*' '6.*' '7.*' 'C/*' 'immediate*')

# relay_some LABEL MANAGER CASE...
relay_some() {
	if [ -n "${SOAK:-}" ]; then relay "$1" "$2" "${PROTOCOL[@]}"; else relay "$@"; fi
}

# admitted_by MANAGER ACL-NAME: an identifier with no ACL of its own gets in through this one.
admitted_by() {
	local id=0x00000000000000c30002c90300c3c3c3
	scripted_refused "$1" $id
	acl_add "$2"
	scripted_passes "$1" --initiator $id 6.3/accepted
}

# Two identifiers behind one ACL are two nexuses, although LIO has them share reservations.
nexuses_share_an_acl() {
	acl_add "$INITIATOR_IP"
	scripted_passes rdma-cm --initiator "$(printf %032x 1)" --other-initiator "$(printf %032x 2)" \
		5.1.3/others-left-alone 6.7/abort-spares-others
}

one_identifier_under_two_acls() {
	acl_add "$INITIATOR_IP"
	acl_add "$OTHER_IP"
	scripted_passes rdma-cm --initiator "$(printf %032x 1)" --other-source "$OTHER_IP" 'acl/*'
}

# The identifier is the initiator's to choose, so over the IB CM it must not pass for a GUID.
guid_cannot_be_claimed() {
	acl_add 0002:c903:00c3:c3c3
	scripted_refused ib-cm 0x00000000000000c30002c90300c3c3c3
}

# The attribute cannot be changed while the backstore is exported.
without_tas() {
	link_up rxe 2
	backstore delayed 1
	backend_table delay "$DM_BASE" 0 2000
	put "$STORE/attrib/emulate_tas" 0
	SLOW_STORE=$STORE scripted_export
	scripted_passes rdma-cm 'no-tas/*'
}

over_ipv6() {
	TARGET_IP=$TARGET_IP6 INITIATOR_IP=$INITIATOR_IP6 scripted_passes rdma-cm 5.4.2.5/figure-6
}

over_second_port() {
	manager_start 2
	subnet_select 2
	scripted_export
	scripted_passes ib-cm 5.4.2.5/figure-6
}

has_srq() { [[ $(rdma resource show srq) == *"dev $RDMA_DEV "* ]]; }

# The queue exists only while a channel does, so look during a case that takes a while.
srq_is_in_use() {
	scripted rdma-cm 6.7/abort-write-in-backend &
	within 30 has_srq
	wait $!
}

link_up
# Most cases on a shared receive queue make it anew, so it is small here. io.sh has the default size.
scripted_driver_load srpt_srq_size=512
scripted_stores
scripted_export

relay rxe rdma-cm "${PROTOCOL[@]}"
check "rxe: CLEAR TASK SET with emulate_tas=0" without_tas
check "rxe: IPv6" over_ipv6
check "rxe: an ACL named by a bare identifier" admitted_by rdma-cm 00000000000000c30002c90300c3c3c3
check "rxe: an ACL named by GUID" admitted_by rdma-cm 0002:c903:00c3:c3c3
check "rxe: an ACL named by address" admitted_by rdma-cm "$INITIATOR_IP"
check "rxe: two nexuses share an ACL" nexuses_share_an_acl
check "rxe: one identifier under two ACLs" one_identifier_under_two_acls

use_srq 1
relay_some srq rdma-cm '5.1.1/*' '5.1.3/*' 5.1.4/independent-channels '5.3/*' '6.2/*' \
	6.5/closes-the-channel 6.6/too-long 6.6/port-disabled 5.4.2.5/many-tables-at-once \
	6.7/abort-racing 6.8/bidirectional-immediate 'immediate/*'
check "srq: the device has a shared receive queue" srq_is_in_use
use_srq 0

link_up ib
scripted_export
relay ib-cm ib-cm 'B.6.3/*' 'B.6.4/*' "${PROTOCOL[@]}"
check "ib-cm: the second port" over_second_port
check "ib-cm: an ACL named by GUID" admitted_by ib-cm "$INITIATOR_GUID"
check "ib-cm: a GUID cannot be claimed" guid_cannot_be_claimed
use_srq 1
relay srq-ib-cm ib-cm B.6.3/command-before-rtu 'immediate-2003/*'

if modinfo siw >/dev/null 2>&1; then
	link_up siw 1
	scripted_export
	# Two faults of siw's, both on the initiator's side, rule cases out. It raises no solicited event
	# for a receive, and it misreads a tiny segment of user memory that crosses a page boundary.
	relay siw rdma-cm --skip 5.4.2.5/4095-segments \
		'5.1.1/*' '5.1.3/*' 5.1.4/independent-channels 5.3/every-credit-usable \
		'5.4.*' '6.2/*' '6.3/*' '6.4/*' 6.5/closes-the-channel 6.6/bad-type 6.6/port-disabled \
		'6.9/data-*' '6.8/bidirectional-*' 6.8/ordered-after-fetches \
		6.7/abort-across-channels 6.7/abort-racing 6.7/reset-racing 'immediate/*'
else
	result ok siw "SKIP this kernel has no siw"
fi
