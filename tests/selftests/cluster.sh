#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Persistent reservations as a cluster uses them. Node A has one path and fences as fence_scsi does.
# Node B has two paths and uses mpathpersist, as fence_mpath does.

# shellcheck source=tests/selftests/lib.sh
. "$(dirname "$0")/lib.sh"
# shellcheck source=tests/selftests/lib/devices.sh
. "$HERE/lib/devices.sh"

MAP=srptestpaths
# WRITE EXCLUSIVE, REGISTRANTS ONLY
TYPE=--prout-type=5

# Prints names for the ACL of the selected link's ib_srp.
as_targetcli() { echo "$INITIATOR"; }
with_ib() { echo "ib.${INITIATOR#0x}"; }
in_upper_case() { echo "${INITIATOR^^}"; }
in_bytes() { sed -E 's/^0x//; s/..\B/&:/g' <<<"$INITIATOR"; }
in_groups() { sed -E 's/^0x//; s/....\B/&:/g; s/^/0x/' <<<"$INITIATOR"; }
by_guid() { echo "$INITIATOR_GUID"; }
by_address() { echo "$INITIATOR_IP"; }

# Prints a line for each registrant: its key, its initiator port, and whether it is the holder.
registrants() {
	sg_persist -n --read-full-status "$1" | awk '
		/Key=/ { printf "%s%s", (n++ ? "\n" : ""), $1 }
		/<< Reservation holder >>/ { printf " holder" }
		NF == 16 { gsub(/ /, ""); printf " 0x%s", $0 }'
}

