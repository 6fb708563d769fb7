# SPDX-License-Identifier: GPL-2.0
"""Tells the refused logins that still matter from those that have been dealt with."""

from collections import Counter
from collections.abc import Iterator

from .model import Problem, Record, Status
from .target import port_digits

NO_ACL = "no ACL admits it"
NO_GROUP = "the port has no port group", "the port group is disabled"
# The driver lists this many.
KEPT = 16
# srp_daemon, the slowest to retry, does so once a minute.
REPEATS, REPEATS_SECONDS, LATEST_SECONDS = 3, 300, 90


def kind(refusal: Record) -> tuple[object, ...]:
    return refusal["peer"], refusal["initiator"], refusal["port"], refusal["reason"]


def is_mended(refusal: Record, status: Status) -> bool:
    """Whether the initiator has logged in to that port since, or the cause has gone."""
    gid, initiator = (port_digits(str(refusal[field])) for field in ("port", "initiator"))
    ports = [port for port in status.ports if port_digits(port.name) in (gid, gid[16:])]
    groups = {f"{p.name}/{g.name}": g for p in ports for g in p.groups if g.enabled}
    if any(
        (channel["state"], channel["initiator"]) == ("live", refusal["initiator"])
        and channel["group"] in groups
        for channel in status.channels
    ):
        return True
    if refusal["reason"] == NO_ACL:
        peer, guid = str(refusal["peer"]), initiator[16:]
        forms = {initiator, guid, f"fe80{guid:0>28}", port_digits(peer) or peer}
        names = (acl.name for group in groups.values() for acl in group.acls)
        return any((port_digits(name) or name) in forms for name in names)
    return refusal["reason"] in NO_GROUP and bool(groups)


def diagnose_refusals(status: Status) -> Iterator[Problem]:
    """The subject is the port, so that initiators cannot add series to the metrics."""
    recent = [
        refusal
        for refusal in status.refusals
        if int(refusal["age"]) <= REPEATS_SECONDS and not is_mended(refusal, status)
    ]
    counts = Counter(map(kind, recent))
    # When many hosts are refused, they push each other out of the list.
    is_flooded = len(recent) >= KEPT
    latest = {
        str(refusal["port"]): refusal
        for refusal in recent
        if int(refusal["age"]) <= LATEST_SECONDS
        and (is_flooded or counts[kind(refusal)] >= REPEATS)
    }
    for port, refusal in latest.items():
        remedy = "mend that, or stop its logins"
        if refusal["reason"] == NO_ACL:
            remedy = f"create the ACL {refusal['initiator']}, or stop its logins"
        message = f"{refusal['peer']} keeps being refused: {refusal['reason']}; {remedy}"
        yield Problem("refused", port, message)
