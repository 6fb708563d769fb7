# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# Under emulation and KASAN, starting a program costs more than most of what is tested. A guest
# therefore has these commands as builtins, from scripts/cache/guest.

[ ! -f /usr/local/lib/builtins.so ] || enable -f /usr/local/lib/builtins.so ln mkdir rm rmdir sleep