# Logs node B in over both links, under ACLs that FUNCTION names, and sets PATH_IDS and B_DISK.
start_node_b() {
	local link paths=() size wwid
	PATH_IDS=()
	for link in 0 1; do
		link_select $link
		group_create
		lun_add
		acl_add "$("$1")"
		log_in
		PATH_IDS+=("$INITIATOR") paths+=("$(<"/sys/block/${DISK##*/}/dev")" 1)
	done
	size=$(<"/sys/block/${DISK##*/}/size") wwid=$(<"/sys/block/${DISK##*/}/device/wwid")
	dmsetup create --noudevsync $MAP --uuid "mpath-3${wwid#naa.}" \
		--table "0 $size multipath 0 0 1 1 round-robin 0 2 1 ${paths[*]}"
	defer dmsetup remove --noudevsync --retry $MAP
	B_DISK=/dev/$(dmsetup info -c --noheadings -o blkdevname $MAP)
}

write_to() { dd if=/dev/urandom of="$1" bs=4k count=4 oflag=direct; }

fencing() {
	local a_id
	need_tools mpathpersist dmsetup
	backstore ramdisk 1
	start_node_b "$1"
	a_id=0x000000000000000a${INITIATOR:18}
	acl_add "$a_id"
	log_in initiator_ext=a

	mpathpersist --out --register-ignore --param-sark=b "$B_DISK"
	mpathpersist --out --reserve --param-rk=b $TYPE "$B_DISK"
	sg_persist -n --out --register-ignore --param-sark=a "$SG"
	same "$(registrants "$SG" | sed 's/ holder//' | sort | xargs)" \
		"Key=0xa $a_id Key=0xb ${PATH_IDS[0]} Key=0xb ${PATH_IDS[1]}"
	matches "$(registrants "$SG")" '^Key=0xb holder'
	write_to "$B_DISK"

	sg_persist -n --out --preempt-abort --param-rk=a --param-sark=b $TYPE "$SG"
	same "$(registrants "$SG")" "Key=0xa holder $a_id"
	fails_with 'Invalid exchange' write_to "$B_DISK"
	write_to "$DISK"

	mpathpersist --out --register-ignore --param-sark=b "$B_DISK"
	mpathpersist --out --preempt-abort --param-rk=b --param-sark=a $TYPE "$B_DISK"
	fails_with 'Invalid exchange' write_to "$DISK"
	write_to "$B_DISK"
}

# full_status SG ALLOCATION-LENGTH: the length is below 256, and in hex.
full_status() { "$HERE/lib/transcript" "$1" <<<"in:512 5e 3 0 0 0 0 0 0 $2 0"; }

# same_list_as_lio TYPE COMMAND...: through the loopback fabric, the list is LIO's own.
same_list_as_lio() {
	local ours
	"${@:2}"
	loop_back
	attach
	within 30 sg_raw "$LOCAL_SG" 0 0 0 0 0 0
	sg_persist -n --out --register --param-sark=1 "$LOCAL_SG"
	sg_persist -n --out --register --param-sark=2 "$SG"
	sg_persist -n --out --reserve --param-rk=2 "--prout-type=$1" "$SG"
	ours=$(sg_persist -nsHH "$SG")
	same "$ours" "$(sg_persist -nsHH "$LOCAL_SG")"
	matches "$(full_status "$SG" ff)" 'status=0 .* residual=408 '
	# These 12 bytes are 00000002 00000060 00000000: the header has the length of the whole list.
	matches "$(full_status "$SG" c)" 'status=0 .* residual=500 crc=cc1199a4$'
	matches "$(full_status "$SG" 0)" 'status=0 .* residual=512 '
}

need_own_guest
need_tools sg_persist
need_module sd_mod
need_module sg
# send_list ACTION BYTES HEX...: a PERSISTENT RESERVE OUT whose list begins so, and goes on with zeroes.
send_list() {
	printf '%b' "$(printf '\\x%s' "${@:3}")" >"$WORK/list"
	truncate -s "$2" "$WORK/list"
	sg_raw -s "$2" -i "$WORK/list" "$SG" 5f "$1" 0 0 0 0 0 "$(printf %x $(($2 >> 8)))" "$(printf %x $(($2 & 255)))" 0
}

# transport_id DIGITS
transport_id() { echo "--transport-id=4,0,0,0,0,0,0,0$(sed -E 's/../,&/g' <<<"$1")"; }

# The core logs each list that it refuses itself.
only_whole_transport_ids() {
	local other=0000000000000002${INITIATOR_GUID//:/} zeroes=(00 00 00 00 00 00 00) port
	export_disk ramdisk 1
	acl_add "0x$other"
	log_in initiator_ext=2
	within 10 unit_is_ready
	sg_persist -n --out --register --param-sark=0xb "$SG"
	log_in
	within 10 unit_is_ready
	fails_with 'Invalid field in parameter list' send_list 0 8192 \
		"${zeroes[@]}" 00 "${zeroes[@]}" 0a 00 00 00 00 08 00 00 00 00 00 1f e4
	sg_persist -n --out --register --param-sark=0xa "$SG"
	sg_persist -n --out --reserve --param-rk=0xa --prout-type=1 "$SG"
	port=$(<"$GROUP/rtpi")
	fails_with 'Invalid field in parameter list' send_list 7 28 \
		"${zeroes[@]}" 0a "${zeroes[@]}" 0b 00 00 00 "$(printf %x "$port")" 00 00 00 04 04
	is_false grep 'SPC-3 PR' <(kernel_log)
	sg_persist -n --out --register-move --param-rk=0xa --param-sark=0xb --prout-type=1 \
		--relative-target-port="$(printf %x "$port")" "$(transport_id "$other")" "$SG"
	matches "$(registrants "$SG")" "Key=0xb holder 0x$other"
}

# The core keeps a hold on the mapped LUN, so that unmapping it would never end.
unmapping_after_a_failed_registration() {
	export_disk ramdisk 1
	log_in
	within 10 unit_is_ready
	fails_with 'Illegal request' sg_persist -n --out --register --param-sark=0xa \
		"$(transport_id "0000000000000009${INITIATOR_GUID//:/}")" "$SG"
	matches "$(kernel_log)" 'SPEC_I_PT: Unable to locate'
	# A failure that takes no hold must release none.
	fails_with 'Illegal request' sg_persist -n --out --register-ignore --param-sark=0xa \
		"$(transport_id "${INITIATOR#0x}")" "$SG"
	log_out
	remove "$ACL/lun_0/lun"
	rmdir "$ACL/lun_0"
}

need_module dm-round-robin
put /etc/multipath.conf $'defaults {\n\treservation_key 0xb\n}'
defer rm /etc/multipath.conf
link_up rxe 1
link_up rxe 0
driver_load
check "READ FULL STATUS agrees with LIO's own list" same_list_as_lio 5 backstore ramdisk 1
check "READ FULL STATUS agrees with LIO's own list on TCMU, when all registrants hold" \
	same_list_as_lio 7 tcmu_backstore disk
check "whole TransportIDs are taken, and others never reach the core" only_whole_transport_ids
check "a LUN can be unmapped after REGISTER with SPEC_I_PT has failed" unmapping_after_a_failed_registration
for spelling in as_targetcli with_ib in_upper_case in_bytes in_groups by_guid by_address; do
	check "two nodes fence each other, with ACLs named ${spelling//_/ }" fencing $spelling
done
