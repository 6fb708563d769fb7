# SPDX-License-Identifier: GPL-2.0

KDIR ?= /lib/modules/$(shell uname -r)/build
PREFIX ?= /usr/local
switch := /etc/modprobe.d/srpt-switch.conf
timer := /etc/systemd/system/timers.target.wants/srpt-metrics.timer
tools := srpt-selftest srpt-status srpt-switch
units := srpt-metrics.service srpt-metrics.timer
share = $(DESTDIR)$(PREFIX)/share
unitdir = $(DESTDIR)$(PREFIX)/lib/systemd/system
rules = $(DESTDIR)$(PREFIX)/lib/udev/rules.d/60-srpt-rs.rules
ocf = $(DESTDIR)/usr/lib/ocf
tmpfiles = $(DESTDIR)$(PREFIX)/lib/tmpfiles.d/srpt-rs.conf
kbuild = tree=$$(scripts/kbuild/find-tree "$(KDIR)") && $(MAKE) -C "$$tree" M="$(CURDIR)" \
	RUSTC="$$(scripts/kbuild/find-rustc "$(KDIR)")" $$(scripts/kbuild/find-libclang "$(KDIR)") \
	$$(! grep -qx CONFIG_CC_IS_CLANG=y "$$tree/.config" || echo LLVM=$(or $(LLVM),1))

# These reach the scripts through the environment, so a name is never read as shell code.
override IMAGE := $(value IMAGE)
override JOBS := $(value JOBS)
override CASES := $(value CASES)
export IMAGE WRITABLE FABRIC JOBS CASES LANES MINUTES SEED
ifneq ($(value SERIES),)
export SRPT_RS_SERIES := $(value SERIES)
endif

.PHONY: modules install install-tools install-login uninstall clean deb htmldocs
.PHONY: demo demo-ha check check-full check-dropin lint mutants shell soak bench help

modules:
	+@$(kbuild) modules

# Debian's headers have neither the signing key nor the System.map without which Kbuild skips depmod.
install: modules
	+@$(kbuild) INSTALL_MOD_PATH="$(DESTDIR)" cmd_depmod=: modules_install \
		$$([ ! -f "$$tree/fingerprint" ] || echo CONFIG_MODULE_SIG_ALL=)
	[ -n "$(DESTDIR)" ] || depmod "$$(modinfo -F vermagic "$(or $(MO),.)/srpt_rs.ko" | cut -d ' ' -f 1)"
	@$(MAKE) --no-print-directory install-tools

install-tools:
	install -D -t "$(DESTDIR)$(PREFIX)/sbin" $(addprefix tools/,$(tools))
	install -D -m 644 -t "$(share)/man/man8" tools/srpt-*.8
	install -D -m 644 -t "$(share)/srpt-rs/srpt_status" tools/srpt_status/*.py
	sed -i "s/^\(VERSION *= *\)\"uninstalled\"/\1\"$$(scripts/version)\"/" \
		"$(share)/srpt-rs/srpt_status/__init__.py" $(foreach tool,$(tools),"$(DESTDIR)$(PREFIX)/sbin/$(tool)")
	install -D -m 644 -t "$(share)/srpt-rs" tools/prometheus/alerts.yml tools/prometheus/dashboard.json
	for tool in $(tools); do \
		install -D -m 644 tools/completion/$$tool.sh "$(share)/bash-completion/completions/$$tool" || exit; \
	done
	install -D -t "$(ocf)/resource.d/srpt-rs" tools/pacemaker/SRPLogicalUnit
	install -D -t "$(ocf)/lib/srpt-rs" tools/pacemaker/fence-peer
	install -D -m 644 -t "$(share)/man/man7" tools/pacemaker/*.7
	install -D -m 644 tools/udev/60-srpt-rs.rules "$(rules)"
	install -D -m 644 tools/tmpfiles/srpt-rs.conf "$(tmpfiles)"
	[ -n "$(DESTDIR)" ] || mkdir -p $$(awk '/^d /{ print $$2 }' "$(tmpfiles)")
	install -D -m 644 -t "$(unitdir)" $(addprefix tools/systemd/,$(units))
	sed -i 's|@PREFIX@|$(PREFIX)|' "$(unitdir)/srpt-metrics.service"

install-login:
	install -D -t "$(DESTDIR)$(PREFIX)/sbin" tools/srp-login
	install -D -m 644 -t "$(share)/man/man8" tools/srp-login.8
	install -D -m 644 -t "$(unitdir)" tools/systemd/srp-login@.service
	install -d "$(DESTDIR)/etc/srp-login"
	sed -i "s/^VERSION=.*/VERSION=$$(scripts/version)/" "$(DESTDIR)$(PREFIX)/sbin/srp-login"
	sed -i 's|@PREFIX@|$(PREFIX)|' "$(unitdir)/srp-login@.service"

