# SPDX-License-Identifier: GPL-2.0

KDIR ?= /lib/modules/$(shell uname -r)/build
kbuild = $(MAKE) -C "$(KDIR)" M="$(CURDIR)"

# These reach the scripts through the environment, so a name is never read as shell code.
override IMAGE := $(value IMAGE)
export IMAGE WRITABLE MINUTES SEED

.PHONY: modules install clean demo check lint shell soak bench help

modules:
	@scripts/can-build "$(KDIR)"
	+$(kbuild) modules

install: modules
	+$(kbuild) modules_install

clean:
	rm -rf build srpt_rs/bindings/generated.rs Module.symvers modules.order
	find . -name .git -prune -o -type f \( -name '*.o' -o -name '*.ko' -o -name '*.mod' -o \
		-name '*.mod.c' -o -name '.*.cmd' -o -name '.*.d' -o -name '*.rmeta' \) -exec rm -f {} +

demo check lint soak bench:
	@scripts/$@

shell:
	@scripts/vm

help:
	@echo 'With the tools on PATH and nothing else:'
	@echo '  make [KDIR=DIR]  build srpt_rs.ko for the running kernel, or for a prepared tree'
	@echo '  make install     install it for that kernel (needs root)'
	@echo '  make clean       remove what was built in the checkout'
	@echo
	@echo 'In a cached Debian root and in QEMU. These need root, or sudo, to install'
	@echo 'mmdebstrap and to chroot; they load nothing into the running kernel:'
	@echo '  make demo        export a disk and use it, step by step, on the stock kernel'
	@echo '    IMAGE=FILE       export FILE instead, read-only unless WRITABLE=1'
	@echo '  make check       run the linters and all tests'
	@echo '  make lint        run the linters'
	@echo '  make soak        run faults and hostile initiators for MINUTES=30, from SEED'
	@echo '  make bench       compare speed and memory with ib_srpt'
	@echo '  make shell       open a shell in a guest; see scripts/vm --help'
	@echo
	@echo 'The cache is $$SRPT_RS_CACHE, or else ~/.cache/srpt_rs.'
