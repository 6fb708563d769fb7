# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# What every test sources first.

HERE=$(dirname "$(realpath "${BASH_SOURCE[0]}")")
# shellcheck source=tests/selftests/lib/builtins.sh
. "$HERE/lib/builtins.sh"
# shellcheck source=tests/selftests/lib/ktap.sh
. "$HERE/lib/ktap.sh"
# shellcheck source=tests/selftests/lib/link.sh
. "$HERE/lib/link.sh"
# shellcheck source=tests/selftests/lib/infiniband.sh
. "$HERE/lib/infiniband.sh"
# shellcheck source=tests/selftests/lib/target.sh
. "$HERE/lib/target.sh"
# shellcheck source=tests/selftests/lib/initiator.sh
. "$HERE/lib/initiator.sh"
