# SPDX-License-Identifier: GPL-2.0
"""A mock of sysfs with one sound target in it, and srpt-status run on that."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import unittest
from pathlib import Path
from typing import Any

TOP = Path(__file__).resolve().parents[2]
TOOL = TOP / "tools/srpt-status"
GID = "fe80:0000:0000:0000:0200:5eff:fe00:5301"
PORT = "0x" + GID.replace(":", "")
ACL = "00000000000000010200500000005302"
FABRIC = "kernel/config/target/srpt"
GROUP = f"{FABRIC}/{PORT}/tpgt_1"
STORE = "kernel/config/target/core/iblock_0/disk"
DEVICE = "class/infiniband/hca0/ports/1"
LISTS = "kernel/debug/srpt_rs"


def line(**fields: object) -> str:
    return " ".join(f"{name}={value}" for name, value in fields.items()) + "\n"


def channel(number: int, commands: int, acl: str = ACL, **changes: object) -> str:
    """A line of the list "channels", as the first release wrote it unless fields are added."""
    fields = dict(id=number, state="live", peer="fe80::2", initiator=f"0x{ACL}", device="hca0/1")
    fields.update(group=f"{PORT}/tpgt_1", acl=acl, credits=128, outstanding=0, commands=commands)
    fields.update(read_bytes=commands * 4096, written_bytes=0, errors=0, aborts=0, queue_waits=0)
    return line(**{**fields, **changes})


def lun(commands: int, **changes: object) -> str:
    """A line of the list "luns", for LUN 0 of the ACL."""
    fields = dict(group=f"{PORT}/tpgt_1", acl=ACL, lun=0, index=3, commands=commands)
    fields.update(read_bytes=commands * 4096, written_bytes=commands * 512, errors=0, failures=0)
    times = dict(latency_ns=2_340_000, backend_ns=2_000_000, network_ns=300_000, waiting_ns=40_000)
    fields.update({name: commands * each for name, each in times.items()})
    return line(**{**fields, **changes})


class MockTarget(unittest.TestCase):
    def setUp(self) -> None:
        """Makes a sound InfiniBand target."""
        self.root = Path(tempfile.mkdtemp())
        self.addCleanup(shutil.rmtree, self.root)
        self.sysfs = self.root / "sys"
        self.environment = dict(os.environ)
        self.put("module/srpt_rs/parameters/srpt_service_guid", "0x02005efffe005300")
        self.put(f"{DEVICE}/gids/0", GID)
        self.put(f"{DEVICE}/link_layer", "InfiniBand")
        self.put(f"{DEVICE}/state", "4: ACTIVE")
        self.put(f"{FABRIC}/discovery_auth/rdma_cm_port", "0")
        self.put(f"{GROUP}/enable", "1")
        self.put(f"{LISTS}/channels", "")
        self.put(f"{STORE}/enable", "1")
        self.put(f"{STORE}/statistics/scsi_tgt_dev/indx", "3")
        for name, leads_to in (
            ("lun/lun_2", STORE),
            ("lun/lun_10", STORE),
            (f"acls/{ACL}/lun_0", f"{GROUP}/lun/lun_2"),
        ):
            (self.sysfs / GROUP / name / "statistics").mkdir(parents=True)
            relative = os.path.relpath(self.sysfs / leads_to, self.sysfs / GROUP / name)
            (self.sysfs / GROUP / name / "link").symlink_to(relative)

    def put(self, name: str, text: str) -> None:
        path = self.sysfs / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text.rstrip("\n") + "\n")

    def run_tool(self, *options: str) -> subprocess.CompletedProcess[str]:
        command = [sys.executable, str(TOOL), "--sysfs", str(self.sysfs), "--interval=0", *options]
        return subprocess.run(
            command, capture_output=True, text=True, check=False, timeout=60, env=self.environment
        )

    def status(self, *options: str) -> Any:
        result = self.run_tool("--json", *options)
        status = json.loads(result.stdout)
        self.assertEqual(result.returncode, 1 if status["problems"] else 0)
        return status

    def assert_problems(self, *codes: str) -> None:
        self.assertEqual(tuple(problem["code"] for problem in self.status()["problems"]), codes)
