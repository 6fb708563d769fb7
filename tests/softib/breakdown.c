// SPDX-License-Identifier: GPL-2.0
/*
 * The failures of an adapter that a test can bring about, by writing a word to its file
 * "breakdown" in debugfs. Each befalls the newest queue pair of a kernel consumer.
 *
 *   completion-queue  Its completion queue fails, and completes nothing any more.
 *   shared-queue      Its shared receive queue fails.
 *   device            It is told that the device has failed, as cxgb4 tells it.
 *   haunting          It writes to the receive buffers that it was last given, and raises an
 *                     event, as one that could not be destroyed might.
 */

#include "softib.h"

static void fail_completion_queue(struct softib_qp *qp)
{
	struct ib_cq *cq = qp->ib.send_cq;
	struct ib_event event = { .device = cq->device, .element.cq = cq, .event = IB_EVENT_CQ_ERR };

	scoped_guard(spinlock, &softib_lock)
		to_softib(cq, cq)->has_failed = true;
	if (cq->event_handler)
		cq->event_handler(&event, cq->cq_context);
}

static void fail_shared_queue(struct ib_srq *srq)
{
	struct ib_event event = {
		.device = srq->device,
		.element.srq = srq,
		.event = IB_EVENT_SRQ_ERR,
	};

	if (srq->event_handler)
		srq->event_handler(&event, srq->srq_context);
}

static void haunt(struct softib_qp *qp)
{
	static const char words[] = "Nothing that a queue pair can reach may be freed.";

	for (u32 n = 0; n < min(qp->rq.posted, qp->rq.size); n++) {
		struct softib_cursor to = { qp, qp->rq.entries[n].sges };

		if (qp->rq.entries[n].sge_count)
			softib_write(&to, words, sizeof(words));
	}
	softib_raise(qp, IB_EVENT_QP_FATAL);
}

static int break_down(struct softib_adapter *adapter, const char *word)
{
	struct softib_qp *qp;

	/* This keeps the queue pair from being destroyed meanwhile. */
	guard(spinlock_irq)(&softib_interrupt_lock);
	scoped_guard(spinlock, &softib_lock)
		qp = adapter->newest;
	if (!qp)
		return -ENOENT;

	if (sysfs_streq(word, "completion-queue")) {
		fail_completion_queue(qp);
	} else if (sysfs_streq(word, "shared-queue") && qp->ib.srq) {
		fail_shared_queue(qp->ib.srq);
	} else if (sysfs_streq(word, "device")) {
		guard(spinlock)(&softib_lock);
		softib_raise(qp, IB_EVENT_DEVICE_FATAL);
	} else if (sysfs_streq(word, "haunting")) {
		guard(spinlock)(&softib_lock);
		haunt(qp);
	} else {
		return -EINVAL;
	}
	return 0;
}

static ssize_t write_word(struct file *file, const char __user *text, size_t length, loff_t *at)
{
	char word[32] = {};

	if (length >= sizeof(word))
		return -EINVAL;
	if (copy_from_user(word, text, length))
		return -EFAULT;
	return break_down(file->private_data, word) ?: length;
}

const struct file_operations softib_breakdown_fops = {
	.owner = THIS_MODULE,
	.open = simple_open,
	.write = write_word,
};
