#!/usr/bin/python3
# SPDX-License-Identifier: GPL-2.0
"""Runs srpt-status on a mock of sysfs, for what a guest cannot show: InfiniBand, odd names."""

import os
import shutil
import threading
import unittest

from mock_target import ACL, DEVICE, FABRIC, GID, GROUP, LISTS, PORT, MockTarget, channel, line

STRANGER = "00000000000000020200500000005302"


class StatusTest(MockTarget):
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

    def refuse(
        self, *ages: int, initiator: str = STRANGER, reason: str = "no ACL admits it"
    ) -> None:
        fields = dict(peer="fe80::2", initiator=f"0x{initiator}", port=PORT, reason=reason)
        self.put(f"{LISTS}/refusals", "".join(line(age=age, **fields) for age in ages))

    def test_repeated_refusals_are_shown_once(self) -> None:
        self.refuse(9, 3)
        text = self.run_tool().stdout
        self.assertEqual(text.count(f"create the ACL 0x{STRANGER}"), 1)
        self.assertIn("Refused 3 s ago", text)
        self.assertEqual(len(self.status()["refusals"]), 2)

    def test_a_host_that_keeps_being_refused_is_a_problem(self) -> None:
        for ages in (9, 3), (301, 9, 3), (120, 100, 91):
            self.refuse(*ages)
            self.assert_problems()
        self.refuse(210, 150, 90)
        (problem,) = self.status()["problems"]
        self.assertEqual((problem["code"], problem["subject"]), ("refused", PORT))
        self.assertIn(f"create the ACL 0x{STRANGER}", problem["message"])

    def test_many_hosts_that_are_refused_are_one_problem(self) -> None:
        lines = [
            line(age=1, peer="fe80::2", initiator=f"0x{n:032x}", port=PORT, reason="any")
            for n in range(16)
        ]
        self.put(f"{LISTS}/refusals", "".join(lines[1:]))
        self.assert_problems()
        self.put(f"{LISTS}/refusals", "".join(lines))
        self.assert_problems("refused")

    def test_advice_that_has_been_followed_goes_away(self) -> None:
        self.refuse(9, 6, 3, initiator=ACL)
        self.assert_problems()
        self.assertNotIn("create the ACL", self.run_tool().stdout)
        self.refuse(9, 6, 3, reason="the port group is disabled")
        self.assert_problems()
        self.refuse(9, 6, 3)
        gid = self.sysfs / GROUP / "acls" / f"0xfe80000000000000{STRANGER[16:]}"
        gid.symlink_to(ACL)
        self.assert_problems()
        gid.unlink()
        # An ACL of another form admits it, which only its channel shows.
        self.refuse(9, 6, 3)
        self.put(f"{LISTS}/channels", channel(1, 0, initiator=f"0x{STRANGER}", group="0x1/tpgt_1"))
        self.assert_problems("refused")
        self.put(f"{LISTS}/channels", channel(1, 0, initiator=f"0x{STRANGER}"))
        self.assert_problems()

    def test_memory_that_is_nearly_used_up_is_a_problem(self) -> None:
        unlimited = line(budget="bounced_data", used=0, limit=0)
        self.put(f"{LISTS}/memory", unlimited + line(budget="data", used=90 << 20, limit=100 << 20))
        self.assert_problems()
        self.put(f"{LISTS}/memory", line(budget="data", used=91 << 20, limit=100 << 20))
        (problem,) = self.status()["problems"]
        self.assertRegex(problem["message"], "^91 of 100 MiB .* raise data_memory_mib")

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

    def test_stalled_commands_are_named_once_for_each_lun(self) -> None:
        self.put(f"{LISTS}/channels", channel(1, 0) + channel(2, 0) + channel(3, 0, "0xabc"))
        self.put(f"{LISTS}/stalled", line(channel=1, lun=0, tag="0x1", age=9))
        self.assert_problems()
        self.assertEqual(len(self.status("--threshold=9")["problems"]), 1)
        commands = (1, 0, 11), (2, 0, 40), (2, 0, 3), (3, 10, 12), (9, 5, 13)
        self.put(
            f"{LISTS}/stalled",
            "".join(line(channel=c, lun=lun, tag=hex(age), age=age) for c, lun, age in commands),
        )
        mapped, without_acl, closed = self.status()["problems"]
        self.assertEqual(mapped["subject"], f"{PORT}/tpgt_1/acls/{ACL}/lun_0")
        self.assertIn(
            "command 0x28 of channel 2 for LUN 0 has been in backstore iblock_0/disk for 40 s, "
            "the oldest of 2;",
            mapped["message"],
        )
        self.assertIn(
            "LUN 10 has been in backstore iblock_0/disk for 12 s;", without_acl["message"]
        )
        self.assertEqual(closed["subject"], "channel 9/lun_5")

    def test_rtslib_that_hides_the_fabric(self) -> None:
        self.environment["PYTHONPATH"] = str(self.sysfs / "python")
        self.put("python/rtslib/fabric.py", 'glob("*/ports/*/gids/0")')
        self.assert_problems()
        self.put("python/rtslib/fabric.py", 'glob("**/ports/*/gids/0")')
        self.assert_problems("rtslib")
        self.assertIn(f"*/ports in {self.sysfs}/python/rtslib/fabric.py", self.run_tool().stdout)
        # Without /srpt, targetcli never loads a driver.
        shutil.rmtree(self.sysfs / "module/srpt_rs")
        self.assert_problems("no-driver", "rtslib")

    def test_generate_node_acls_needs_a_lun_and_no_acl(self) -> None:
        shutil.rmtree(self.sysfs / GROUP / "acls")
        self.put(f"{GROUP}/attrib/generate_node_acls", "0")
        self.assert_problems("no-acl")
        self.put(f"{GROUP}/attrib/generate_node_acls", "1")
        self.assert_problems()
        self.assertIn("admits initiators that have no ACL", self.run_tool().stdout)
        shutil.rmtree(self.sysfs / GROUP / "lun")
        self.assert_problems("no-lun")

    def test_listen_addresses(self) -> None:
        self.put(f"{DEVICE}/link_layer", "Ethernet")
        self.put(f"{FABRIC}/discovery_auth/rdma_cm_port", "5555")
        self.put(f"{FABRIC}/discovery_auth/listen_addresses", "192.0.2.1,2001:db8::1")
        self.assertIn("hca0/1 has no IP address in listen_addresses", self.run_tool().stdout)
        self.put(f"{GROUP}/add_target", "dest=192.0.2.1:5555")
        self.assert_problems()
        self.assertIn("Listening only on 192.0.2.1, 2001:db8::1\n", self.run_tool().stdout)

    def test_another_network_namespace(self) -> None:
        own = os.stat("/proc/self/ns/net").st_ino
        self.put(f"{DEVICE}/link_layer", "Ethernet")
        self.put(f"{LISTS}/listeners", line(namespace=own + 1, port=5555))
        self.assert_problems()
        self.assertIn(f"port 5555 in network namespace {own + 1}", self.run_tool().stdout)
        self.put(f"{LISTS}/listeners", line(namespace=own, port=5555))
        self.put(f"{FABRIC}/discovery_auth/rdma_cm_port", "5555")
        self.assert_problems("no-address")
        # With "rdma system set netns exclusive", sysfs lacks the devices of other namespaces.
        shutil.rmtree(self.sysfs / DEVICE)
        self.put(f"{LISTS}/ports", line(group=f"{PORT}/tpgt_1", device="hca0/1"))
        self.assert_problems()

    def test_bad_usage(self) -> None:
        for option, cause in (
            ("--interval=-1", "from 0 to 3600"),
            ("--threshold=x", "from 0 to 3600"),
            ("--output=x", "needs --prometheus"),
            ("--watch", "at least 0.1 seconds"),
            ("--interval=nan", "from 0 to 3600"),
            ("--interval=0,5", "such as 0.5"),
            (f"--sysfs={self.sysfs}/class", "is not sysfs"),
        ):
            result = self.run_tool(option)
            self.assertEqual(result.returncode, 2)
            self.assertIn(cause, result.stderr)


if __name__ == "__main__":
    unittest.main()
