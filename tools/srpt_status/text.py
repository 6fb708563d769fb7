# SPDX-License-Identifier: GPL-2.0
"""The report for people. Each line has to pass through printable before it is shown."""

import os
from collections import defaultdict
from collections.abc import Iterator

from .diagnosis import serves_other_namespace
from .model import Port, Problem, Record, Status
from .rates import RATES, STAGES
from .refusals import NO_ACL, is_mended, kind
from .units import duration, size


def printable(line: str) -> str:
    """Escapes all but printable ASCII, so that no name can act on a terminal or forge a line."""
    return "".join(chr(b) if 32 <= b < 127 else f"\\x{b:02x}" for b in os.fsencode(line))


def numbers(luns: list[int]) -> str:
    return " ".join(map(str, luns)) or "none"


def named(text: object, host: object) -> str:
    return f"{text} ({host})" if host else str(text)


def show_port(port: Port) -> Iterator[str]:
    device = port.device
    if device:
        where = f"{device.name}, {device.link_layer}, {device.state}"
    elif port.served_by:
        where = f"{', '.join(port.served_by)}, in another network namespace"
    else:
        where = "no device"
    yield f"Port {port.name} ({where})"
    for group in port.groups:
        state = "enabled" if group.enabled else "disabled"
        yield f"  {group.name}: {state}, LUNs {numbers(group.luns)}"
        yield from (f"    add_target {line}" for line in group.add_target)
        if group.generate_node_acls:
            yield "    admits initiators that have no ACL"
        for acl in group.acls:
            limit = f", max_commands {acl.max_commands}" if acl.max_commands else ""
            yield f"    ACL {named(acl.name, acl.host)}: LUNs {numbers(acl.luns)}{limit}"


def show_channel(channel: Record) -> Iterator[str]:
    yield "Channel {id}: {state}, {initiator} from {peer} on {device}".format_map(channel)
    yield f"  {channel['group']}, ACL {named(channel['acl'], channel['host'])}"
    yield (
        "  {commands} commands, {outstanding} outstanding, {credits} credits, "
        "{errors} errors, {aborts} aborts, {queue_waits} queue waits"
    ).format_map(channel)
    if refused := int(channel.get("task_set_full", 0)):
        yield f"  {refused} commands refused with TASK SET FULL, for lack of memory"
    if "commands_per_second" in channel:
        commands, read_rate, write_rate = (float(channel[f"{n}_per_second"]) for n in RATES)
        yield (
            f"  {commands:.0f} commands/s, "
            f"read {read_rate / 1e6:.1f} MB/s, written {write_rate / 1e6:.1f} MB/s"
        )


def show_latency(means: list[float]) -> str:
    return "; latency {} (backend {}, network {}, waiting {})".format(*map(duration, means))


def show_figures(record: Record) -> Iterator[str]:
    """The figures of a LUN or a backstore since counting began, and then those of the interval."""
    times = ("latency_ns", *STAGES)
    commands, read, written = (int(record[name]) for name in RATES)
    latency = show_latency([int(record[name]) / commands for name in times]) if commands else ""
    amounts = f"read {size(read)}, written {size(written)}"
    failures = int(record["failures"])
    errors = f"{failures} failures, {int(record['errors']) - failures} other errors"
    yield f"{commands} commands, {amounts}, {errors}{latency}"
    if "mean_latency_ns" in record:
        rate, reading, writing = (float(record[f"{name}_per_second"]) for name in RATES)
        latency = show_latency([float(record[f"mean_{name}"]) for name in times])
        yield f"now {rate:.0f} commands/s, read {size(reading)}/s, written {size(writing)}/s{latency}"


def show_backstores(status: Status) -> Iterator[str]:
    luns = defaultdict(list)
    for lun in status.luns:
        luns[lun["backstore"]].append(lun)
    for backstore in status.backstores:
        yield f"Backstore {named(backstore['backstore'], backstore['path'])}"
        yield from (f"  {line}" for line in show_figures(backstore))
        for lun in luns[backstore["backstore"]]:
            yield f"  LUN {lun['lun']} of {lun['host'] or lun['acl']}, through {lun['group']}"
            yield from (f"    {line}" for line in show_figures(lun))


def show_refusals(status: Status) -> Iterator[str]:
    """An initiator retries, so only the latest of each kind is shown."""
    latest = {kind(refusal): refusal for refusal in status.refusals}
    for refusal in latest.values():
        yield "Refused {age} s ago: {peer} to port {port}: {reason}".format_map(refusal)
        if refusal["reason"] == NO_ACL and not is_mended(refusal, status):
            yield f"  to admit it, create the ACL {refusal['initiator']}"


def show_problem(problem: Problem) -> str:
    return f"Problem ({problem.code}): {named(problem.subject, problem.host)}: {problem.message}"


def show(status: Status) -> Iterator[str]:
    if status.driver:
        driver = f"{status.driver} {status.version}".strip()
        cm_port = status.rdma_cm_port or "none"
        yield f"{driver}, service GUID {status.service_guid}, RDMA CM port {cm_port}"
    if status.listen_addresses:
        yield f"Listening only on {', '.join(status.listen_addresses)}"
    if serves_other_namespace(status):
        for listener in status.listeners:
            yield "Listening on port {port} in network namespace {namespace}".format_map(listener)
    for port in status.ports:
        yield from show_port(port)
    for channel in status.channels:
        yield from show_channel(channel)
    yield from show_backstores(status)
    yield from show_refusals(status)
    yield from map(show_problem, status.problems)
    if not status.problems:
        yield "No problems found."
