/* SPDX-License-Identifier: GPL-2.0 */
#undef TRACE_SYSTEM
#define TRACE_SYSTEM srpt_rs

#if !defined(_SRPT_RS_TRACE_H) || defined(TRACE_HEADER_MULTI_READ)
#define _SRPT_RS_TRACE_H

#include <linux/tracepoint.h>

TRACE_EVENT(srpt_login,
	TP_PROTO(u64 channel, const char *initiator, const char *result),
	TP_ARGS(channel, initiator, result),
	TP_STRUCT__entry(
		__field(u64, channel)
		__string(initiator, initiator)
		__string(result, result)
	),
	TP_fast_assign(
		__entry->channel = channel;
		__assign_str(initiator);
		__assign_str(result);
	),
	TP_printk("channel=%llu initiator=%s %s",
		  __entry->channel, __get_str(initiator), __get_str(result))
);

TRACE_EVENT(srpt_command,
	TP_PROTO(u64 channel, u64 tag, u64 lun, u8 opcode, u32 out_len, u32 in_len),
	TP_ARGS(channel, tag, lun, opcode, out_len, in_len),
	TP_STRUCT__entry(
		__field(u64, channel)
		__field(u64, tag)
		__field(u64, lun)
		__field(u32, out_len)
		__field(u32, in_len)
		__field(u8, opcode)
	),
	TP_fast_assign(
		__entry->channel = channel;
		__entry->tag = tag;
		__entry->lun = lun;
		__entry->out_len = out_len;
		__entry->in_len = in_len;
		__entry->opcode = opcode;
	),
	TP_printk("channel=%llu tag=%#llx lun=%llu opcode=0x%02x out=%u in=%u",
		  __entry->channel, __entry->tag, __entry->lun, __entry->opcode,
		  __entry->out_len, __entry->in_len)
);

TRACE_EVENT(srpt_completion,
	TP_PROTO(u64 channel, u64 tag, u8 status, bool aborted),
	TP_ARGS(channel, tag, status, aborted),
	TP_STRUCT__entry(
		__field(u64, channel)
		__field(u64, tag)
		__field(u8, status)
		__field(bool, aborted)
	),
	TP_fast_assign(
		__entry->channel = channel;
		__entry->tag = tag;
		__entry->status = status;
		__entry->aborted = aborted;
	),
	TP_printk("channel=%llu tag=%#llx status=0x%02x aborted=%d",
		  __entry->channel, __entry->tag, __entry->status, __entry->aborted)
);

TRACE_EVENT(srpt_send_done,
	TP_PROTO(u64 channel),
	TP_ARGS(channel),
	TP_STRUCT__entry(
		__field(u64, channel)
	),
	TP_fast_assign(
		__entry->channel = channel;
	),
	TP_printk("channel=%llu", __entry->channel)
);

TRACE_EVENT(srpt_logout,
	TP_PROTO(u64 channel, const char *cause),
	TP_ARGS(channel, cause),
	TP_STRUCT__entry(
		__field(u64, channel)
		__string(cause, cause)
	),
	TP_fast_assign(
		__entry->channel = channel;
		__assign_str(cause);
	),
	TP_printk("channel=%llu %s", __entry->channel, __get_str(cause))
);

#endif

#undef TRACE_INCLUDE_PATH
#define TRACE_INCLUDE_PATH .
#define TRACE_INCLUDE_FILE trace
#include <trace/define_trace.h>
