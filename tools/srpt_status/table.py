# SPDX-License-Identifier: GPL-2.0
"""The lines of the live view: what each initiator, LUN or backstore has done between two readings."""

from collections import Counter
from dataclasses import dataclass, field

from .model import Record, Status
from .rates import STAGES, growth
from .text import show_problem
from .units import duration, size

# Each view has a key, and these columns with their widths.
COMMON = {"IOPS": 7, "READ/s": 8, "WRITE/s": 8, "LATENCY": 8}
FOR_HOSTS = {**COMMON, "DEPTH": 5, "ERR": 4, "CH": 3}
FOR_STORAGE = {**COMMON, "BACKEND": 8, "NETWORK": 8, "WAITING": 8, "ERR": 4}
VIEWS = {
    "h": (FOR_HOSTS, "ADDRESS", "INITIATOR"),
    "l": (FOR_STORAGE, "BACKSTORE", "HOST:LUN"),
    "b": (FOR_STORAGE, "BACKSTORE", ""),
}
KEYS = "h shows hosts, l LUNs, and b backstores"
MOST_PROBLEMS = 3


@dataclass
class Row:
    """The sums over some channels or LUNs, and the two names that end their line."""

    where: str = ""
    who: str = ""
    sums: Counter[str] = field(default_factory=Counter)

    def add(self, record: Record, change: dict[str, int]) -> None:
        self.sums.update(change, channels=1, depth=int(record.get("outstanding", 0)))
        # A LUN counts a command only when it is answered.
        self.sums["answered"] += change["commands"] if "lun" in record else 0

    def load(self) -> tuple[int, int, int]:
        sums = self.sums
        return sums["commands"], sums["read_bytes"] + sums["written_bytes"], sums["depth"]


def figures(row: Row, seconds: float) -> dict[str, str]:
    """The columns that can be filled."""
    sums = row.sums
    cells = {"DEPTH": str(sums["depth"]), "CH": str(sums["channels"])}
    if seconds:
        cells["IOPS"], cells["ERR"] = f"{sums['commands'] / seconds:.0f}", str(sums["errors"])
        cells["READ/s"] = size(sums["read_bytes"] / seconds)
        cells["WRITE/s"] = size(sums["written_bytes"] / seconds)
    if seconds and sums["answered"]:
        for name in ("latency_ns", *STAGES):
            cells[name.removesuffix("_ns").upper()] = duration(sums[name] / sums["answered"])
    return cells


@dataclass
class Table:
    """Without an earlier reading there are no rates yet, and seconds is 0."""

    status: Status
    before: Status
    seconds: float

    def rows(self, view: str) -> tuple[Row, list[Row]]:
        """The total, and the other rows with the busiest first."""
        total = Row("all")
        rows: dict[tuple[str, str], Row] = {}
        before, after = (s.channels if view == "h" else s.luns for s in (self.before, self.status))
        for record, change in growth(before, after):
            if view == "h":
                key = str(record["peer"]), str(record["host"] or record["initiator"])
            else:
                lun = f"{record['host'] or record['acl']}:{record['lun']}"
                key = str(record["backstore"]), lun if view == "l" else ""
            rows.setdefault(key, Row(*key)).add(record, change)
            total.add(record, change)
        # The sort is stable, so idle rows keep their places.
        by_name = (rows[key] for key in sorted(rows))
        return total, sorted(by_name, key=Row.load, reverse=True)

    def lines(self, view: str, height: int, width: int) -> tuple[list[str], int]:
        """The lines for a screen of this size, and which of them has the headings."""
        status, (columns, *names) = self.status, VIEWS[view]
        total, rows = self.rows(view)
        driver = f"{status.driver or 'No driver'} {status.version}".strip()
        initiators = len({(channel["peer"], channel["initiator"]) for channel in status.channels})
        top = [f"{driver}   initiators: {initiators}   problems: {len(status.problems)}   q quits"]
        top += [*map(show_problem, status.problems[:MOST_PROBLEMS]), KEYS]
        room = max(height - len(top) - 2, 1)
        shown = rows if len(rows) <= room else rows[: room - 1]
        where_width = max(len(name) for name in (names[0], *(row.where for row in shown)))

        def line(cells: dict[str, str], where: str, who: str) -> str:
            start = " ".join(cells.get(name, "-").rjust(n) for name, n in columns.items())
            start += f"  {where:{where_width}}  "
            # Identifiers differ mostly at their ends, so a narrow screen loses their starts.
            left = width - len(start)
            if 12 <= left < len(who):
                who = "..." + who[3 - left :]
            return start + who

        body = [line(figures(row, self.seconds), row.where, row.who) for row in (total, *shown)]
        if len(shown) < len(rows):
            body.append(f"and {len(rows) - len(shown)} more")
        return [*top, line({name: name for name in columns}, *names), *body], len(top)
