/* SPDX-License-Identifier: GPL-2.0 */
/* Helpers for what only some kernels have. probes.mk defines the HAVE_ names. */

#include <linux/version.h>

/*
 * Without this, the core completes each command in its workqueue.
 *
 * WORKAROUND(delayed-lock): Before Linux 7.3, completing in an interrupt can deadlock beside another
 * fabric's ORDERED command. The fix changed no header, so it cannot be probed for.
 */
void srpt_rs_offer_direct_completion(struct target_core_fabric_ops *ops)
{
#ifdef HAVE_DIRECT_COMPL
	ops->direct_compl_supp = 1;
	ops->default_compl_type = LINUX_VERSION_CODE >= KERNEL_VERSION(7, 3, 0) ?
		TARGET_DIRECT_COMPL : TARGET_QUEUE_COMPL;
#endif
}

/* Without a count of its users, a namespace never looks deleted. */
bool srpt_rs_net_is_active(struct net *net)
{
#ifdef HAVE_ACTIVE_NS_REFS
	return __ns_ref_active_read(&net->ns);
#else
	return true;
#endif
}
