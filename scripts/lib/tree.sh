# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=sh
# shellcheck disable=SC2034
# Shared by the scripts in scripts/kbuild, whose argument is a kernel's tree or headers.

refuse() {
	echo "srpt_rs: $*" >&2
	exit 1
}

config() { sed -n "s/^CONFIG_$1=\"\{0,1\}\([^\"]*\).*/\1/p" "$KDIR/.config"; }

# Prints a package's version if its files are in place, as they are in the midst of an upgrade.
debian_version() {
	# shellcheck disable=SC2016
	dpkg-query -Wf '${db:Status-Status} ${Version}\n' "$1" 2>/dev/null |
		sed -n '/^not-installed\|^config-files/!s/.* //p' | head -n 1
}

# Succeeds if this distribution is the one named, or is derived from it.
distribution_is() {
	sed -n 's/^ID\(_LIKE\)\{0,1\}=//p' "${SRPT_RS_OS_RELEASE:-/etc/os-release}" 2>/dev/null |
		grep -qw "$1"
}

# Changes whenever the kernel is built anew, even under the same name.
fingerprint() { cat "$KDIR/.config" "$KDIR/Module.symvers" | sha256sum; }

# Prints a tree for this kernel that has the Rust crate metadata, if there is one.
ready_tree() {
	[ ! -f "$KDIR/rust/libkernel.rmeta" ] || { echo "$KDIR" && return; }
	for tree in "$TREES/$RELEASE" "/var/cache/srpt-rs/$RELEASE"; do
		if [ -f "$tree/fingerprint" ] && [ "$(cat "$tree/fingerprint")" = "$(fingerprint)" ]; then
			echo "$tree"
			return
		fi
	done
	return 1
}

is_kernels_rustc() { [ "$("$1" --version 2>/dev/null)" = "$(config RUSTC_VERSION_TEXT)" ]; }

# Prints the compiler that built the kernel. Distributions install theirs beside the default one, and
# find-tree keeps a copy for when an upgrade has replaced it.
kernels_rustc() {
	if [ -n "$RUSTC" ]; then
		set -- "$RUSTC"
	else
		full=$(config RUSTC_VERSION_TEXT | cut -d ' ' -f 2)
		set -- rustc "rustc-${full%.*}" "/usr/lib/rust-${full%.*}/bin/rustc" \
			"${RUSTUP_HOME:-${HOME:-/root}/.rustup}/toolchains/$full"-*/bin/rustc "$(ready_tree)/compiler/rustc"
	fi
	for candidate; do
		! is_kernels_rustc "$candidate" || { command -v "$candidate" && return; }
	done
	return 1
}

# Prints how the source of a Debian kernel can be had: "installed" or "download".
debian_source() {
	headers=$(debian_version "linux-headers-$RELEASE")
	if [ -f "$TARBALL" ] && [ "$(debian_version "linux-source-$SERIES")" = "$headers" ]; then
		echo installed
	elif [ -n "${FOR_DKMS:-}" ] && [ "$DOWNLOAD_SOURCE" = yes ] && is_in_archive "linux-source-$SERIES=$headers"; then
		echo download
	else
		return 1
	fi
}

is_in_archive() { apt-cache show "$1" 2>/dev/null | grep -q '^Filename: '; }

# The environment has the last word over the file of settings.
read_settings() {
	rustc=${RUSTC:-} source=${KERNEL_SOURCE:-} UNAUDITED_KERNELS=no DOWNLOAD_SOURCE=yes
	# shellcheck source=tools/default/srpt-rs
	[ ! -f "$SETTINGS" ] || . "$SETTINGS"
	RUSTC=${rustc:-${RUSTC:-}} KERNEL_SOURCE=${source:-${KERNEL_SOURCE:-}}
	for setting in "UNAUDITED_KERNELS=$UNAUDITED_KERNELS" "DOWNLOAD_SOURCE=$DOWNLOAD_SOURCE"; do
		case ${setting#*=} in yes | no) ;; *) refuse "$SETTINGS has $setting; write yes or no." ;; esac
	done
}

case ${1:-} in -h | --help) sed -n '3,/^$/s/^# \{0,1\}//p' "$0" && exit ;; esac
[ $# = 1 ] || refuse "usage: ${0##*/} KDIR"
KDIR=$1
TREES=${SRPT_RS_TREES:-$(cd "$(dirname "$0")/../.." && pwd)/build/trees}
RELEASE=$(sed -n 's/.*UTS_RELEASE "\(.*\)"/\1/p' "$KDIR/include/generated/utsrelease.h" 2>/dev/null)
[ -n "$RELEASE" ] ||
	RELEASE=$(sed -n 's/^# Linux\/[^ ]* \([^ ]*\) .*/\1/p' "$KDIR/.config" 2>/dev/null)
SERIES=$(echo "$RELEASE" | grep -oE '^[0-9]+\.[0-9]+')
TARBALL=/usr/src/linux-source-$SERIES.tar.xz
SETTINGS=${SRPT_RS_SETTINGS:-/etc/default/srpt-rs}
read_settings

# bindgen takes the newest libclang, which a newer rustc may have brought and which it may misread.
llvm=$(config RUSTC_LLVM_VERSION 2>/dev/null | sed 's/....$//')
if [ -z "${LIBCLANG_PATH:-}" ] && [ -e "/usr/lib/llvm-$llvm/lib/libclang-$llvm.so.1" ]; then
	export LIBCLANG_PATH="/usr/lib/llvm-$llvm/lib"
fi
