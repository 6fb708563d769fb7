# SPDX-License-Identifier: GPL-2.0
"""The figures of srpt-status --watch, and its manners in a real terminal."""

import os
import shlex
import sys
import unittest

from mock_target import ACL, FABRIC, LISTS, PORT, TOOL, MockTarget, channel, lun
from terminal import Terminal

sys.path.insert(0, str(TOOL.parent))
from srpt_status.model import Record, Status
from srpt_status.table import Table
from srpt_status.units import scaled


def record(number: int, peer: str, commands: int, **changes: int) -> Record:
    counts = dict(commands=commands, read_bytes=commands * 4096, written_bytes=0, errors=0)
    return {
        "id": number,
        "peer": peer,
        "initiator": "0x1",
        "host": "",
        "outstanding": 0,
        **counts,
        **changes,
    }


class FiguresTest(unittest.TestCase):
    def rows(self, before: list[Record], after: list[Record]) -> list[str]:
        lines, headings = Table(Status("", channels=after), Status("", channels=before), 2).lines(
            "h", 24, 100
        )
        return [" ".join(line.split()) for line in lines[headings + 1 :]]

    def test_channels_add_up_and_the_busiest_comes_first(self) -> None:
        before = [
            record(1, "a", 9000, answered=9000, latency_ns=10**9),
            record(2, "b", 100, answered=100, latency_ns=10**6),
            record(3, "closed", 5),
        ]
        after = [
            record(1, "a", 9020, answered=9020, latency_ns=12 * 10**8, errors=3),
            record(2, "b", 400, answered=400, latency_ns=31 * 10**6, outstanding=4),
            record(4, "b", 100, answered=100, latency_ns=5 * 10**7, written_bytes=5 * 10**6),
            record(5, "a2", 0, answered=0, latency_ns=0, outstanding=1),
        ]
        self.assertEqual(
            self.rows(before, after),
            [
                "210 860 kB 2.50 MB 667 us 5 3 4 all",
                "200 819 kB 2.50 MB 200 us 4 0 2 b 0x1",
                "10 41.0 kB 0 B 10.0 ms 0 3 1 a 0x1",
                "0 0 B 0 B - 1 0 1 a2 0x1",
            ],
        )

    def test_a_lun_shows_where_its_time_goes(self) -> None:
        times = dict(latency_ns=6000, backend_ns=3000, network_ns=2000, waiting_ns=1000)
        after = dict(acl="0x1", host="db1", lun=4, backstore="a", commands=10, errors=1, **times)
        lines, _ = Table(Status("", luns=[after]), Status(""), 2).lines("l", 24, 100)
        self.assertEqual(
            " ".join(lines[-1].split()), "5 0 B 0 B 600 ns 300 ns 200 ns 100 ns 1 a db1:4"
        )

    def test_an_older_module_that_was_reloaded(self) -> None:
        rows = self.rows([record(1, "a", 500)], [record(1, "a", 2)])
        self.assertEqual(rows[1], "1 4.10 kB 0 B - 0 0 1 a 0x1")

    def test_units_change_before_a_fourth_digit(self) -> None:
        shown = [scaled(value, ("B", "kB", "MB")) for value in (999, 999.6, 9996, 99960, 2e9)]
        self.assertEqual(shown, ["999 B", "1.00 kB", "10.0 kB", "100 kB", "2000 MB"])


class TerminalTest(MockTarget):
    def start(self, prefix: str = "") -> Terminal:
        terminal = Terminal(self, self.sysfs)
        command = shlex.join([str(TOOL), "--watch", "--interval=0.1", f"--sysfs={self.sysfs}"])
        terminal.type(f'was=$(stty -g); {prefix} {command}; echo "status $? $(stty -g)" $was\n')
        return terminal

    def set_channels(self, text: str) -> None:
        self.put("new", text)
        os.replace(self.sysfs / "new", self.sysfs / LISTS / "channels")

    def test_it_follows_the_target_and_the_size_of_the_window(self) -> None:
        terminal = self.start()
        terminal.wait_for("initiators: 0")
        self.set_channels("".join(channel(n, 0, peer=f"h{n}", outstanding=n) for n in range(30)))
        terminal.wait_for(rf"all\n.* 29 +0 +1 +h29 +0x{ACL}\n(.*\n){{18}}and 11 more$")
        terminal.tmux("resize-window", "-x", "80", "-y", "8")
        terminal.wait_for(rf"h29 +\.\.\.{ACL[-17:]}\n(.*\n){{2}}and 27 more$")
        terminal.tmux("resize-window", "-x", "7", "-y", "1")
        terminal.wait_for(r"\Asrpt_rs$")
        terminal.tmux("resize-window", "-x", "100", "-y", "40")
        terminal.wait_for(rf"h0 +0x{ACL}$")

    def test_keys_choose_hosts_luns_or_backstores(self) -> None:
        self.put(f"{FABRIC}/{PORT}/tpgt_1/acls/{ACL}/tag", "db1")
        self.set_channels(channel(1, 0))
        terminal = self.start("")
        terminal.wait_for(r"fe80::2 +db1$")
        self.put(f"{LISTS}/luns", lun(0) + lun(0, acl="*", lun=2))
        terminal.type("l")
        terminal.wait_for(r"WAITING.*\n.*all\n.*iblock_0/disk +\*:2\n.*iblock_0/disk +db1:0$")
        terminal.type("b")
        terminal.wait_for(r"BACKSTORE\n.*all\n.*iblock_0/disk$")

    def test_each_way_out_restores_the_terminal(self) -> None:
        terminal = self.start()
        for key in "q", "\x03":
            terminal.wait_for("IOPS")
            terminal.type(key)
            terminal.wait_for(r"status 0 ")
            screen = terminal.tmux("capture-pane", "-p", "-J")
            self.assertRegex(screen, r"status 0 (\S+) \1\s")
            self.assertNotIn("IOPS", screen)
            terminal.type("clear; !!\n")

    def test_names_stay_text(self) -> None:
        self.put(f"{FABRIC}/{PORT}/a\x1b[2J\n/enable", "1")
        self.set_channels(channel(1, 0, peer=r"\x1b[2J"))
        screen = self.start().wait_for(r"\\x1b\[2J +0x")
        self.assertIn(rf"Problem (no-acl): {PORT}/a\x1b[2J\x0a: ", screen)

    def test_it_needs_a_terminal_that_it_knows(self) -> None:
        result = self.run_tool("--watch", "--interval=1")
        self.assertEqual(result.returncode, 2)
        self.assertIn("needs a terminal", result.stderr)
        self.start("TERM=nonesuch").wait_for(r"srpt-status: TERM=nonesuch: .*\nstatus 2")
