# SPDX-License-Identifier: GPL-2.0
"""The figures of each LUN and backstore, and the backstores that fail commands."""

from collections.abc import Iterator
from pathlib import Path

from .files import read, read_records
from .model import Port, Problem, Record
from .rates import COUNTERS

# A backstore that works again stays a problem for two runs of the metrics timer.
LINGER_SECONDS = 30
AGES = ("failure_age_ns", "success_age_ns")


def read_backstore_names(core: Path) -> dict[str, str]:
    """The driver knows a backstore by the index that the target core has given it."""
    files = core.glob("*/*/statistics/scsi_tgt_dev/indx")
    return {read(path): "/".join(path.parts[-5:-3]) for path in files}


def read_lun_figures(path: Path, names: dict[str, str], ports: list[Port]) -> list[Record]:
    """The driver also lists LUNs that have been unmapped, and those are left out."""
    mapped = {
        (f"{port.name}/{group.name}", acl, lun)
        for port in ports
        for group in port.groups
        for acl, luns in [("*", group.luns), *((acl.name, acl.luns) for acl in group.acls)]
        for lun in luns
    }
    records = read_records(path)
    for record in records:
        record["backstore"] = names.get(str(record.pop("index")), "")
    return [r for r in records if r["backstore"] and (r["group"], r["acl"], r["lun"]) in mapped]


def by_backstore(luns: list[Record]) -> list[Record]:
    sums: dict[str, Record] = {}
    for lun in luns:
        total = sums.setdefault(str(lun["backstore"]), {"backstore": lun["backstore"]})
        for name in (name for name in COUNTERS if name in lun):
            total[name] = int(total.get(name, 0)) + int(lun[name])
        for name in (name for name in AGES if name in lun):
            total[name] = min(int(total.get(name, lun[name])), int(lun[name]))
    return [sums[name] for name in sorted(sums)]


def diagnose_backstores(backstores: list[Record]) -> Iterator[Problem]:
    for backstore in (backstore for backstore in backstores if backstore["failures"]):
        age = int(backstore["failure_age_ns"])
        has_worked = int(backstore.get("success_age_ns", age)) < age
        if not has_worked or age < LINGER_SECONDS * 10**9:
            since = "" if has_worked else ", and no read or write has succeeded since"
            device = backstore["path"] or "the device behind it"
            yield Problem(
                "failing",
                str(backstore["backstore"]),
                f"the backstore has failed {backstore['failures']} commands, the last "
                f"{age // 10**9} s ago{since}; see dmesg, and check {device}, or the "
                "free space of its file system",
            )
