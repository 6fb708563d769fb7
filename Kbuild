# SPDX-License-Identifier: GPL-2.0

ifneq ($(KBUILD_EXTMOD),)
CONFIG_INFINIBAND_SRPT_RS := m
endif

obj-$(CONFIG_INFINIBAND_SRPT_RS) += srpt_rs.o
srpt_rs-y := srpt_rs/srpt_rs.o srpt_rs/bindings/helpers.o

CFLAGS_srpt_rs/bindings/helpers.o := -I$(src)/srpt_rs/bindings \
	-Wno-missing-prototypes -Wno-missing-declarations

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
