#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# No command changes a read-only LUN, whatever its opcode, its buffers and the kind of backstore. The
# link is soft RoCE or, with LINK=ib, InfiniBand.

# shellcheck source=tests/selftests/lib.sh
. "$(dirname "$0")/lib.sh"
# shellcheck source=tests/selftests/lib/devices.sh
. "$HERE/lib/devices.sh"
# shellcheck source=tests/selftests/lib/scripted.sh
. "$HERE/lib/scripted.sh"

# unchanged DISK|TAPE: ib_srp fills STORE and looks at it, and the scripted initiator may only read.
unchanged() {
	local -n fill=FILL_$1 look=LOOK_$1
	local before
	attach
	lacks "$("$HERE/lib/transcript" "$SG" <<<"$fill")" 'status=[^0]|host='
	before=$("$HERE/lib/transcript" "$SG" <<<"$look")
	matches "$before" '^in:.* status=0 .* residual=0 '
	acl_add $SCRIPTED_ID
	put "$ACL/lun_0/write_protect" 1
	# The core logs an error for most of these commands.
	override /proc/sys/kernel/printk 3
	scripted_passes "$(usual_manager)" read-only/every-opcode
	same "$("$HERE/lib/transcript" "$SG" <<<"$look")" "$before"
}

# shellcheck disable=SC2034
{
	FILL_DISK='out:2048 2a 0 0 0 0 0 0 0 4 0'
	LOOK_DISK=$'in:8 25 0 0 0 0 0 0 0 0 0\n'$(printf 'in:262144 28 0 0 0 %x 0 0 2 0 0\n' 0 2 4 6)
	FILL_TAPE=$'out:512 a 0 0 2 0 0\nout:512 a 0 0 2 0 0\nnone 10 0 0 0 1 0\nout:512 a 0 0 2 0 0'
	LOOK_TAPE=$'none 1 0 0 0 0 0\n'$(printf 'in:512 8 0 0 2 0 0\n%.0s' {1..5})$'\nnone 1 0 0 0 0 0'
}

emulated() {
	backstore "$1" 1
	put "$STORE/attrib/emulate_tpu" 1
	put "$STORE/attrib/emulate_tpws" 1
	unchanged DISK
}

# through_pscsi DISK|TAPE PARAMETER...
through_pscsi() {
	simulated_device "${@:2}"
	pass_through_store
	unchanged "$1"
}

through_tcmu() {
	tcmu_backstore "${1,,}"
	unchanged "$1"
}

need_module sd_mod
need_module sg
link_up "${LINK:-rxe}"
scripted_driver_load
check "read-only: iblock" emulated block
check "read-only: fileio" emulated fileio
check "read-only: a pSCSI disk" through_pscsi DISK lbpu=1 lbpws=1 lbpws10=1
check "read-only: a pSCSI tape" through_pscsi TAPE ptype=1
check "read-only: a TCMU disk" through_tcmu DISK
check "read-only: a TCMU tape" through_tcmu TAPE
