#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Exports /dev/vda through the page cache, which is what killing the guest loses.

# shellcheck source=tests/crash/lib.sh
. "$(dirname "$0")/lib.sh"

join_link $TARGET_IP
driver_load "srpt_service_guid=$SERVICE_GUID"
store_create fileio fd_dev_name=/dev/vda,fd_buffered_io=1
group_create
lun_add
acl_add $INITIATOR_IP
touch /job/serving
await stop
