// SPDX-License-Identifier: GPL-2.0
/*
 * For tests only: lends the active side of the IB CM to user space, over RoCE.
 *
 * RoCE has no subnet administrator to ask for a path, and the RDMA CM puts a header of its own
 * in the private data, so nothing else can send a plain CM request there. Each open file of
 * /dev/srp_cm_relay is one connection identifier. A write sends one CM message and a read
 * returns one event. The queue pair is the caller's business.
 *
 * The other end of this interface is tests/initiator/src/rdma/ib_cm.rs.
 */

#include <linux/kfifo.h>
#include <linux/miscdevice.h>
#include <linux/module.h>
#include <linux/netdevice.h>
#include <linux/poll.h>
#include <rdma/ib_addr.h>
#include <rdma/ib_cache.h>
#include <rdma/ib_cm.h>

enum relay_kind {
	RELAY_REQ,
	RELAY_REP,
	RELAY_RTU,
	RELAY_REJ,
	RELAY_DREQ,
	RELAY_DREP,
	RELAY_TIMEOUT,
};

/* Used in both directions. A field that a kind of message lacks is zero. */
struct relay_message {
	u32 kind;
	u32 ifindex;
	u32 port;
	u32 gid_index;
	u32 mtu;
	u32 qpn;
	u32 psn;
	u32 reads;
	u32 reason;
	u32 length;
	u64 service_id;
	u8 dgid[16];
	u8 data[200];
};

struct relay {
	struct mutex lock; /* Serializes reads and writes. */
	struct ib_device *device;
	struct ib_cm_id *id;
	wait_queue_head_t wait;
	DECLARE_KFIFO(events, struct relay_message, 8);
};

/* The CM reports one identifier's events one at a time, so the queue has a single writer. */
static int relay_event(struct ib_cm_id *id, const struct ib_cm_event *event)
{
	struct relay *relay = id->context;
	struct relay_message message = {};

	switch (event->event) {
	case IB_CM_REP_RECEIVED:
		message.kind = RELAY_REP;
		message.qpn = event->param.rep_rcvd.remote_qpn;
		message.psn = event->param.rep_rcvd.starting_psn;
		message.reads = event->param.rep_rcvd.initiator_depth;
		message.length = IB_CM_REP_PRIVATE_DATA_SIZE;
		break;
	case IB_CM_REJ_RECEIVED:
		message.kind = RELAY_REJ;
		message.reason = event->param.rej_rcvd.reason;
		message.length = IB_CM_REJ_PRIVATE_DATA_SIZE;
		break;
	case IB_CM_DREQ_RECEIVED:
		message.kind = RELAY_DREQ;
		break;
	case IB_CM_DREP_RECEIVED:
		message.kind = RELAY_DREP;
		break;
	case IB_CM_REQ_ERROR:
	case IB_CM_DREQ_ERROR:
		message.kind = RELAY_TIMEOUT;
		break;
	default:
		return 0;
	}
	if (message.length)
		memcpy(message.data, event->private_data, message.length);
	kfifo_put(&relay->events, message);
	wake_up_interruptible(&relay->wait);
	return 0;
}

static int relay_attach(struct relay *relay, int ifindex)
{
	struct net_device *netdev = dev_get_by_index(&init_net, ifindex);
	struct ib_device *device;
	struct ib_cm_id *id;

	if (!netdev)
		return -ENODEV;
	device = ib_device_get_by_netdev(netdev, RDMA_DRIVER_UNKNOWN);
	dev_put(netdev);
	if (!device)
		return -ENODEV;
	id = ib_create_cm_id(device, relay_event, relay);
	if (IS_ERR(id)) {
		ib_device_put(device);
		return PTR_ERR(id);
	}
	relay->device = device;
	relay->id = id;
	return 0;
}

struct lookup {
	struct completion done;
	int error;
};

static void lookup_done(int error, struct sockaddr *from, struct rdma_dev_addr *link, void *context)
{
	struct lookup *lookup = context;

	lookup->error = error;
	complete(&lookup->done);
}

/* Fills in the destination's MAC address, which the CM expects to find in a RoCE path. */
static int lookup_neighbour(struct sa_path_rec *path, int ifindex)
{
	struct rdma_dev_addr link = { .net = &init_net, .bound_dev_if = ifindex };
	struct sockaddr_storage from, to;
	struct lookup lookup;
	int error;

	rdma_gid2ip((struct sockaddr *)&from, &path->sgid);
	rdma_gid2ip((struct sockaddr *)&to, &path->dgid);
	init_completion(&lookup.done);
	error = rdma_resolve_ip((struct sockaddr *)&from, (struct sockaddr *)&to, &link, 5000,
				lookup_done, false, &lookup);
	if (error)
		return error;
	wait_for_completion(&lookup.done);
	sa_path_set_dmac(path, link.dst_dev_addr);
	return lookup.error;
}

