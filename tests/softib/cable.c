// SPDX-License-Identifier: GPL-2.0
/*
 * The cables, and the files in debugfs with which a test makes trouble on them.
 *
 * Each port has a directory, such as softib/softib0/1:
 *
 *   link                0 pulls the cable out, and 1 plugs it in again.
 *   lose_messages       The next N messages of connections that leave the port are lost.
 *   lose_datagrams      The same for datagrams, other than the subnet manager's.
 *   delay_ms            The next message of a connection takes this much longer.
 *   first_private_byte  The next connection request gets this as its first byte of private data.
 *                       The RDMA CM, a user program's only way to the IB CM, always sends 0.
 *
 * All but the first read as 0 again once they have had their effect. Beside the ports are:
 *
 *   breakdown           See breakdown.c.
 *   last_srq_size       The size of the adapter's newest shared receive queue.
 *   longest_read        The most bytes in one RDMA read. Writing 0 starts the figure anew.
 *   empty_writes        The number of RDMA writes without data.
 */

#include "softib.h"

#include <linux/debugfs.h>

/* Returns NULL if the link is down. */
struct softib_port *softib_far_end(struct softib_port *port)
{
	struct softib_adapter *far = softib_adapters[!port->adapter->index];

	if (!far || softib_port_state(port) == IB_PORT_DOWN)
		return NULL;
	return softib_port(&far->ib, port->number);
}

/* Returns the port that a packet reaches, if any. */
struct softib_port *softib_route(struct softib_port *from, u16 dlid)
{
	struct softib_port *far = softib_far_end(from);

	if (dlid == be16_to_cpu(IB_LID_PERMISSIVE))
		return far;
	if (dlid == softib_lid(from))
		return from;
	return far && dlid == softib_lid(far) ? far : NULL;
}

/* Tells whether this message is one of those to lose, and counts it. */
bool softib_loses(u32 *count)
{
	if (!*count)
		return false;
	--*count;
	return true;
}

static int get_link(void *port, u64 *up)
{
	guard(spinlock_irq)(&softib_lock);
	*up = softib_port_state(port) != IB_PORT_DOWN;
	return 0;
}

static int set_link(void *data, u64 up)
{
	struct softib_port *near = data;

	guard(spinlock_irq)(&softib_lock);
	for (int index = 0; index < SOFTIB_ADAPTERS; index++) {
		struct softib_port *port;

		if (!softib_adapters[index])
			continue;
		port = softib_port(&softib_adapters[index]->ib, near->number);
		if (!up == (softib_port_state(port) == IB_PORT_DOWN))
			continue;
		softib_set_port_state(port, up ? IB_PORT_INIT : IB_PORT_DOWN);
		if (!up)
			softib_announce(port, IB_EVENT_PORT_ERR);
	}
	return 0;
}

DEFINE_DEBUGFS_ATTRIBUTE(link_fops, get_link, set_link, "%llu\n");

void softib_add_controls(struct softib_adapter *adapter, struct dentry *parent)
{
	adapter->debugfs = debugfs_create_dir(adapter->ib.node_desc, parent);
	debugfs_create_u32("last_srq_size", 0400, adapter->debugfs, &adapter->last_srq_size);
	debugfs_create_u32("last_vector", 0400, adapter->debugfs, &adapter->last_vector);
	debugfs_create_u32("longest_read", 0600, adapter->debugfs, &adapter->longest_read);
	debugfs_create_u32("most_read_sges", 0600, adapter->debugfs, &adapter->most_read_sges);
	debugfs_create_u32("slow_reads", 0600, adapter->debugfs, &adapter->slow_reads);
	debugfs_create_u32("empty_writes", 0400, adapter->debugfs, &adapter->empty_writes);
	debugfs_create_file("breakdown", 0200, adapter->debugfs, adapter, &softib_breakdown_fops);
	for (u32 number = 1; number <= SOFTIB_PORTS; number++) {
		struct softib_port *port = softib_port(&adapter->ib, number);
		struct softib_mishaps *mishaps = &port->mishaps;
		char name[] = { '0' + number, 0 };
		struct dentry *directory = debugfs_create_dir(name, adapter->debugfs);

		debugfs_create_file_unsafe("link", 0600, directory, port, &link_fops);
		debugfs_create_u32("lose_messages", 0600, directory, &mishaps->lose_messages);
		debugfs_create_u32("lose_datagrams", 0600, directory, &mishaps->lose_datagrams);
		debugfs_create_u32("delay_ms", 0600, directory, &mishaps->delay_ms);
		debugfs_create_u8("retry_count", 0600, directory, &mishaps->retry_count);
		debugfs_create_u8("first_private_byte", 0600, directory,
				  &mishaps->first_private_byte);
	}
}
