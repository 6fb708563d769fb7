#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Parameters and attributes: their defaults, and their limits followed by a login.

# shellcheck source=tests/selftests/lib.sh
. "$(dirname "$0")/lib.sh"

JUNK=(junk -1 1.5 '1 2' 4294967296 99999999999999999999 '%s%n')

serves() {
	log_in "$@"
	round_trip
	log_out
}

defaults() {
	need_own_guest
	driver_load
	group_create
	same "$(cat "$PARAMETERS"/{srp_max_req_size,srpt_srq_size,srpt_service_guid} | xargs)" \
		"8276 4095 0x$(tr -d : <"/sys/class/infiniband/$RDMA_DEV/node_guid")"
	same "$(cd "$GROUP/attrib" && grep . -- * | xargs)" \
		"srp_max_rdma_size:65536 srp_max_rsp_size:256 srp_sq_size:4096 use_srq:0"
	same "$(cat "$GROUP"/{use_cred_req,use_aer,keepalive} | xargs)" "0 0 20"
	matches "$(<$FABRIC/version)" '^srpt_rs [0-9.]+$'
	same "$(<$FABRIC/version)" "srpt_rs $(modinfo -F version srpt_rs)"
}

# refuses_junk FILE MIN MAX
refuses_junk() {
	local before value
	before=$(<"$1")
	for value in "${JUNK[@]}" '' $(($2 - 1)) $(($3 + 1)); do
		fails_with 'Invalid argument|Numerical result out of range' put "$1" "$value"
		same "$(<"$1")" "$before"
	done
	same "$(kernel_log | grep -c "${1##*/} must be a number from $2 to $3")" $((${#JUNK[@]} + 3))
}

# attribute FILE MIN MAX
attribute() {
	local value
	driver_load
	export_disk ramdisk 1
	refuses_junk "$GROUP/$1" "$2" "$3"
	for value in "$2" "$3"; do
		put "$GROUP/$1" "$(printf %#x "$value")"
		same "$(<"$GROUP/$1")" "$value"
		serves
	done
}

cm_port() {
	local file=$FABRIC/discovery_auth/rdma_cm_port
	need_own_guest
	driver_load
	export_disk ramdisk 1
	refuses_junk $file 0 65535
	for CM_PORT in 1 65535; do
		put $file $CM_PORT
		serves
	done
	put $file 0
	nobody_listens
}

# parameter NAME VALUE [LOGIN-OPTION...]: OTHERS holds further parameters.
parameter() {
	# shellcheck disable=SC2086
	driver_load "$1=$2" ${OTHERS:-}
	same "$(<"$PARAMETERS/$1")" "$2"
	export_disk ramdisk 1
	put "$GROUP/attrib/use_srq" 1
	log_in "${@:3}"
	round_trip
}

# shared_queue BUFFERS: the adapter shows the size of the queue that it was asked for. Short IUs
# keep the largest within the budget.
shared_queue() {
	infiniband_up max_srq_wr=65536
	OTHERS="srp_max_req_size=996 srpt_service_guid=1" parameter srpt_srq_size "$1" max_it_iu_size=996
	same "$(counter srq) $(<"$SOFTIB/softib0/last_srq_size")" "1 $1"
}

# This would take 8 GiB, and gets half of the budget for channels, which is a quarter of the memory.
shared_queue_over_budget() {
	local buffers memory
	memory=$(awk '/^MemTotal:/ { print $2 }' /proc/meminfo)
	infiniband_up max_srq_wr=65536
	OTHERS="srp_max_req_size=131072 srpt_service_guid=1" parameter srpt_srq_size 65535
	buffers=$((memory / 8 / 128))
	same "$(counter srq) $(<"$SOFTIB/softib0/last_srq_size")" "1 $buffers"
	logged "srpt_srq_size is cut to $buffers on softib0, because the machine's memory allows no more"
}

memory_limits() {
	driver_load channel_memory_mib=64 data_memory_mib=100
	matches "$(<"$STATUS/memory")" "^budget=channels used=0 limit=$((64 << 20))$"
	matches "$(<"$STATUS/memory")" "^budget=data used=0 limit=$((100 << 20))$"
}

least_shared_queue() {
	parameter srpt_srq_size 4
	same "$(counter srq)" 1
}

# bad_parameter NAME MESSAGE VALUE...
bad_parameter() {
	local value
	need_own_guest
	for value in "${@:3}"; do fails_with 'could not insert' modprobe srpt_rs "$1=$value"; done
	same "$(kernel_log | grep -c "$1 must be $2")" $(($# - 2))
}

bad_names() {
	local name
	driver_load
	group_create
	for name in junk 0x 0x1234 "${INITIATOR}0" 192.0.2.256 1:2:3 $'a\nb' '%s%n'; do
		fails_with 'Invalid argument' mkdir "$GROUP/acls/$name"
		fails_with 'Invalid argument' mkdir "$FABRIC/$name"
	done
	fails_with 'Invalid argument' mkdir "$FABRIC/$TARGET_IP"
	matches "$(kernel_log)" '"a\\x0ab" cannot name an ACL'
	matches "$(kernel_log)" '"0x1234" cannot name a port: it has 4 hex digits'
}

rival_first() {
	need_own_guest
	modprobe ib_srpt
	defer rmmod ib_srpt
	fails_with 'could not insert' modprobe srpt_rs
	matches "$(kernel_log)" 'ib_srpt is loaded, and the two cannot run together'
}

rival_second() {
	need_own_guest
	driver_load
	fails_with 'could not insert' modprobe ib_srpt
	matches "$(kernel_log)" 'ib_srpt cannot be loaded while'
}

link_up
check "defaults" defaults
check "srp_max_rdma_size" attribute attrib/srp_max_rdma_size 65536 16777216
check "srp_max_rsp_size" attribute attrib/srp_max_rsp_size 40 1024
check "srp_sq_size" attribute attrib/srp_sq_size 4 65535
check "use_srq" attribute attrib/use_srq 0 1
check "use_cred_req" attribute use_cred_req 0 1
check "use_aer" attribute use_aer 0 1
check "keepalive" attribute keepalive 0 3600
check "rdma_cm_port" cm_port
check "the limits on memory can be set" memory_limits
check "srp_max_req_size at its least" parameter srp_max_req_size 996 max_it_iu_size=996
check "srp_max_req_size at its most" parameter srp_max_req_size 2147483647
check "srp_max_req_size out of range" \
	bad_parameter srp_max_req_size "a number from 996 to" 995 2147483648 junk
check "srpt_srq_size at its least" least_shared_queue
check "srpt_srq_size at its least, on InfiniBand" shared_queue 4
check "srpt_srq_size at its most, on InfiniBand" shared_queue 65535
check "a shared receive queue that is over the budget is cut" shared_queue_over_budget
check "srpt_srq_size out of range" bad_parameter srpt_srq_size "a number from 4 to" 3 65536 junk
check "srpt_service_guid at its least" parameter srpt_service_guid 0x0000000000000001
check "srpt_service_guid at its most" parameter srpt_service_guid 0xffffffffffffffff
check "srpt_service_guid out of range" \
	bad_parameter srpt_service_guid "1 to 16" 10000000000000000 junk
check "bad names" bad_names
check "loading beside ib_srpt fails, and says so" rival_first
check "ib_srpt cannot be loaded on top" rival_second
