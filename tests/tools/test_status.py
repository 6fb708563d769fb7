#!/usr/bin/python3
# SPDX-License-Identifier: GPL-2.0
"""Runs srpt-status on a mock of sysfs, for what a guest cannot show: InfiniBand, odd names."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import threading
import unittest
from pathlib import Path
from typing import Any

TOOL = Path(__file__).resolve().parents[2] / "tools/srpt-status"
GID = "fe80:0000:0000:0000:0200:5eff:fe00:5301"
PORT = "0x" + GID.replace(":", "")
ACL = "00000000000000010200500000005302"
FABRIC = "kernel/config/target/srpt"
GROUP = f"{FABRIC}/{PORT}/tpgt_1"
DEVICE = "class/infiniband/hca0/ports/1"
LISTS = "kernel/debug/srpt_rs"


def channel(number: int, commands: int, acl: str = ACL) -> str:
    return (
        f"id={number} state=live peer=fe80::2 initiator=0x{ACL} device=hca0/1 group={PORT}/tpgt_1 "
        f"acl={acl} credits=128 outstanding=0 commands={commands} read_bytes={commands * 4096} "
        "written_bytes=0 errors=0 aborts=0 queue_waits=0\n"
    )


class StatusTest(unittest.TestCase):
    def setUp(self) -> None:
        """Makes a sound InfiniBand target."""
        self.sysfs = Path(tempfile.mkdtemp())
        self.addCleanup(shutil.rmtree, self.sysfs)
        self.put("module/srpt_rs/parameters/srpt_service_guid", "0x02005efffe005300")
        self.put(f"{DEVICE}/gids/0", GID)
        self.put(f"{DEVICE}/link_layer", "InfiniBand")
        self.put(f"{DEVICE}/state", "4: ACTIVE")
        self.put(f"{FABRIC}/discovery_auth/rdma_cm_port", "0")
        self.put(f"{GROUP}/enable", "1")
        self.put(f"{LISTS}/channels", "")
        for lun in ("lun/lun_2", "lun/lun_10", f"acls/{ACL}/lun_0"):
            (self.sysfs / GROUP / lun / "statistics").mkdir(parents=True)
            (self.sysfs / GROUP / lun / "link").symlink_to(self.sysfs / "module")

    def put(self, name: str, text: str) -> None:
        path = self.sysfs / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text + "\n")

    def run_tool(self, *options: str) -> subprocess.CompletedProcess[str]:
        command = [sys.executable, str(TOOL), "--sysfs", str(self.sysfs), "--interval=0", *options]
        return subprocess.run(command, capture_output=True, text=True, check=False, timeout=60)

    def status(self, *options: str) -> Any:
        result = self.run_tool("--json", *options)
        status = json.loads(result.stdout)
        self.assertEqual(result.returncode, 1 if status["problems"] else 0)
        return status

    def assert_problems(self, *codes: str) -> None:
        self.assertEqual(tuple(problem["code"] for problem in self.status()["problems"]), codes)

    def test_infiniband_needs_no_rdma_cm_port(self) -> None:
        self.assert_problems()
        self.assertEqual(self.status()["ports"][0]["groups"][0]["luns"], [2, 10])

    def test_port_without_subnet_manager(self) -> None:
        self.put(f"{DEVICE}/state", "2: INIT")
        self.assert_problems("port-down")
        self.assertIn("is INIT; check the cable and the subnet manager", self.run_tool().stdout)

    def test_ethernet_needs_a_listener_and_an_address(self) -> None:
        self.put(f"{DEVICE}/link_layer", "Ethernet")
        self.assert_problems("not-listening")
        self.put(f"{FABRIC}/discovery_auth/rdma_cm_port", "5555")
        self.assert_problems("no-address")
        self.put(f"{GROUP}/add_target", "dest=192.0.2.1:5555")
        self.assert_problems()

    def test_lun_directory_without_a_link(self) -> None:
        (self.sysfs / GROUP / "acls" / ACL / "lun_0/link").unlink()
        self.assert_problems("no-lun")

    def test_missing_parts(self) -> None:
        for path, codes in (
            (LISTS, ["no-debugfs"]),
            (DEVICE, ["no-device", "no-debugfs"]),
            (FABRIC, ["no-port", "no-debugfs"]),
            ("module/srpt_rs", ["no-driver"]),
        ):
            shutil.rmtree(self.sysfs / path)
            self.assert_problems(*codes)

    def test_ib_srpt_has_no_lists(self) -> None:
        (self.sysfs / "module/srpt_rs").rename(self.sysfs / "module/ib_srpt")
        shutil.rmtree(self.sysfs / LISTS)
        status = self.status()
        self.assertEqual((status["driver"], len(status["ports"])), ("ib_srpt", 1))
        self.assertNotIn("no-debugfs", [problem["code"] for problem in status["problems"]])

    def test_spellings_of_a_port(self) -> None:
        path = self.sysfs / FABRIC / PORT
        for name in (
            PORT.upper() + "\n",
            "ib." + PORT[2:],
            "0x" + GID,
            "[fe80::200:5eff:fe00:5301]",
            "200:5eff:fe00:5301",
            "02005efffe005301",
            "02:00:5e:ff:fe:00:53:01",
        ):
            with self.subTest(name):
                path = path.rename(path.with_name(name))
                self.assert_problems()

    def test_names_stay_text(self) -> None:
        name = os.fsdecode(b"tpgt_2\n\x1b[2J{id}\xff")
        self.put(f"{FABRIC}/{PORT}/{name}/enable", "1")
        self.put(f"{LISTS}/channels", channel(1, 0) + channel(2, 0, ACL + r"\x0a"))
        text = self.run_tool().stdout
        self.assertRegex(text, r"\A[ -~\n]*\Z")
        self.assertIn(r"tpgt_2\x0a\x1b[2J{id}\xff: enabled", text)
        status = self.status()
        self.assertEqual(status["ports"][0]["groups"][1]["name"], name)
        self.assertEqual([c["acl"] for c in status["channels"]], [ACL, ACL + "\n"])

    def test_repeated_refusals_are_shown_once(self) -> None:
        line = f"peer=fe80::2 initiator=0x{ACL} port={PORT} reason=no ACL admits it\n"
        self.put(f"{LISTS}/refusals", f"age=9 {line}age=3 {line}")
        text = self.run_tool().stdout
        self.assertEqual(text.count(f"create the ACL 0x{ACL}"), 1)
        self.assertIn("Refused 3 s ago", text)
        self.assertEqual(len(self.status()["refusals"]), 2)

    def test_rates_while_channels_come_and_go(self) -> None:
        path = self.sysfs / LISTS / "channels"
        path.unlink()
        os.mkfifo(path)

        def serve() -> None:
            """Gives one list to the first reader, and leaves another for the second."""
            with path.open("w") as first:
                path.unlink()
                path.write_text(channel(2, 1100) + channel(3, 50))
                first.write(channel(1, 7) + channel(2, 1000))

        threading.Thread(target=serve, daemon=True).start()
        old, new = self.status("--interval=0.5")["channels"]
        self.assertTrue(20 < old["commands_per_second"] <= 200)
        self.assertAlmostEqual(old["commands_per_second"] / new["commands_per_second"], 2, 1)

    def test_bad_usage(self) -> None:
        for option, cause in (
            ("--interval=-1", "from 0 to 3600"),
            ("--interval=nan", "from 0 to 3600"),
            ("--interval=0,5", "such as 0.5"),
            (f"--sysfs={self.sysfs}/class", "is not sysfs"),
        ):
            result = self.run_tool(option)
            self.assertEqual(result.returncode, 2)
            self.assertIn(cause, result.stderr)


if __name__ == "__main__":
    unittest.main()
