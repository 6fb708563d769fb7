# SPDX-License-Identifier: GPL-2.0
"""Turns two readings of the channels or of the LUNs into rates."""

from collections.abc import Iterator

from .model import Record

RATES = ("commands", "read_bytes", "written_bytes")
# A LUN's latency is the sum of these.
STAGES = ("backend_ns", "network_ns", "waiting_ns")
COUNTERS = (*RATES, "errors", "failures", "answered", "latency_ns", *STAGES)


def identity(record: Record) -> tuple[object, ...]:
    return tuple(record.get(name) for name in ("id", "group", "acl", "lun", "backstore"))


def growth(before: list[Record], after: list[Record]) -> Iterator[tuple[Record, dict[str, int]]]:
    """Yields each record of the later reading, with how much its counters have grown."""
    earlier = {identity(record): record for record in before}
    for record in after:
        now = {name: int(record.get(name, 0)) for name in COUNTERS}
        change = {n: now[n] - int(earlier.get(identity(record), {}).get(n, 0)) for n in COUNTERS}
        # A counter falls only if it has started again from zero, as after a reload.
        yield record, change if min(change.values()) >= 0 else now


def add_rates(before: list[Record], after: list[Record], seconds: float) -> None:
    for record, change in growth(before, after):
        for name in RATES:
            record[f"{name}_per_second"] = round(change[name] / seconds, 1)
        if "backend_ns" in record and change["commands"]:
            for name in ("latency_ns", *STAGES):
                record[f"mean_{name}"] = change[name] // change["commands"]