uninstall:
	rm -f "$(DESTDIR)$(PREFIX)/sbin/srp-login" "$(share)/man/man8/srp-login.8" "$(unitdir)/srp-login@.service"
	[ -n "$(DESTDIR)" ] || ! grep -qsF "$(PREFIX)/sbin/srpt-switch" $(switch) || rm $(switch)
	[ -n "$(DESTDIR)" ] || [ ! "$(timer)" -ef "$(unitdir)/srpt-metrics.timer" ] || \
		systemctl disable $$([ ! -d /run/systemd/system ] || echo --now) srpt-metrics.timer
	rm -f $(foreach tool,$(tools),"$(DESTDIR)$(PREFIX)/sbin/$(tool)" "$(share)/man/man8/$(tool).8" \
		"$(share)/bash-completion/completions/$(tool)") $(foreach unit,$(units),"$(unitdir)/$(unit)")
	rm -rf "$(share)/srpt-rs" "$(rules)" "$(tmpfiles)" "$(ocf)/resource.d/srpt-rs" "$(ocf)/lib/srpt-rs" \
		"$(share)/man/man7/ocf_srpt-rs_SRPLogicalUnit.7"
	for module in "$(DESTDIR)"/lib/modules/*/updates/srpt_rs.ko*; do \
		[ ! -f "$$module" ] || { rm "$$module" && \
			depmod -b "$(DESTDIR)/" "$$(basename "$${module%/updates/*}")"; } || exit; \
	done

clean:
	rm -rf build srpt_rs/bindings/generated.rs srpt_rs/examples.rs Module.symvers modules.order
	find . -name .git -prune -o -type f \( -name '*.o' -o -name '*.ko' -o -name '*.mod' -o \
		-name '*.mod.c' -o -name '.*.cmd' -o -name '.*.d' -o -name '*.rmeta' \) -exec rm -f {} +

deb htmldocs demo demo-ha check check-full lint soak bench:
	@scripts/make/$@

check-dropin:
	@scripts/vm --kernel stock --warp --cpus 1 scripts/guest/selftests \
		names visibility switch quickstart interfaces stored
	@tests/package/run --readme
	@tests/package/run --all
	@tests/layouts/run
	@tests/in-tree/run
	@tests/arm64/run

mutants:
	@tests/host/mutants

shell:
	@scripts/vm

help:
	@echo 'With the tools on PATH and nothing else:'
	@echo '  make [KDIR=DIR]  build srpt_rs.ko for the running kernel, or for a prepared tree'
	@echo '  make install     install it for that kernel, and the tools in PREFIX=/usr/local (needs root)'
	@echo '  make install-login'
	@echo '                   install the login service of an initiator, srp-login (needs root)'
	@echo '  make uninstall   remove them, and switch back to ib_srpt (needs root)'
	@echo '  make clean       remove what was built in the checkout'
	@echo
	@echo 'With their tools if those are installed, or else in the cached root below:'
	@echo '  make deb         build the DKMS package and that of srp-login, in build/'
	@echo '  make htmldocs    build the manual, in build/html/'
	@echo
	@echo 'In a cached Debian root and in QEMU. These need root, or sudo, to install'
	@echo 'mmdebstrap and to chroot; they load nothing into the running kernel:'
	@echo '  make demo        export a disk and use it, step by step, on the stock kernel'
	@echo '    FABRIC=roce      over soft RoCE, and not over InfiniBand'
	@echo '    IMAGE=FILE       export FILE instead, read-only unless WRITABLE=1'
	@echo '  make demo-ha     fail a disk over between two nodes under Pacemaker, with verified I/O'
	@echo '  make check       run the linters, the host tests, and every feature on the stock kernel'
	@echo '  make check-full  build a kernel with KASAN and lockdep, and run all tests on it'
	@echo '    JOBS=REGEX       only these jobs or selftests, such as JOBS=infiniband'
	@echo '    CASES=REGEX      only the cases whose names match'
	@echo '    SERIES=7.0       on that series of Linux, and not on 7.3'
	@echo '  make check-dropin'
	@echo '                   test the package on two kernels, the switch, a build in a kernel tree, and arm64'
	@echo '  make lint        run the linters'
	@echo '  make mutants     see whether the host tests notice each small change to a parser'
	@echo '  make soak        run storms, races, faults and hostile initiators for MINUTES=30, from SEED'
	@echo '  make bench       compare speed and memory with ib_srpt'
	@echo '  make shell       open a shell in a guest; see scripts/vm --help'
	@echo
	@echo 'The cache is $$SRPT_RS_CACHE, or else ~/.cache/srpt_rs.'
