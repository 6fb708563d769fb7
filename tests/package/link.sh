#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Makes the selftests' link 0, and leaves it for the rest of the boot.

# shellcheck source=tests/selftests/lib.sh
. "$(dirname "$0")/lib.sh"

link_up rxe
rm "$undo_list"
