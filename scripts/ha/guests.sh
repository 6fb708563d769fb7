# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# The host's side of scripts/ha/machine: starts guests, and runs commands and the manual's blocks in
# them. WORK is a directory for their files.

PAGE=$TOP/Documentation/high-availability.rst
# The seconds that a guest may take over one order.
PATIENCE=300
declare -A guests

# eventually COMPLAINT COMMAND...
eventually() {
	local deadline=$((SECONDS + PATIENCE))
	until "${@:2}"; do
		((SECONDS < deadline)) || { echo "$1 after $PATIENCE seconds." && return 1; }
		sleep 0.1
	done
}

has_written_or_stopped() { [ -s "$WORK/$1/$2" ] || ! kill -0 "${guests[$1]}" 2>/dev/null; }

# await MACHINE FILE: waits until the guest has written something to that file of its job.
await() {
	eventually "$1 has not finished" has_written_or_stopped "$@" || return
	[ -s "$WORK/$1/$2" ] || { cat "$WORK/$1.log" && echo "$1 has stopped." && return 1; }
}

# boot MACHINE VM-OPTION...: returns once QEMU runs, so that the next guest finds its links.
boot() {
	mkdir -p "$WORK/$1"
	rm -f "$WORK/$1/console"
	"$TOP/scripts/vm" --kernel stock --cpus 1 --memory 768 --timeout 3600 --job "$WORK/$1" "${@:2}" \
		scripts/ha/machine "$1" >"$WORK/$1.log" 2>&1 &
	guests[$1]=$!
	await "$1" console
}

boot_node() {
	boot "$1" --link "$WORK/to-$1" --link "$WORK/drbd" --disk "$WORK/$1.img" --disk "$WORK/$1-state.img"
}

boot_initiator() { boot initiator --no-module --link "$WORK/to-node-a" --link "$WORK/to-node-b"; }

# Fails if a guest's kernel has reported a bug.
shut_down() {
	local machine status=0
	for machine in "${!guests[@]}"; do touch "$WORK/$machine/stop"; done
	for machine in "${!guests[@]}"; do
		wait "${guests[$machine]}" || { cat "$WORK/$machine.log" && status=1; }
		unset "guests[$machine]"
	done
	return $status
}

kill_guests() {
	local pid
	for pid in "${guests[@]}"; do kill_tree "$pid"; done
	wait
}

# on MACHINES COMMANDS: runs them on each machine at once, and prints what they print.
on() {
	local machine status=0
	for machine in $1; do
		rm -f "$WORK/$machine"/{result,said}
		printf '%s\n' "$2" >"$WORK/order"
		mv "$WORK/order" "$WORK/$machine/order"
	done
	for machine in $1; do
		await "$machine" result && [ "$(<"$WORK/$machine/result")" = 0 ] || status=1
		[ ! -f "$WORK/$machine/said" ] || sed -E 's/^(\/[^ ]*> )+//; /^$/d; '"s/^/$machine: /" "$WORK/$machine/said"
	done
	return $status
}

# Prints the commands of the page's block with this name.
block() {
	awk -v name="$1" '
		$1 == ":name:" && $2 == name { depth = index($0, ":"); next }
		depth && NF { if (match($0, /[^ ]/) < depth) exit; print substr($0, depth) }' "$PAGE"
}

# follow MACHINES NAME: shows a block of the page, and runs it.
follow() {
	local commands
	commands=$(block "$2")
	[ -n "$commands" ] || { echo "The page has no block $2." && return 1; }
	echo "$2" >>"$WORK/followed"
	printf '[%s]\n    %s\n' "$1" "${commands//$'\n'/$'\n'    }"
	on "$1" "$commands"
}

followed_every_block() {
	diff <(awk '$1 == ":name:" { print $2 }' "$PAGE" | sort) <(sort -u "$WORK/followed") &&
		(($(grep -c 'code-block::' "$PAGE") == $(grep -c ':name:' "$PAGE")))
}
