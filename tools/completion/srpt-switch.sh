# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# Completion for srpt-switch(8).

_srpt_switch() {
	COMPREPLY=()
	((COMP_CWORD > 1)) || mapfile -t COMPREPLY < <(compgen -W 'on off status --help --version' -- "$2")
}

complete -F _srpt_switch srpt-switch
