# SPDX-License-Identifier: GPL-2.0
"""The metrics of a mock target, and the alert rules, as promtool sees them."""

import os
import re
import shutil
import subprocess

from mock_target import ACL, FABRIC, LISTS, PORT, TOP, MockTarget, channel, line, lun

LABELS = f'port="{PORT}",group="tpgt_1",acl="{ACL}"'


def total(group: str = "tpgt_1", acl: str = ACL) -> str:
    counts = dict(commands=11, read_bytes=2**63 + 1, written_bytes=13, errors=2, aborts=1)
    return line(
        group=f"{PORT}/{group}",
        acl=acl,
        **counts,
        answered=10,
        latency_ns=20_000_000_001,
        latency_buckets="16384:3,1000000:0,10000000000:6,inf:1",
    )


class PrometheusTest(MockTarget):
    def setUp(self) -> None:
        super().setUp()
        self.put(f"{LISTS}/totals", total())
        self.put(f"{LISTS}/refusal_totals", "reason=no_acl count=4\nreason=no_memory count=0")
        self.put(f"{LISTS}/memory", "budget=data used=5 limit=100")

    def promtool(self, *arguments: str, text: str = "") -> None:
        done = subprocess.run(
            ["promtool", *arguments], input=text, capture_output=True, text=True, check=False
        )
        self.assertEqual(done.returncode, 0, done.stdout + done.stderr)

    def metrics(self) -> dict[str, str]:
        result = self.run_tool("--prometheus")
        self.assertEqual((result.returncode, result.stderr), (0, ""))
        self.promtool("check", "metrics", text=result.stdout)
        samples = [s.rsplit(" ", 1) for s in result.stdout.splitlines() if not s.startswith("#")]
        self.assertEqual(len(dict(samples)), len(samples), "a series appears twice")
        return dict(samples)

    def test_every_value(self) -> None:
        channels = channel(1, 1, outstanding=2) + channel(2, 1, outstanding=3, state="closing")
        self.put(f"{LISTS}/channels", channels)
        latency = "srpt_command_duration_seconds"
        self.assertEqual(
            self.metrics(),
            {
                'srpt_driver_info{driver="srpt_rs",version=""}': "1",
                "srpt_problems": "0",
                f"srpt_channels{{{LABELS}}}": "1",
                f"srpt_outstanding_commands{{{LABELS}}}": "5",
                f"srpt_commands_total{{{LABELS}}}": "11",
                f"srpt_read_bytes_total{{{LABELS}}}": "9223372036854775809",
                f"srpt_written_bytes_total{{{LABELS}}}": "13",
                f"srpt_errors_total{{{LABELS}}}": "2",
                f"srpt_aborts_total{{{LABELS}}}": "1",
                f'{latency}_bucket{{{LABELS},le="0.000016384"}}': "3",
                f'{latency}_bucket{{{LABELS},le="0.001"}}': "3",
                f'{latency}_bucket{{{LABELS},le="10"}}': "9",
                f'{latency}_bucket{{{LABELS},le="+Inf"}}': "10",
                f"{latency}_sum{{{LABELS}}}": "20.000000001",
                f"{latency}_count{{{LABELS}}}": "10",
                'srpt_refused_logins_total{reason="no_acl"}': "4",
                'srpt_refused_logins_total{reason="no_memory"}': "0",
                'srpt_memory_used_bytes{budget="data"}': "5",
                'srpt_memory_limit_bytes{budget="data"}': "100",
            },
        )

    def test_task_set_full_is_counted_by_a_module_that_has_the_field(self) -> None:
        self.put(f"{LISTS}/totals", total().replace(" answered", " task_set_full=7 answered"))
        self.put(f"{LISTS}/channels", channel(1, 9, task_set_full=7))
        self.assertEqual(self.metrics()[f"srpt_task_set_full_total{{{LABELS}}}"], "7")
        self.assertIn("7 commands refused with TASK SET FULL", self.run_tool().stdout)

    def test_initiators_without_an_acl_share_their_series(self) -> None:
        self.put(f"{LISTS}/totals", total() + total(acl="*"))
        self.put(f"{LISTS}/channels", channel(1, 0, "0x1") + channel(2, 0, "0x2"))
        self.assertEqual(
            {name: n for name, n in self.metrics().items() if name.startswith("srpt_channels")},
            {
                f"srpt_channels{{{LABELS}}}": "0",
                f"srpt_channels{{{LABELS.replace(ACL, '*')}}}": "2",
            },
        )

    def test_names_stay_text_and_stay_apart(self) -> None:
        # The second is what the first would look like if backslashes were left alone.
        names = r'a"}\x0a\xff', r'a"}\x5cx0a\x5cxff'
        self.put(f"{LISTS}/totals", "".join(map(total, names)))
        self.put(f'{FABRIC}/{PORT}/b"\nsrpt_forged 1/enable', "1")
        metrics = self.metrics()
        for group in r"a\"}\\x0a\\xff", r"a\"}\\x5cx0a\\x5cxff":
            self.assertIn(f"srpt_commands_total{{{LABELS.replace('tpgt_1', group)}}}", metrics)
        self.assertIn(
            rf'srpt_problem{{code="no-acl",subject="{PORT}/b\"\\x0asrpt_forged 1"}}', metrics
        )

    def test_an_older_module_gives_no_counter_that_could_fall(self) -> None:
        for name in "totals", "refusal_totals", "memory":
            (self.sysfs / LISTS / name).unlink()
        self.put(f"{LISTS}/channels", channel(1, 7))
        metrics = self.metrics()
        self.assertEqual(metrics[f"srpt_channels{{{LABELS}}}"], "1")
        self.assertEqual([name for name in metrics if "_total" in name], [])

    def test_no_driver_is_a_metric_and_no_failure(self) -> None:
        shutil.rmtree(self.sysfs / "module/srpt_rs")
        self.assertEqual(self.metrics()['srpt_problem{code="no-driver",subject="target"}'], "1")

    def test_output_is_replaced_in_one_step(self) -> None:
        self.put("out/srpt.prom", "old")
        path = self.sysfs / "out/srpt.prom"
        self.addCleanup(os.umask, os.umask(0o077))
        with path.open() as reader:
            result = self.run_tool("--prometheus", f"--output={path}")
            self.assertEqual(reader.read(), "old\n")
        self.assertEqual((result.returncode, result.stdout), (0, ""))
        self.assertEqual(path.read_text(), self.run_tool("--prometheus").stdout)
        self.assertEqual(path.stat().st_mode & 0o777, 0o644)
        self.assertEqual(list(path.parent.iterdir()), [path])

    def test_output_that_cannot_be_written(self) -> None:
        os.mkfifo(self.sysfs / "pipe")
        (self.sysfs / "link").symlink_to(self.sysfs / LISTS / "totals")
        for name, cause in (
            ("none/srpt.prom", "No such file or directory"),
            *((name, "only a regular file can be replaced") for name in ("pipe", "link", "class")),
        ):
            result = self.run_tool("--prometheus", f"--output={self.sysfs / name}")
            self.assertEqual(result.returncode, 2)
            self.assertEqual(result.stderr, f"srpt-status: {self.sysfs / name}: {cause}\n")

    def test_alert_rules(self) -> None:
        self.promtool("test", "rules", str(TOP / "tests/tools/alerts.test.yml"))

    def test_rules_and_manual_name_the_metrics_that_exist(self) -> None:
        later = " task_set_full=0 throttled=0 answered"
        self.put(f"{LISTS}/totals", total().replace(" answered", later))
        self.put(f"{LISTS}/luns", lun(1))
        self.put(f"{FABRIC}/{PORT}/tpgt_1/enable", "0")
        existing = {name.partition("{")[0] for name in self.metrics()}
        families = {re.sub("_(bucket|sum|count)$", "", name) for name in existing}

        def named(file: str) -> set[str]:
            return set(re.findall(r"\bsrpt_\w+", (TOP / file).read_text())) - {"srpt_rs"}

        self.assertLessEqual(named("tools/prometheus/alerts.yml"), existing)
        self.assertEqual(named("Documentation/monitoring.rst") - (existing - families), families)
