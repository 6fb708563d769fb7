# SPDX-License-Identifier: GPL-2.0
"""Finds what is wrong with the target, and says what to do about it."""

import os
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

from .acls import diagnose_limits, diagnose_names
from .installation import SWITCH, diagnose_database, diagnose_kernels, diagnose_loaded_module
from .luns import diagnose_backstores
from .model import Group, Port, Problem, Record, Status
from .refusals import diagnose_refusals
from .rtslib import find_faulty_file
from .target import LISTS, read_devices, read_status

RAISE_CHANNEL_MEMORY = "logins may be refused; raise channel_memory_mib, or use fewer channels"
MEMORY_REMEDIES = {
    "channels": RAISE_CHANNEL_MEMORY,
    "first_channels": RAISE_CHANNEL_MEMORY,
    "data": "commands may wait; look for a stalled backstore, or raise data_memory_mib",
    "bounced_data": "commands may wait; this limit is fixed, so look for a stalled backstore",
}


def examine(sysfs: Path, interval: float, stall_seconds: float) -> Status:
    """Reads the state of the target, and adds its problems."""
    status = read_status(sysfs, interval)
    status.problems = [
        *diagnose_target(status, sysfs),
        *diagnose_stalls(status.stalled, stall_seconds),
        *diagnose_backstores(status.backstores),
        *diagnose_refusals(status),
        *diagnose_limits(status.totals),
        *diagnose_memory(status.memory),
        *diagnose_installation(status, sysfs),
        *diagnose_rtslib(),
    ]
    return status


def root_of(sysfs: Path) -> Path:
    return sysfs.absolute().parent


def diagnose_boot(sysfs: Path) -> Iterator[Problem]:
    """A kernel without the module matters only where srpt_rs is meant to serve."""
    if (root_of(sysfs) / SWITCH).exists() or (sysfs / "module/srpt_rs").is_dir():
        yield from diagnose_kernels(root_of(sysfs))


def diagnose_installation(status: Status, sysfs: Path) -> Iterator[Problem]:
    yield from diagnose_boot(sysfs)
    if status.driver == "srpt_rs":
        yield from diagnose_loaded_module(root_of(sysfs), sysfs)
    if status.ports:
        yield from diagnose_database(root_of(sysfs), sysfs)


def diagnose_target(status: Status, sysfs: Path) -> Iterator[Problem]:
    if status.driver is None:
        yield Problem("no-driver", "target", "no driver is loaded; modprobe ib_srpt")
        return
    if status.driver == "ib_srpt" and (root_of(sysfs) / SWITCH).exists():
        remedy = "srpt_rs is chosen but ib_srpt is loaded; see dmesg and dkms status, or reboot"
        yield Problem("fallback", "target", remedy)
    if not status.ports:
        devices = read_devices(sysfs)
        names = ", ".join(f"{device.gid} ({device.name})" for device in devices)
        remedy = f"this machine has {names}" if names else "this machine has no RDMA device"
        yield Problem("no-port", "target", f"no port is configured; {remedy}")
    for port in status.ports:
        for code, message in diagnose_port(port, status):
            yield Problem(code, port.name, message)
        for group in port.groups:
            path = f"{port.name}/{group.name}"
            yield from diagnose_group(group, path)
            yield from diagnose_names(group, path, root_of(sysfs))
    if status.driver == "srpt_rs" and not os.path.isdir(sysfs / LISTS):
        remedy = "channels and refusals are hidden; run this as root, with debugfs mounted"
        yield Problem("no-debugfs", "target", remedy)


def serves_other_namespace(status: Status) -> bool:
    namespaces = {listener["namespace"] for listener in status.listeners}
    return bool(namespaces and namespaces - {os.stat("/proc/self/ns/net").st_ino})


def diagnose_port(port: Port, status: Status) -> Iterator[tuple[str, str]]:
    if not port.groups:
        yield "no-group", "the port has no port group; create tpgt_1 in it"
    device = port.device
    if device is None:
        if not port.served_by:
            yield "no-device", "no RDMA port has this name; load its driver, or see rdma link"
        return
    if device.state != "ACTIVE":
        needs = "subnet manager" if device.link_layer == "InfiniBand" else "network interface"
        yield "port-down", f"{device.name} is {device.state}; check the cable and the {needs}"
    # The interfaces of another namespace, and their addresses, cannot be seen from here.
    if device.link_layer == "InfiniBand" or serves_other_namespace(status):
        return
    if not status.rdma_cm_port:
        yield "not-listening", "nothing listens, since RoCE and iWARP need rdma_cm_port; set it"
    elif status.driver == "srpt_rs" and port.groups and not port.groups[0].add_target:
        if status.listen_addresses:
            remedy = "add one of its addresses there, or remove the port"
            yield "no-address", f"{device.name} has no IP address in listen_addresses; {remedy}"
        else:
            yield "no-address", f"{device.name} has no IP address; give its interface one"


def diagnose_group(group: Group, path: str) -> Iterator[Problem]:
    if not group.enabled:
        yield Problem("group-disabled", path, "the port group is disabled; write 1 to its enable")
    if group.generate_node_acls and not group.luns:
        remedy = "the port group has no LUN, so the initiators that it admits see no disk; add one"
        yield Problem("no-lun", path, remedy)
    if not group.acls and not group.generate_node_acls:
        remedy = "the port group has no ACL; try a login, and its refusal will name one"
        yield Problem("no-acl", path, remedy)
    for acl in group.acls:
        if not acl.luns:
            remedy = "the ACL has no LUN, so its initiator sees no disk; map one"
            yield Problem("no-lun", f"{path}/acls/{acl.name}", remedy, acl.host)


def diagnose_stalls(stalled: list[Record], stall_seconds: float) -> Iterator[Problem]:
    """A backstore that stalls holds many commands, so each LUN is reported once, by its oldest."""
    by_lun = defaultdict(list)
    for command in stalled:
        if float(command["age"]) >= stall_seconds:
            where = "{group}/acls/{acl}" if "group" in command else "channel {channel}"
            by_lun[(where + "/lun_{lun}").format_map(command)].append(command)
    for subject, commands in by_lun.items():
        oldest = max(commands, key=lambda command: float(command["age"]))
        backstore = (
            f"backstore {oldest['backstore']}" if oldest.get("backstore") else "its backstore"
        )
        others = f", the oldest of {len(commands)}" if len(commands) > 1 else ""
        yield Problem(
            "stalled",
            subject,
            f"command {oldest['tag']} of channel {oldest['channel']} for LUN {oldest['lun']} has "
            f"been in {backstore} for {oldest['age']} s{others}; check the device behind it",
            str(oldest["host"]),
        )


def diagnose_memory(budgets: list[Record]) -> Iterator[Problem]:
    for budget in budgets:
        name, used, limit = str(budget["budget"]), int(budget["used"]), int(budget["limit"])
        if limit and 10 * used > 9 * limit:
            remedy = MEMORY_REMEDIES.get(name, "it may run out")
            amount = f"{used >> 20} of {limit >> 20} MiB are in use"
            yield Problem("memory-limit", name, f"{amount}, so {remedy}")


def diagnose_rtslib() -> Iterator[Problem]:
    if path := find_faulty_file():
        yield Problem(
            "rtslib",
            "targetcli",
            "/srpt is missing, because rtslib 2.2.0 to 2.2.3 do not find RDMA ports; "
            f"upgrade to 2.2.4, or change **/ports to */ports in {path}",
        )
