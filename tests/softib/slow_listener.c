// SPDX-License-Identifier: GPL-2.0
/*
 * Keeps the IB CM busy. The IB CM handles one message at a time on each CPU, so all others wait
 * while this module takes its time to refuse a connection to its service.
 */

#include <linux/delay.h>
#include <linux/module.h>
#include <rdma/ib_cm.h>

#define SERVICE_ID 0x736c6f77

static unsigned int delay_ms;
module_param(delay_ms, uint, 0444);
MODULE_PARM_DESC(delay_ms, "How long it takes to refuse a connection");

static struct ib_client client;

static int refuse(struct ib_cm_id *id, const struct ib_cm_event *event)
{
	msleep(delay_ms);
	return -ECONNREFUSED;
}

static int add(struct ib_device *device)
{
	struct ib_cm_id *id = ib_cm_insert_listen(device, refuse, cpu_to_be64(SERVICE_ID));

	if (IS_ERR(id))
		return PTR_ERR(id);
	ib_set_client_data(device, &client, id);
	return 0;
}

static void remove(struct ib_device *device, void *id)
{
	ib_destroy_cm_id(id);
}

static struct ib_client client = { .name = "slow_listener", .add = add, .remove = remove };

static int __init slow_listener_init(void)
{
	return ib_register_client(&client);
}

static void __exit slow_listener_exit(void)
{
	ib_unregister_client(&client);
}

module_init(slow_listener_init);
module_exit(slow_listener_exit);
MODULE_DESCRIPTION("Holds up the IB CM, for tests");
MODULE_LICENSE("GPL");
