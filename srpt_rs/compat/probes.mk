# SPDX-License-Identifier: GPL-2.0
# Finds out what the kernel has. Distributions backport, so its version would not tell.

# $(call srpt_rs_probe,FEATURE,WORD,FILE)
srpt_rs_probe = $(shell grep -qsw $(2) $(3) && echo HAVE_$(1))

srpt_rs_features := \
	$(call srpt_rs_probe,ACTIVE_NS_REFS,__ns_ref_active_read,$(srctree)/include/linux/ns_common.h) \
	$(call srpt_rs_probe,DIRECT_COMPL,direct_compl_supp,$(srctree)/include/target/target_core_fabric.h) \
	$(shell grep -qs CStrExt $(objtree)/rust/libkernel.rmeta && echo HAVE_CORE_CSTR)

ccflags-y += $(addprefix -D,$(srpt_rs_features))
rustflags-y += $(addprefix --cfg ,$(srpt_rs_features))
