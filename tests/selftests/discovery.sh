#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# The device management agent, asked with real MADs on InfiniBand and over soft RoCE.

# shellcheck source=tests/selftests/lib.sh
. "$(dirname "$0")/lib.sh"
# shellcheck source=tests/selftests/lib/scripted.sh
. "$HERE/lib/scripted.sh"

# IsDeviceManagementSupported, in the port's capability mask.
advertised() { (($(<"/sys/class/infiniband/$RDMA_DEV/ports/1/cap_mask") >> 19 & 1)); }

# The kernel's MAD layer drops responses that come over IPv4.
roce_link() {
	link_up rxe "$1"
	TARGET_IP=$TARGET_IP6 INITIATOR_IP=$INITIATOR_IP6
}

# With no agent, the MAD layer answers a Get itself.
UNSERVED='a bad header|attribute 1h has status 000ch'

serve() {
	scripted_driver_load "$@"
	export_disk ramdisk 1
	acl_add $SCRIPTED_ID
	scripted_admits
}

withdrawn_on_unload() {
	is_false advertised
	scripted_driver_load
	advertised
	scripted_passes ib-cm B.7/class-port-info
	rmdir "$FABRIC"
	rmmod "$DRIVER"
	is_false advertised
	fails_with "$UNSERVED" scripted ib-cm --timeout 2 B.7/class-port-info
}

profile_follows_the_parameter() {
	serve srp_max_req_size=4148
	scripted_passes ib-cm B.7/send-size-is-true
}

offers_nothing() { fails_with 'the slots are .0.$' scripted ib-cm B.7/io-unit-info; }

# srp_daemon would log in to each port that it finds a controller on, again and again.
slot_follows_the_group() {
	scripted_driver_load
	offers_nothing
	group_create
	scripted_passes ib-cm B.7/io-unit-info
	put "$GROUP/enable" 0
	offers_nothing
}

later_device_answers() {
	roce_link 1
	group_create
	within 10 advertised
	scripted_passes ib-cm B.7/io-unit-info B.7/service-entries
}

iwarp_serves_without_mads() {
	link_up siw 2
	export_disk ramdisk 1
	acl_add $SCRIPTED_ID
	scripted_passes rdma-cm 6.3/accepted
}

on_roce() {
	roce_link 0
	"$@"
}

link_up ib
check "the capability goes with the module" withdrawn_on_unload
check "RoCE: the capability goes with the module" on_roce withdrawn_on_unload
check "the profile follows srp_max_req_size" profile_follows_the_parameter
check "only a port with an enabled group offers a controller" slot_follows_the_group

serve
check "the port advertises device management" advertised
relay mad ib-cm 'B.7/*' 'B.6.2/*'
roce_link 0
group_create
check "RoCE: the port advertises device management" within 10 advertised
relay roce-mad ib-cm 'B.7/*'
check "a device that comes later answers too" later_device_answers
check "a device without MADs serves the RDMA CM" iwarp_serves_without_mads
