#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Usage: tests/demo.sh [--quick]
# Runs "make demo" as the README says, and prints KTAP.

set -uo pipefail
cd "$(dirname "$0")/.." || exit
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
# shellcheck source=tests/host-ktap.sh
. tests/host-ktap.sh

# scratch_disk DEVICE [VARIABLE=VALUE]
scratch_disk() {
	make demo "${@:2}" | tee "$work/said" && [ "$(grep -c '/mnt/file.: OK' "$work/said")" = 3 ] &&
		grep -qE "^id=.* device=$1/1 .* written_bytes=[0-9]{7}" "$work/said"
}

own_image() {
	# shellcheck disable=SC2016
	local image=$work/'it'\''s $(false), "an" image'
	head -c 2M /dev/urandom | tee "$work/copy" >"$image"
	make demo FABRIC=roce IMAGE="$image" | tee "$work/said" &&
		grep -qE '^sda +2M +1' "$work/said" && cmp "$image" "$work/copy"
}

missing_image() { ! make demo IMAGE="$work/none" 2>"$work/said" && grep 'is not a file' "$work/said"; }

unknown_fabric() { ! make demo FABRIC=fc 2>"$work/said" && grep 'FABRIC must be ib or roce' "$work/said"; }

no_tree() { ! make KDIR="$work/none" 2>"$work/said" && grep 'no kernel tree at' "$work/said"; }

check "make demo verifies its files over InfiniBand" scratch_disk softib0
# The next case has RoCE too, so the quick suite does without this one.
[ "${1:-}" = --quick ] || check "make demo FABRIC=roce verifies its files" scratch_disk rxe0 FABRIC=roce
check "make demo exports an image with an awkward name, read-only" own_image
check "make demo names a missing image" missing_image
check "make demo names the fabrics" unknown_fabric
check "make says what is missing" no_tree
finish
