#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# The device management agent, asked with real MADs over soft RoCE.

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

serve() {
	scripted_driver_load "$@"
	export_disk ramdisk 1
	acl_add $SCRIPTED_ID
	export DRIVER GROUP ACL
}

withdrawn_on_unload() {
	refused advertised
	scripted_driver_load
	advertised
	scripted_passes ib-cm B.7/class-port-info
	rmdir "$FABRIC"
	rmmod "$DRIVER"
	refused advertised
	refused scripted ib-cm --timeout 2 B.7/class-port-info
}

profile_follows_the_parameter() {
	serve srp_max_req_size=4148
	scripted_passes ib-cm B.7/send-size-is-true
}

later_device_answers() {
	roce_link 1
	within 10 advertised
	scripted_passes ib-cm B.7/io-unit-info B.7/service-entries
}

iwarp_serves_without_mads() {
	link_up siw 2
	export_disk ramdisk 1
	acl_add $SCRIPTED_ID
	scripted_passes rdma-cm 6.3/accepted
}

need_own_guest
roce_link 0
relay_load
check "the capability goes with the module" withdrawn_on_unload
check "the profile follows srp_max_req_size" profile_follows_the_parameter

serve
check "the port advertises device management" advertised
relay mad ib-cm 'B.7/*' 'B.6.2/*'
check "a device that comes later answers too" later_device_answers
check "a device without MADs serves the RDMA CM" iwarp_serves_without_mads
