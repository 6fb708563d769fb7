# SPDX-License-Identifier: GPL-2.0
"""What srpt-status says of hosts' names, of each LUN and backstore, and of limits."""

import os
import threading

from mock_target import ACL, GROUP, LISTS, PORT, STORE, MockTarget, channel, line, lun

SECOND = 10**9


class LunTest(MockTarget):
    def test_a_name_is_shown_wherever_its_acl_is_and_stays_text(self):
        self.put(f"{GROUP}/acls/{ACL}/tag", 'db"1 {acl}\x1b')
        self.put(f"{LISTS}/channels", channel(1, 0))
        self.put(f"{LISTS}/luns", lun(1))
        self.put(f"{LISTS}/stalled", line(channel=1, lun=0, tag="0x1", age=11))
        text, name = self.run_tool().stdout, r'db"1 {acl}\x1b'
        for place in f"ACL {ACL} ({name}): LUNs 0", f"tpgt_1, ACL {ACL} ({name})\n":
            self.assertIn(place, text)
        self.assertIn(f"LUN 0 of {name}", text)
        self.assertIn(f"/lun_0 ({name}): command", text)
        metrics = self.run_tool("--prometheus").stdout
        for series in "channels", "lun_commands_total", "problem":
            self.assertRegex(metrics, rf'srpt_{series}{{.*host="db\\"1 {{acl}}\\\\x1b"')

    def test_a_backstore_has_the_sums_of_its_luns_that_are_still_mapped(self):
        unmapped, deleted = lun(7, lun=1), lun(7, acl="*", lun=2, index=99)
        self.put(f"{LISTS}/luns", lun(100) + lun(300, acl="*", lun=10) + unmapped + deleted)
        status = self.status()
        self.assertEqual([record["commands"] for record in status["luns"]], [100, 300])
        (backstore,) = status["backstores"]
        self.assertEqual((backstore["commands"], backstore["backend_ns"]), (400, 800_000_000))
        self.assertIn(
            "Backstore iblock_0/disk\n  400 commands, read 1.64 MB, written 205 kB, 0 failures, 0 other errors; "
            "latency 2.34 ms (backend 2.00 ms, network 300 us, waiting 40.0 us)\n",
            self.run_tool().stdout,
        )

    def test_the_means_of_the_interval_are_its_own(self):
        path = self.sysfs / LISTS / "luns"
        self.put(f"{LISTS}/channels", channel(1, 0))
        os.mkfifo(path)

        def serve():
            with path.open("w") as first:
                path.unlink()
                path.write_text(lun(1010, backend_ns=3 * SECOND))
                first.write(lun(1000))

        threading.Thread(target=serve, daemon=True).start()
        status = self.status("--interval=0.1")
        for (record,) in status["luns"], status["backstores"]:
            means = record["mean_backend_ns"], record["mean_network_ns"]
            self.assertEqual(means, (SECOND // 10, 300_000))

    def test_a_failing_backstore_is_a_problem_until_it_has_worked_and_stopped_failing(self):
        def failed(ago, worked_ago, other=""):
            ages = dict(failure_age_ns=ago * SECOND, success_age_ns=worked_ago * SECOND)
            self.put(f"{LISTS}/luns", lun(9, failures=4, **ages) + other)

        failed(3600, 3601)
        self.put(f"{STORE}/udev_path", "/dev/sdx")
        (problem,) = self.status()["problems"]
        self.assertEqual((problem["code"], problem["subject"]), ("failing", "iblock_0/disk"))
        self.assertIn("4 commands, the last 3600 s ago, and no read or write", problem["message"])
        self.assertIn("check /dev/sdx,", problem["message"])
        failed(29, 0)
        self.assert_problems("failing")
        failed(30, 0)
        self.assert_problems()
        failed(3600, 3601, lun(1, acl="*", lun=2, success_age_ns=SECOND))
        self.assert_problems()
        self.put(f"{LISTS}/luns", lun(9, errors=9))
        self.assert_problems()

    def test_a_limit_is_a_problem_while_commands_wait_for_it(self):
        self.put(f"{GROUP}/acls/{ACL}/attrib/max_commands", "4")
        self.put(f"{LISTS}/totals", line(group=f"{PORT}/tpgt_1", acl=ACL, throttled=0))
        self.assert_problems()
        self.assertIn("LUNs 0, max_commands 4\n", self.run_tool().stdout)
        self.put(f"{LISTS}/totals", line(group=f"{PORT}/tpgt_1", acl=ACL, throttled=28))
        self.assert_problems("command-limit")

    def test_names_of_acls_that_are_a_trap(self):
        acl = self.sysfs / GROUP / "acls" / ACL
        acl.with_name(f"0x{ACL}").symlink_to(acl)
        self.assert_problems("duplicate-acl")
        acl.with_name(f"0x{ACL}").unlink()
        acl = acl.rename(acl.with_name("0x" + "A" * 32))
        self.assert_problems("acl-name")
        acl.rename(acl.with_name("192.0.2.2"))
        self.assert_problems()
        self.put("../etc/rtslib-fb-target/saveconfig.json", "{}")
        self.assert_problems("acl-name")
