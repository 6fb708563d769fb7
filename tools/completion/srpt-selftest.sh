# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# Completion for srpt-selftest(8).

_srpt_selftest() {
	local option=$3 path name
	# Bash makes three words of --option=value.
	[ "$option" != = ] || option=${COMP_WORDS[COMP_CWORD - 2]}
	COMPREPLY=()
	if [ "$option" != --device ]; then
		mapfile -t COMPREPLY < <(compgen -W '--device --help --version' -- "$2")
		return
	fi
	# compgen -W would expand what a device's name holds, so the names are compared here.
	for path in /sys/class/infiniband/*/ports/*; do
		name=${path#/sys/class/infiniband/}
		printf -v name %q "${name/\/ports\//\/}"
		[[ ! -d $path || $name != "$2"* ]] || COMPREPLY+=("$name")
	done
}

complete -F _srpt_selftest srpt-selftest
