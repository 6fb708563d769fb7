# SPDX-License-Identifier: GPL-2.0
"""Gathers the state of the target from the kernel."""

import ipaddress
import os
import re
import time
from pathlib import Path

from .files import directories, read, read_records
from .luns import by_backstore, read_backstore_names, read_lun_figures
from .model import Acl, Device, Group, Port, Record, Status
from .rates import add_rates

FABRIC = "kernel/config/target/srpt"
CORE = "kernel/config/target/core"
LISTS = "kernel/debug/srpt_rs"


def read_devices(sysfs: Path) -> list[Device]:
    return [
        Device(
            name=f"{device.name}/{port.name}",
            gid="0x" + read(port / "gids/0").replace(":", ""),
            link_layer=read(port / "link_layer"),
            state=read(port / "state").rpartition(" ")[2],
        )
        for device in directories(sysfs / "class/infiniband")
        for port in directories(device / "ports")
    ]


def port_digits(name: str) -> str:
    """The 32 digits of the GID, or 16 of the GUID, in any spelling that the driver takes."""
    name = name.strip().lower()
    groups = re.sub(r"^(0x|ib\.)", "", name).split(":")
    if len(groups) == 4 and all(groups):
        return "".join(group.zfill(4) for group in groups)
    if (len(groups) == 1 and "." not in groups[0]) or all(len(group) == 2 for group in groups):
        return "".join(groups)
    try:
        return ipaddress.IPv6Address(":".join(groups).strip("[]")).packed.hex()
    except ValueError:
        return ""


def read_luns(path: Path) -> list[int]:
    """The LUNs that lead somewhere: a directory without a link exports nothing."""
    return sorted(
        int(lun.name[4:])
        for lun in directories(path)
        if re.fullmatch("lun_[0-9]+", lun.name) and any(e.is_symlink() for e in directories(lun))
    )


def read_acl(path: Path) -> Acl:
    limit = int(read(path / "attrib/max_commands") or 0)
    return Acl(path.name, read_luns(path), read(path / "tag"), limit)


def read_port(path: Path, devices: list[Device], served: list[Record]) -> Port:
    digits = port_digits(path.name)
    groups = [
        Group(
            name=group.name,
            enabled=read(group / "enable") == "1",
            luns=read_luns(group / "lun"),
            acls=[read_acl(acl) for acl in directories(group / "acls")],
            add_target=read(group / "add_target").splitlines(),
            generate_node_acls=read(group / "attrib/generate_node_acls") == "1",
        )
        for group in directories(path)
        if (group / "enable").exists()
    ]
    # A device goes on serving a port after its GID has changed, which only the driver can tell.
    bound = {str(r["device"]) for r in served if str(r["group"]).partition("/")[0] == path.name}
    named = (d for d in devices if digits and digits in (d.gid[2:], d.gid[18:]))
    device = next(named, next((d for d in devices if d.name in bound), None))
    return Port(path.name, device, groups, sorted(bound))


def read_counters(status: Status, sysfs: Path, interval: float) -> None:
    """Reads the channels, the LUNs and the backstores, and does so twice if rates are wanted."""
    names = read_backstore_names(sysfs / CORE)

    def take_reading() -> tuple[list[Record], list[Record], list[Record]]:
        channels = read_records(sysfs / LISTS / "channels")
        luns = read_lun_figures(sysfs / LISTS / "luns", names, status.ports)
        return channels, luns, by_backstore(luns)

    start = time.monotonic()
    before = after = take_reading()
    if before[0] and interval:
        time.sleep(interval)
        seconds, after = time.monotonic() - start, take_reading()
        for earlier, later in zip(before, after, strict=True):
            add_rates(earlier, later, seconds)
    status.channels, status.luns, status.backstores = after
    for backstore in status.backstores:
        backstore["path"] = read(sysfs / CORE / str(backstore["backstore"]) / "udev_path")


def add_hosts(status: Status) -> None:
    """Gives each record that has an ACL the name of that ACL's host."""
    hosts = {
        (f"{port.name}/{group.name}", acl.name): acl.host
        for port in status.ports
        for group in port.groups
        for acl in group.acls
    }
    for record in (*status.channels, *status.luns, *status.totals, *status.stalled):
        record["host"] = hosts.get((str(record.get("group")), str(record.get("acl"))), "")


def find_backstore(group: Path, acl: str, lun: int) -> str:
    """The backstore behind an initiator's LUN, as in iblock_0/disk, or nothing."""
    # An initiator without an ACL of its own sees the LUNs of the port group.
    own = group / "acls" / acl
    path = (own if own.is_dir() else group / "lun") / f"lun_{lun}"
    # A mapped LUN links to one of the group, and that links to the backstore.
    for _ in range(2 if own.is_dir() else 1):
        link = next((entry for entry in directories(path) if entry.is_symlink()), None)
        if link is None:
            return ""
        path = link.resolve()
    return f"{path.parent.name}/{path.name}"


def read_stalled(sysfs: Path, channels: list[Record]) -> list[Record]:
    """Adds to each command where it came from and went to, if its channel is still listed."""
    by_id = {channel["id"]: channel for channel in channels}
    backstores: dict[tuple[str, str, int], str] = {}
    stalled = read_records(sysfs / LISTS / "stalled")
    for command in stalled:
        channel = by_id.get(command["channel"])
        if channel:
            group, acl, lun = key = str(channel["group"]), str(channel["acl"]), int(command["lun"])
            if key not in backstores:
                backstores[key] = find_backstore(sysfs / FABRIC / group, acl, lun)
            command.update(group=group, acl=acl, backstore=backstores[key])
    return stalled


def read_lists(status: Status, sysfs: Path, interval: float) -> None:
    """A list that an older module lacks stays empty."""
    lists = sysfs / LISTS
    read_counters(status, sysfs, interval)
    status.stalled = read_stalled(sysfs, status.channels)
    status.refusals = read_records(lists / "refusals")
    status.refusal_totals = read_records(lists / "refusal_totals")
    status.totals = read_records(lists / "totals")
    status.memory = read_records(lists / "memory")
    status.listeners = [
        {**listener, "port": int(listener["port"])}
        for listener in read_records(lists / "listeners")
    ]
    add_hosts(status)


def read_status(sysfs: Path, interval: float) -> Status:
    """Reads all but the problems. Rates are measured over the interval, unless that is 0."""
    loaded = (name for name in ("srpt_rs", "ib_srpt") if (sysfs / "module" / name).is_dir())
    status = Status(next(loaded, None))
    if status.driver is None:
        return status

    fabric = sysfs / FABRIC
    parameters = sysfs / "module" / status.driver / "parameters"

    def setting(name: str) -> str:
        """The fabric's directory exists only once something has configured the target."""
        path = fabric / "discovery_auth" / name
        return read(path if path.exists() else parameters / name)

    status.version = read(fabric / "version").rpartition(" ")[2]
    status.service_guid = read(parameters / "srpt_service_guid")
    status.rdma_cm_port = int(setting("rdma_cm_port") or 0)
    status.listen_addresses = setting("listen_addresses").replace(",", " ").split()
    has_lists = status.driver == "srpt_rs" and os.path.isdir(sysfs / LISTS)
    served = read_records(sysfs / LISTS / "ports") if has_lists else []
    devices = read_devices(sysfs)
    paths = [path for path in directories(fabric) if path.name != "discovery_auth"]
    status.ports = [read_port(path, devices, served) for path in paths]
    if has_lists:
        read_lists(status, sysfs, interval)
    return status
