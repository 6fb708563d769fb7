# SPDX-License-Identifier: GPL-2.0
"""What is known about the target. The names of the fields are the keys of --json."""

from dataclasses import dataclass, field

# One line of a list in debugfs.
Record = dict[str, str | int | float]


@dataclass
class Device:
    """One port of an RDMA device."""

    name: str
    gid: str
    link_layer: str
    state: str


@dataclass
class Acl:
    name: str
    luns: list[int]
    # Its tag, or nothing.
    host: str
    max_commands: int


@dataclass
class Group:
    name: str
    enabled: bool
    luns: list[int]
    acls: list[Acl]
    add_target: list[str]
    generate_node_acls: bool


@dataclass
class Port:
    name: str
    device: Device | None
    groups: list[Group]
    # The driver's own word, which also covers devices that this network namespace cannot see.
    served_by: list[str]


@dataclass
class Problem:
    code: str
    subject: str
    message: str
    host: str = ""


@dataclass
class Status:
    driver: str | None
    version: str = ""
    service_guid: str = ""
    rdma_cm_port: int = 0
    listen_addresses: list[str] = field(default_factory=list)
    listeners: list[Record] = field(default_factory=list)
    ports: list[Port] = field(default_factory=list)
    channels: list[Record] = field(default_factory=list)
    refusals: list[Record] = field(default_factory=list)
    refusal_totals: list[Record] = field(default_factory=list)
    totals: list[Record] = field(default_factory=list)
    luns: list[Record] = field(default_factory=list)
    backstores: list[Record] = field(default_factory=list)
    memory: list[Record] = field(default_factory=list)
    stalled: list[Record] = field(default_factory=list)
    problems: list[Problem] = field(default_factory=list)
