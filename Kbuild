# SPDX-License-Identifier: GPL-2.0

ifneq ($(KBUILD_EXTMOD),)
CONFIG_INFINIBAND_SRPT_RS := m
endif

obj-$(CONFIG_INFINIBAND_SRPT_RS) += srpt_rs.o
srpt_rs-y := srpt_rs/srpt_rs.o srpt_rs/bindings/helpers.o

include $(src)/srpt_rs/compat/probes.mk

CFLAGS_srpt_rs/bindings/helpers.o := -I$(src)/srpt_rs/bindings \
	-Wno-missing-prototypes -Wno-missing-declarations \
	-DSRPT_RS_VERSION='"$(or $(SRPT_RS_VERSION),$(shell $(src)/scripts/version))"'

# The kernel's bindings crate has no RDMA or target headers, so bindgen runs here too.
srpt_rs_bindings := srpt_rs/bindings/generated.rs
export SRPT_RS_BINDINGS := $(abspath $(obj)/$(srpt_rs_bindings))
targets += $(srpt_rs_bindings)

# Of the compiler's flags, libclang needs only those that decide layouts.
srpt_rs_bindgen_cflags = -w -Wp,-MMD,$(depfile) --target=$(shell $(CC) -dumpmachine) \
	$(NOSTDINC_FLAGS) $(LINUXINCLUDE) -include $(srctree)/include/linux/compiler_types.h \
	$(filter -D% --target=%,$(KBUILD_CPPFLAGS)) -fno-builtin -D__BINDGEN__ -DMODULE \
	$(filter -std=% -D% -fms-% -fshort-wchar -funsigned-char -frandomize-%,$(KBUILD_CFLAGS)) \
	-DKBUILD_MODNAME='"srpt_rs"' -I$(src)/srpt_rs/bindings

quiet_cmd_srpt_rs_bindgen = BINDGEN $@
      cmd_srpt_rs_bindgen = mkdir -p $(@D); \
	$(BINDGEN) $< $(shell grep -Ev '^$(pound)|^$$' $(src)/srpt_rs/bindings/parameters) \
		-o $@ -- $(srpt_rs_bindgen_cflags); \
	sed -Ei 's/pub fn srpt_rs_(\w+)/$(pound)[link_name = "srpt_rs_\1"] pub fn \1/g; \
		s/pub const SRPT_RS_/pub const /g' $@

$(obj)/$(srpt_rs_bindings): $(src)/srpt_rs/bindings/helpers.c \
		$(src)/srpt_rs/bindings/parameters FORCE
	$(call if_changed_dep,srpt_rs_bindgen)

$(obj)/srpt_rs/srpt_rs.o: $(obj)/$(srpt_rs_bindings)

ifeq ($(CONFIG_INFINIBAND_SRPT_RS_KUNIT_TEST),y)
ifeq ($(CONFIG_KUNIT),)
$(error CONFIG_INFINIBAND_SRPT_RS_KUNIT_TEST needs a kernel with CONFIG_KUNIT)
endif

# Outside a kernel tree, rustc does not know of the first option. The kunit_tests macro asks for
# the second, although a module can use KUnit just as well when that is a module too.
RUSTFLAGS_srpt_rs/srpt_rs.o := --cfg CONFIG_INFINIBAND_SRPT_RS_KUNIT_TEST --cfg 'CONFIG_KUNIT="y"'

# Kbuild runs doctests only for the kernel crate, so the examples are compiled as modules.
srpt_rs_examples := srpt_rs/examples.rs
export SRPT_RS_EXAMPLES := $(abspath $(obj)/$(srpt_rs_examples))
targets += $(srpt_rs_examples)

quiet_cmd_srpt_rs_examples = GEN     $@
      cmd_srpt_rs_examples = mkdir -p $(@D); \
	for layer in rdma lio; do \
		echo "mod $$layer {"; \
		sed -n '\|^//! ```$$|,\|^//! ```$$|{ /```/d; s|^//! \?||p; }' \
			$(src)/srpt_rs/$$layer/mod.rs; \
		echo "}"; \
	done >$@

$(obj)/$(srpt_rs_examples): $(src)/srpt_rs/rdma/mod.rs $(src)/srpt_rs/lio/mod.rs FORCE
	$(call if_changed,srpt_rs_examples)

$(obj)/srpt_rs/srpt_rs.o: $(obj)/$(srpt_rs_examples)
endif
