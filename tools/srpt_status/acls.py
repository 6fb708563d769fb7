# SPDX-License-Identifier: GPL-2.0
"""Finds the ACLs whose names are a trap, and those whose limit is holding commands back."""

import os
import re
from collections.abc import Iterator
from pathlib import Path

from .model import Group, Problem, Record
from .target import port_digits

SAVED = ("etc/rtslib-fb-target/saveconfig.json", "etc/target/saveconfig.json")
TARGETCLI_NAME = "0x[0-9a-f]{32}"


def diagnose_names(group: Group, path: str, root: Path) -> Iterator[Problem]:
    """Other forms than targetcli's are no fault on a machine that a script sets up."""
    uses_targetcli = any(os.path.exists(root / name) for name in SAVED)
    first_spellings: dict[str, str] = {}
    for acl in group.acls:
        subject = f"{path}/acls/{acl.name}"
        first = first_spellings.setdefault(port_digits(acl.name) or acl.name, acl.name)
        if first != acl.name:
            remedy = f"the ACL {first} admits the same host; delete one of the two"
            yield Problem("duplicate-acl", subject, remedy, acl.host)
        elif not re.fullmatch(TARGETCLI_NAME, acl.name) and (
            uses_targetcli or re.fullmatch(TARGETCLI_NAME, acl.name.lower())
        ):
            remedy = "make the ACL again as 0x and 32 lower-case hex digits"
            message = f"targetcli can neither list nor save a target with this name; {remedy}"
            yield Problem("acl-name", subject, message, acl.host)


def diagnose_limits(totals: list[Record]) -> Iterator[Problem]:
    for total in (total for total in totals if total.get("throttled")):
        yield Problem(
            "command-limit",
            "{group}/acls/{acl}".format_map(total),
            f"{total['throttled']} commands wait for the ACL's max_commands; unless the host is "
            "meant to be slowed, raise that or set it to 0",
            str(total["host"]),
        )
