# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# Runs jobs that print KTAP, a few at a time, and adds up their results.

LOGS=$ROOT$(checkout_dir)/logs/${0##*/}
LANES=${LANES:-$(($(nproc) < 6 ? $(nproc) : 6))}
running=()

start_jobs() {
	rm -rf "$LOGS"
	mkdir -p "$LOGS"
	trap stop_jobs INT TERM
}

stop_jobs() {
	local pid
	for pid in "${running[@]}"; do kill_tree "$pid"; done
	exit 130
}

# A job that fails, or reports nothing, without naming a failed case counts as one itself.
run_job() {
	local log=$LOGS/$1.log start=$SECONDS status=0
	"${@:2}" >"$log" 2>&1 </dev/null || status=$?
	if ! grep -q '^not ok' "$log" && { ((status != 0)) || ! grep -q '^ok' "$log"; }; then
		echo "not ok 0 $1 ended with status $status" >>"$log"
	fi
	printf '==> %s (%d s)\n%s\n' "$1" $((SECONDS - start)) "$(<"$log")"
}

wait_for_lane() { while (($(jobs -rp | wc -l) >= LANES)); do wait -n || true; done; }

# job NAME COMMAND...
job() {
	wait_for_lane
	say "Starting $1"
	run_job "$@" &
	running+=($!)
}

# guest NAME [VM-OPTION VALUE]... [VARIABLE=VALUE]... SELFTEST...
guest() {
	local name=$1 options=() variables=()
	shift
	while [[ $1 == --* ]]; do options+=("$1" "$2") && shift 2; done
	while [[ $1 == *=* ]]; do variables+=("$1") && shift; done
	job "$name" "$TOP/scripts/vm" --timeout 3600 "${options[@]}" \
		env "SEED=${SEED:-1}" "${variables[@]}" scripts/guest/selftests "$@"
}

# Prints the failures again, and the totals. A skipped case is no pass.
finish_jobs() {
	local failures passed
	wait
	failures=$(cd "$LOGS" && grep -aHE '^not ok|^(ok|1\.\.0) .*# SKIP' -- *.log) || true
	passed=$(cat "$LOGS"/*.log | grep -a '^ok' | grep -vc '# SKIP') || true
	[ -z "$failures" ] || printf '\n%s\nThe logs are in %s.\n' "$failures" "$LOGS"
	echo "$passed passed, $(grep -c . <<<"$failures") failed"
	[ -z "$failures" ]
}
