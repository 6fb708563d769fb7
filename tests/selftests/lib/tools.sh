# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# For tests of the administrator's tools: this project's, and targetcli.

# In a kernel tree, the files that these tests need lie below them.
PROJECT=$HERE/project
[ -d "$PROJECT" ] || PROJECT=$HERE/../..
PATH=$(realpath "$PROJECT/tools"):$PATH

# targetcli needs a system bus, and keeps state in $HOME.
targetcli_ready() {
	need_tools targetcli targetctl
	export TARGETCLI_HOME=$WORK/targetcli
	[ ! -S /run/dbus/system_bus_socket ] || return 0
	need_tools dbus-daemon
	defer rm -f /run/dbus/system_bus_socket
	defer kill "$(dbus-daemon --system --fork --nopidfile --print-pid)"
}

# For tests that clear the whole target configuration, or change what modprobe loads.
need_idle_target() {
	need_own_guest
	if [ -d /sys/module/srpt_rs ] || [ -d /sys/module/ib_srpt ] ||
		compgen -G "$CONFIGFS/core/*_[0-9]*" >/dev/null; then
		skip "a target is configured"
	fi
}

# Undoes all that a test under need_idle_target may have done.
reset_target() {
	if compgen -G "$CONFIGFS/core/*_[0-9]*" >/dev/null || compgen -G "$FABRIC/*/tpgt_*" >/dev/null; then
		targetctl clear
	fi
	remove "$FABRIC"
	unload srpt_rs
	unload ib_srpt
	rm -f /etc/modprobe.d/{srpt-switch,srpt_rs,srptest}.conf
}
