# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# shellcheck disable=SC2034
# What the two guests agree on.

# shellcheck source=tests/selftests/lib.sh
. "$(dirname "$0")/../selftests/lib.sh"

TARGET_IP=192.0.2.1 INITIATOR_IP=192.0.2.2 CM_PORT=5555 SERVICE_GUID=0002c90300000001
NETDEV=eth0 RDMA_DEV=srptest0

# join_link OWN-ADDRESS
join_link() {
	need_own_guest
	modprobe -a virtio_blk virtio_net rdma_rxe
	ip address add "$1/24" dev $NETDEV
	ip link set $NETDEV up
	device_add
	read_port_names
}

# Waits for the host to make a file.
await() { until [ -e "/job/$1" ]; do sleep 0.1; done; }
