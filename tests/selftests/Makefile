# SPDX-License-Identifier: GPL-2.0
# For tools/testing/selftests/drivers/srpt_rs in a kernel tree, where scripts/add-to-kernel puts it.

TEST_PROGS := $(filter-out lib.sh,$(sort $(wildcard *.sh)))
TEST_FILES := lib.sh lib project released

include ../../lib.mk
