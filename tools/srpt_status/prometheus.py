# SPDX-License-Identifier: GPL-2.0
"""The metrics, in Prometheus's text format."""

import os
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path

from .model import Record, Status
from .rates import STAGES
from .text import printable

Labels = tuple[tuple[str, str], ...]

# The fields of the list "totals" that are counters, and what they count.
TOTALS = {
    "commands": "SCSI commands received.",
    "read_bytes": "Bytes that initiators have read.",
    "written_bytes": "Bytes that initiators have written.",
    "errors": "Responses that reported a failure, unit attentions included.",
    "aborts": "Commands that were aborted.",
    "task_set_full": "Commands that were refused with TASK SET FULL, for lack of memory.",
}
# The same for the list "luns".
LUN_TOTALS = {
    "commands": "SCSI commands answered for one LUN.",
    "read_bytes": "Bytes read from one LUN.",
    "written_bytes": "Bytes written to one LUN.",
    "errors": "Responses for one LUN that reported a failure, unit attentions included.",
    "failures": "Commands for one LUN that its backstore has failed.",
}


def labels(**values: object) -> Labels:
    return tuple((name, str(value)) for name, value in values.items())


def quoted(value: str) -> str:
    r"""A name is any bytes and a label is UTF-8, so odd bytes become \xNN.

    So does a backslash, or two names could end as one label, and node_exporter would refuse both.
    """
    text = printable(value.replace("\\", r"\x5c"))
    return '"' + text.replace("\\", r"\\").replace('"', r"\"") + '"'


def sample(name: str, pairs: Labels, value: object) -> str:
    inside = ",".join(f"{label}={quoted(text)}" for label, text in pairs)
    return f"srpt_{name}{{{inside}}} {value}" if inside else f"srpt_{name} {value}"


def header(name: str, kind: str, meaning: str) -> Iterator[str]:
    yield f"# HELP srpt_{name} {meaning}"
    yield f"# TYPE srpt_{name} {kind}"


def family(name: str, meaning: str, values: Iterable[tuple[Labels, object]]) -> Iterator[str]:
    """Values with the same labels are added up."""
    sums: Counter[Labels] = Counter()
    for pairs, value in values:
        sums[pairs] += int(str(value))
    if sums:
        yield from header(name, "counter" if name.endswith("_total") else "gauge", meaning)
        yield from (sample(name, pairs, value) for pairs, value in sums.items())


def host_label(host: object) -> Labels:
    """A host without a name has no such label."""
    return labels(host=host) if host else ()


def acl_labels(record: Record) -> Labels:
    port, _, group = str(record["group"]).partition("/")
    return labels(port=port, group=group, acl=record["acl"]) + host_label(record["host"])


def seconds(nanoseconds: int) -> str:
    """Exact, where a float would lose the last digits of a large sum."""
    return f"{nanoseconds // 10**9}.{nanoseconds % 10**9:09}".rstrip("0").rstrip(".")


def latencies(totals: list[Record]) -> Iterator[str]:
    name = "command_duration_seconds"
    if totals:
        yield from header(name, "histogram", "Time from a command's arrival to its response.")
    for total in totals:
        pairs, count = acl_labels(total), 0
        for bucket in str(total["latency_buckets"]).split(","):
            bound, _, inside = bucket.partition(":")
            count += int(inside)
            limit = "+Inf" if bound == "inf" else seconds(int(bound))
            yield sample(f"{name}_bucket", pairs + labels(le=limit), count)
        yield sample(f"{name}_sum", pairs, seconds(int(total["latency_ns"])))
        yield sample(f"{name}_count", pairs, count)


def lun_labels(lun: Record) -> Labels:
    return acl_labels(lun) + labels(lun=lun["lun"], backstore=lun["backstore"])


def luns(records: list[Record]) -> Iterator[str]:
    for field, meaning in LUN_TOTALS.items():
        yield from family(
            f"lun_{field}_total", meaning, ((lun_labels(r), r[field]) for r in records)
        )
    name = "lun_time_seconds_total"
    if records:
        yield from header(name, "counter", "Time that one LUN's commands have spent in each stage.")
    for record in records:
        for field in STAGES:
            pairs = lun_labels(record) + labels(stage=field.removesuffix("_ns"))
            yield sample(name, pairs, seconds(int(record[field])))


def channels(status: Status) -> Iterator[str]:
    # An ACL whose initiator has gone reads 0, so that an alert can see it go.
    idle = [(acl_labels(total), 0) for total in status.totals]
    known = {pairs for pairs, _ in idle}

    def account(channel: Record) -> Labels:
        """Initiators without an ACL share one set of series, so they cannot add any."""
        own, shared = acl_labels(channel), acl_labels({**channel, "acl": "*"})
        return shared if own not in known and shared in known else own

    live = [(account(c), int(c["state"] == "live")) for c in status.channels]
    yield from family("channels", "Channels that are logged in.", idle + live)
    depths = [(account(c), int(c["outstanding"])) for c in status.channels]
    yield from family("outstanding_commands", "Requests in progress.", idle + depths)


def metrics(status: Status) -> Iterator[str]:
    """Counters come from the driver's totals alone, since those of a channel end with it."""
    driver = labels(driver=status.driver or "none", version=status.version)
    yield from family("driver_info", "The SRP target driver that is loaded.", [(driver, 1)])
    yield from family("problems", "Problems that srpt-status finds.", [((), len(status.problems))])
    yield from family(
        "problem",
        "One problem that srpt-status finds.",
        ((labels(code=p.code, subject=p.subject) + host_label(p.host), 1) for p in status.problems),
    )
    yield from channels(status)
    for field, meaning in TOTALS.items():
        # An older module, which may still be loaded after an upgrade, lacks some fields.
        counts = ((acl_labels(t), t[field]) for t in status.totals if field in t)
        yield from family(f"{field}_total", meaning, counts)
    held = ((acl_labels(t), t["throttled"]) for t in status.totals if "throttled" in t)
    yield from family("throttled_commands", "Commands that wait for their ACL's limit.", held)
    yield from latencies(status.totals)
    yield from luns(status.luns)
    yield from family(
        "refused_logins_total",
        "Logins that were refused.",
        ((labels(reason=r["reason"]), r["count"]) for r in status.refusal_totals),
    )
    for field, meaning in ("used", "Memory in use."), ("limit", "Memory that may be used."):
        values = ((labels(budget=m["budget"]), m[field]) for m in status.memory)
        yield from family(f"memory_{field}_bytes", meaning, values)


def replace_file(path: Path, text: str) -> None:
    """A reader sees the old file or the new one, and never a part of either."""
    if os.path.lexists(path) and (path.is_symlink() or not path.is_file()):
        raise OSError(0, "only a regular file can be replaced", path)
    # node_exporter reads only the names that end in .prom.
    draft = path.with_name(f".srpt-status.{os.urandom(8).hex()}")
    try:
        with draft.open("x", encoding="ascii") as file:
            try:
                # node_exporter runs as a user of its own, whatever the umask is here.
                os.fchmod(file.fileno(), 0o644)
                file.write(text)
                file.flush()
                draft.replace(path)
            except OSError:
                draft.unlink()
                raise
    except OSError as error:
        raise OSError(error.errno, error.strerror, path) from error
