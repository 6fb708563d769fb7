# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# Under emulation and KASAN, starting a program costs more than most of what is tested.

for builtin in ln mkdir rm rmdir sleep; do
	[ ! -f /usr/lib/bash/$builtin ] || enable -f /usr/lib/bash/$builtin $builtin
done
