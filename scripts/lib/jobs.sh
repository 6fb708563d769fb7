# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# Runs jobs that print KTAP, a few at a time, and adds up their results.
#
# JOBS=REGEX runs only the jobs and the selftests whose whole names match, and CASES=REGEX only such
# cases in guests.

LOGS=$ROOT$(checkout_dir)/logs/$(kernel_name "${0##*/}")
LANES=${LANES:-$(($(nproc) < 6 ? $(nproc) : 6))}
running=()

start_jobs() {
	[[ $LANES =~ ^[1-9][0-9]{0,2}$ ]] || die "LANES must be a positive number"
	rm -rf "$LOGS"
	mkdir -p "$LOGS"
	trap stop_jobs INT TERM
	# The caller has built what guests need, and an edit from now on is not to reach half of them.
	export SRPT_RS_BUILT=1
}

stop_jobs() {
	local pid
	for pid in "${running[@]}"; do kill_tree "$pid"; done
	exit 130
}

# follow NAME: copies a job's output to its log, and shows and times each result as it comes. A
# case's time includes what the job did since the result before, such as booting.
follow() {
	local line now last=${EPOCHREALTIME/./}
	while IFS= read -r line || [ -n "$line" ]; do
		printf '%s\n' "$line" >>"$LOGS/$1.log"
		[[ $line =~ ^(ok|not ok)\ [0-9]+\ (.*) ]] || continue
		now=${EPOCHREALTIME/./}
		printf '%s: %s %s\n' "$1" "${BASH_REMATCH[1]}" "${BASH_REMATCH[2]}"
		printf '%d %s: %s\n' $(((now - last) / 1000)) "$1" "${BASH_REMATCH[2]%% # *}" >>"$LOGS/times"
		last=$now
	done
}

# A job that fails, or reports nothing, without naming a failed case counts as one itself.
run_job() {
	local log=$LOGS/$1.log start=$SECONDS status=0
	: >"$log"
	"${@:2}" 2>&1 </dev/null | follow "$1" || status=$?
	if ! grep -aq '^not ok' "$log"; then
		if ((status != 0)) || { [ -z "${CASES:-}" ] && ! grep -aq '^ok' "$log"; }; then
			echo "not ok 0 the job ended with status $status" | follow "$1"
		fi
	fi
	echo "$1 $((SECONDS - start))" >>"$LOGS/durations"
	say "Finished $1 in $((SECONDS - start)) s"
}

wait_for_lane() { while (($(jobs -rp | wc -l) >= LANES)); do wait -n || true; done; }

is_chosen() { [[ $1 =~ ^(${JOBS:-.*})$ ]]; }

# job NAME COMMAND...
job() { ! is_chosen "$1" || start_job "$@"; }

start_job() {
	wait_for_lane
	say "Starting $1"
	run_job "$@" &
	running+=($!)
}

# guest NAME [VM-OPTION...] ARGUMENT...: an option's value follows "=", and the arguments are those
# of scripts/guest/selftests.
guest() {
	local name=$1 options=() priority=() argument arguments=() chosen=false
	shift
	while [[ $1 == --* ]]; do
		if [[ $1 == *=* ]]; then options+=("${1%%=*}" "${1#*=}"); else options+=("$1"); fi
		shift
	done
	for argument; do
		if [[ $argument != *=* && $argument != finally ]]; then
			if ! is_chosen "$name" && ! is_chosen "$argument"; then
				# The tags that were meant for this test must not reach the next one.
				arguments+=(ONLY= WITHOUT=)
				continue
			fi
			chosen=true
		fi
		arguments+=("$argument")
	done
	$chosen || return 0
	# A guest that counts instructions loses nothing by waiting. One that runs in real time spins
	# whenever one of its CPUs waits for another that the host has put aside.
	[[ " ${options[*]} " != *" --warp "* ]] || priority=(nice)
	start_job "$name" "${priority[@]}" "$TOP/scripts/vm" --timeout 3600 --job "$LOGS/$name" \
		"${options[@]}" env "SEED=${SEED:-1}" "CASES=${CASES:-}" scripts/guest/selftests "${arguments[@]}"
}

# Prints what each failed job said besides its passes, since a log may not outlive its machine.
show_failures() {
	local log
	for log in "$LOGS"/*.log; do
		grep -aqE "$1" "$log" || continue
		printf '\n==> The log of these failures is %s\n' "$log"
		grep -avP '^ok (?!.*# SKIP)' "$log" | tail -n 150
	done
}

# Prints the failures, the slowest cases and the totals. A skipped case is no pass.
finish_jobs() {
	local failure='^not ok|^(ok|1\.\.0) .*# SKIP' failed passed
	wait
	[ -s "$LOGS/times" ] || die "JOBS and CASES match nothing"
	show_failures "$failure"
	printf '\nThe slowest cases:\n'
	sort -rn "$LOGS/times" | awk 'NR <= 10 { ms = $1; $1 = ""; printf "%7.1f s %s\n", ms / 1000, $0 }'
	failed=$(cat "$LOGS"/*.log | grep -acE "$failure") || true
	passed=$(cat "$LOGS"/*.log | grep -a '^ok' | grep -avc '# SKIP') || true
	printf '\nThis took %d s. The logs are in %s.\n' $SECONDS "$LOGS"
	echo "$passed passed, $failed failed"
	((failed == 0))
}
