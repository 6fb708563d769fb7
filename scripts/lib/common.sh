# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# Shared by the host-side scripts: the cache, progress, and the build root.

set -euo pipefail

TOP=$(cd "$(dirname "${BASH_SOURCE[0]}")/../.." && pwd)
CACHE=${SRPT_RS_CACHE:-${XDG_CACHE_HOME:-$HOME/.cache}/srpt_rs}
ROOT=$CACHE/root
DEFAULT_SERIES=7.3
SERIES=${SRPT_RS_SERIES:-$DEFAULT_SERIES}
export SRPT_RS_CACHE=$CACHE

# Every guest's kernel gets these. The clocksource watchdog is off because it can deadlock the
# boot; see Documentation/development.rst.
# shellcheck disable=SC2034
BOOT_OPTIONS="console=ttyS0 loglevel=5 panic=-1 oops=panic no_timer_check tsc=nowatchdog"
# A caller can add to them.
BOOT_OPTIONS+=${KERNEL_OPTIONS:+ $KERNEL_OPTIONS}

say() { printf '==> %s\n' "$*" >&2; }

die() {
	printf '%s: %s\n' "${0##*/}" "$*" >&2
	exit 1
}

[[ $SERIES =~ ^[0-9]+\.[0-9]+$ ]] || die "SERIES must be a series of Linux, such as 6.18 or 7.0"

# Prints the comment at the head of the calling script.
usage() { sed -n '3,/^$/s/^# \{0,1\}//p' "$0"; }

# Restarts the calling script under sudo, with the same cache.
need_root() {
	[ "$(id -u)" != 0 ] || return 0
	command -v sudo >/dev/null || die "run this as root: it installs mmdebstrap and uses chroot"
	say "Using sudo: the build root is made with mmdebstrap and entered with chroot"
	exec sudo --preserve-env=SRPT_RS_CACHE,SRPT_RS_MIRROR,SRPT_RS_SERIES,http_proxy,https_proxy \
		--preserve-env=IMAGE,WRITABLE,FABRIC,LANES,JOBS,CASES,MINUTES,SEED \
		"$0" "$@"
}

# progress TITLE COMMAND...: runs a long command quietly, with a line every 30 seconds.
progress() {
	local title=$1 log pid start=$SECONDS next=30
	shift
	mkdir -p "$CACHE/logs"
	log=$CACHE/logs/$(printf %s "$title" | tr -cs 'A-Za-z0-9.' -).log
	say "$title"
	"$@" >"$log" 2>&1 </dev/null &
	pid=$!
	# Background jobs ignore the terminal's interrupt, so pass it on.
	# shellcheck disable=SC2064
	trap "kill_tree $pid; exit 130" INT TERM
	while kill -0 "$pid" 2>/dev/null; do
		sleep 0.2
		if ((SECONDS - start >= next)); then
			printf '    %4d s  %.70s\n' "$next" "$(tail -n 1 "$log")" >&2
			next=$((next + 30))
		fi
	done
	trap - INT TERM
	wait "$pid" || {
		tail -n 40 "$log" >&2
		die "$title: failed; the whole log is $log"
	}
}

kill_tree() {
	local child
	for child in $(pgrep -P "$1"); do kill_tree "$child"; done
	kill "$1" 2>/dev/null || true
}

# once NAME KEY TITLE COMMAND...: runs COMMAND unless it has finished before with this KEY.
# The stamp is written last, so an interrupted step runs again.
once() {
	local stamp=$CACHE/stamps/$1 key=$2 lock
	shift 2
	mkdir -p "$CACHE/stamps"
	exec {lock}>"$stamp.lock"
	flock "$lock"
	if [ "$(cat "$stamp" 2>/dev/null)" != "$key" ]; then
		rm -f "$stamp"
		progress "$@"
		printf '%s\n' "$key" >"$stamp"
	fi
	exec {lock}>&-
}

digest() { cat "$@" | sha256sum | cut -c 1-16; }

# Prints a list file without its comments.
words() { sed 's/#.*//' "$@" | xargs; }

# Runs a command in the build root, with the checkout at /src. The mounts are private to it.
# BIND=DIR or BIND=FILE also makes that appear at /run/bound.
in_root() {
	# shellcheck disable=SC2016
	unshare --mount --propagation private sh -ec '
		root=$1 top=$2 bind=$3; shift 3
		mkdir -p "$root/src"
		mount --rbind /dev "$root/dev"
		mount -t proc proc "$root/proc"
		mount -t tmpfs tmpfs "$root/run"
		mount --bind "$top" "$root/src"
		if [ -n "$bind" ]; then
			if [ -d "$bind" ]; then mkdir "$root/run/bound"; else : >"$root/run/bound"; fi
			mount --bind "$bind" "$root/run/bound"
		fi
		exec chroot "$root" env -i -C /src HOME=/root LANG=C.UTF-8 TERM="${TERM:-dumb}" \
			PATH=/usr/local/bin:/usr/sbin:/usr/bin DEBIAN_FRONTEND=noninteractive \
			${http_proxy:+"http_proxy=$http_proxy"} ${https_proxy:+"https_proxy=$https_proxy"} "$@"
	' sh "$ROOT" "$TOP" "${BIND:-}" "$@"
}

# Where in the build root this checkout's build products go, so that checkouts share no objects.
checkout_dir() { echo "/build/checkouts/$(printf %s "$TOP" | digest)"; }

# kernel_name stock|debug: the name under which the cache keeps that kernel of this series.
kernel_name() { if [ "$SERIES" = $DEFAULT_SERIES ]; then echo "$1"; else echo "$1-$SERIES"; fi; }

kernel_dir() { echo "/build/$(kernel_name "$1")"; }

module_dir() { echo "$(checkout_dir)/$(kernel_name "$1")"; }

kernel_release() { basename "$(readlink "$ROOT$(kernel_dir "$1")/modules")"; }

# build_modules KERNEL SOURCE OUTPUT [MAKE-ARGUMENT...]: the directories are in the build root.
build_modules() {
	local toolchain=() lock
	[ "$1" = stock ] || toolchain=(LLVM=1)
	mkdir -p "$ROOT$3"
	exec {lock}>"$ROOT$3/lock"
	flock "$lock"
	in_root make -s -j2 -C "$(kernel_dir "$1")/tree" M="$2" MO="$3" "${toolchain[@]}" \
		KERNELRELEASE="$(kernel_release "$1")" SRPT_RS_VERSION="$("$TOP/scripts/version")" \
		CONFIG_DEBUG_INFO_BTF_MODULES= "${@:4}" modules
	exec {lock}>&-
}