static int relay_request(struct relay *relay, const struct relay_message *message)
{
	struct sa_path_rec path = {
		.service_id = cpu_to_be64(message->service_id),
		.hop_limit = 64,
		.reversible = 1,
		.numb_path = 1,
		.pkey = cpu_to_be16(IB_DEFAULT_PKEY_FULL),
		.mtu = message->mtu,
		.packet_life_time = 16,
	};
	struct ib_cm_req_param request = {
		.primary_path = &path,
		.service_id = path.service_id,
		.qp_num = message->qpn,
		.qp_type = IB_QPT_RC,
		.starting_psn = message->psn,
		.private_data = message->data,
		.private_data_len = message->length,
		.responder_resources = message->reads,
		.initiator_depth = 1,
		.remote_cm_response_timeout = 20,
		.local_cm_response_timeout = 18,
		.retry_count = 7,
		.rnr_retry_count = 7,
		.max_cm_retries = 7,
	};
	const struct ib_gid_attr *source;
	int error;

	if (relay->id || message->length > IB_CM_REQ_PRIVATE_DATA_SIZE)
		return -EINVAL;
	error = relay_attach(relay, message->ifindex);
	if (error)
		return error;
	source = rdma_get_gid_attr(relay->device, message->port, message->gid_index);
	if (IS_ERR(source))
		return PTR_ERR(source);

	path.rec_type = sa_conv_gid_to_pathrec_type(source->gid_type);
	path.sgid = source->gid;
	memcpy(path.dgid.raw, message->dgid, sizeof(path.dgid.raw));
	request.ppath_sgid_attr = source;
	error = lookup_neighbour(&path, message->ifindex) ?: ib_send_cm_req(relay->id, &request);
	rdma_put_gid_attr(source);
	return error;
}

static int relay_send(struct relay *relay, const struct relay_message *message)
{
	if (message->kind == RELAY_REQ)
		return relay_request(relay, message);
	if (!relay->id)
		return -ENOTCONN;

	switch (message->kind) {
	case RELAY_RTU:
		return ib_send_cm_rtu(relay->id, NULL, 0);
	case RELAY_REJ:
		return ib_send_cm_rej(relay->id, IB_CM_REJ_CONSUMER_DEFINED, NULL, 0, NULL, 0);
	case RELAY_DREQ:
		return ib_send_cm_dreq(relay->id, NULL, 0);
	case RELAY_DREP:
		return ib_send_cm_drep(relay->id, NULL, 0);
	default:
		return -EINVAL;
	}
}

static ssize_t relay_write(struct file *file, const char __user *from, size_t size, loff_t *pos)
{
	struct relay *relay = file->private_data;
	struct relay_message message;

	if (size != sizeof(message))
		return -EINVAL;
	if (copy_from_user(&message, from, size))
		return -EFAULT;

	guard(mutex)(&relay->lock);
	return relay_send(relay, &message) ?: size;
}

/* Never blocks: poll first. */
static ssize_t relay_read(struct file *file, char __user *to, size_t size, loff_t *pos)
{
	struct relay *relay = file->private_data;
	struct relay_message message;

	if (size != sizeof(message))
		return -EINVAL;
	scoped_guard(mutex, &relay->lock) {
		if (!kfifo_get(&relay->events, &message))
			return -EAGAIN;
	}
	return copy_to_user(to, &message, size) ? -EFAULT : size;
}

static __poll_t relay_poll(struct file *file, poll_table *table)
{
	struct relay *relay = file->private_data;

	poll_wait(file, &relay->wait, table);
	return kfifo_is_empty(&relay->events) ? 0 : EPOLLIN;
}

static int relay_open(struct inode *inode, struct file *file)
{
	struct relay *relay = kzalloc_obj(*relay);

	if (!relay)
		return -ENOMEM;
	mutex_init(&relay->lock);
	init_waitqueue_head(&relay->wait);
	INIT_KFIFO(relay->events);
	file->private_data = relay;
	return stream_open(inode, file);
}

static int relay_release(struct inode *inode, struct file *file)
{
	struct relay *relay = file->private_data;

	if (relay->id) {
		ib_destroy_cm_id(relay->id);
		ib_device_put(relay->device);
	}
	kfree(relay);
	return 0;
}

static const struct file_operations relay_operations = {
	.owner = THIS_MODULE,
	.open = relay_open,
	.release = relay_release,
	.read = relay_read,
	.write = relay_write,
	.poll = relay_poll,
};

static struct miscdevice relay_device = {
	.minor = MISC_DYNAMIC_MINOR,
	.name = KBUILD_MODNAME,
	.fops = &relay_operations,
	.mode = 0600,
};
module_misc_device(relay_device);

MODULE_DESCRIPTION("The active side of the IB CM for the srpt_rs tests");
MODULE_LICENSE("GPL");
