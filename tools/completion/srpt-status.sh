# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# Completion for srpt-status(8).

_srpt_status() {
	local option=$3
	local options='--boot --help --interval --json --output --prometheus --sysfs --threshold --version --watch'
	# Bash makes three words of --option=value.
	[ "$option" != = ] || option=${COMP_WORDS[COMP_CWORD - 2]}
	COMPREPLY=()
	case $option in
	--interval | --threshold) ;;
	--output) compopt -o default ;;
	--sysfs) compopt -o dirnames ;;
	*) mapfile -t COMPREPLY < <(compgen -W "$options" -- "$2") ;;
	esac
}

complete -F _srpt_status srpt-status
