#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Sends mutated IUs while ib_srp verifies a LUN of its own on the same port.
# IUS is how many (default 3000). SEED repeats an earlier run. LINK=ib uses InfiniBand, and not
# soft RoCE.

# shellcheck source=tests/selftests/lib.sh
. "$(dirname "$0")/lib.sh"
# shellcheck source=tests/selftests/lib/scripted.sh
. "$HERE/lib/scripted.sh"

SEED=${SEED:-$SRANDOM}
IUS=${IUS:-3000}
# Starting fio costs more than a short pass, so a long run has longer ones.
PASS_SIZE=$((IUS > 10000 ? 8192 : 512))k

# Runs fio again and again, and leaves a line in WORK/passes for each time that it succeeds.
keep_verifying() {
	until [ -e "$WORK/stop" ]; do
		verified_io --rate_iops=40 --size="$PASS_SIZE" >"$WORK/fio" 2>&1 || return
		no_recovery
		renew_log
		echo >>"$WORK/passes"
	done
}

mutate_beside_ib_srp() {
	local verifier status=0
	log_in
	keep_verifying &
	verifier=$!
	scripted_passes "$(usual_manager)" \
		--seed "$SEED" --ius "$IUS" mutate/ius || status=$?
	touch "$WORK/stop"
	wait $verifier || fail "ib_srp's verification failed: $(<"$WORK/fio")"
	note "ib_srp verified its LUN $(wc -l <"$WORK/passes") times meanwhile"
	no_recovery
	return $status
}

# The mutator may do anything to the LUN that it sees, so its ACL shows it only its own.
private_lun() {
	backstore block 4
	lun_add 1
	ACL=$GROUP/acls/$SCRIPTED_ID
	make_directory "$ACL"
	make_directory "$ACL/lun_0"
	make_link "$GROUP/lun/lun_1" "$ACL/lun_0/lun"
}

need_tools fio
link_up "${LINK:-rxe}"
scripted_driver_load
export_disk block 16
private_lun

echo "# To repeat this run: SEED=$SEED IUS=$IUS"
check "mutated IUs get their due, and ib_srp sees no error" mutate_beside_ib_srp
check "every channel is released" within 30 channels_are 0
