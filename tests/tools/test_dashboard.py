# SPDX-License-Identifier: GPL-2.0
"""Each query of the Grafana dashboard, as a real Prometheus answers it for a mock target."""

import json
import re
import subprocess
import time
import urllib.parse
import urllib.request

from mock_target import ACL, GROUP, LISTS, PORT, TOP, MockTarget, channel, line, lun

DASHBOARD = json.loads((TOP / "tools/prometheus/dashboard.json").read_text())
HOST, DISK = f"db1 {ACL}", "iblock_0/disk"
LUN = f"{DISK}: LUN 0 of {HOST}"
# The legend and the value of each line of each panel
EXPECTED = {
    "Problems": {
        f"failing:  {DISK}": 1,
        f"command-limit: db1 {PORT}/tpgt_1/acls/{ACL}": 1,
        "all on t1": 2,
    },
    "Refused logins": {"no_acl": 2},
    "Memory": {"data": 0.05},
    "Commands by host": {HOST: 100},
    "Throughput by host": {f"read: {HOST}": 4000, f"written: {HOST}": 3000},
    "99th percentile of latency by host": {HOST: 0.0099},
    "Channels by host": {HOST: 1},
    "Outstanding commands by host": {HOST: 9},
    "Commands held by max_commands": {HOST: 5},
    "Commands by backstore": {DISK: 100},
    "Throughput by backstore": {f"read: {DISK}": 409600, f"written: {DISK}": 51200},
    "Failures by backstore": {DISK: 1},
    "Where a command's time goes": {
        f"{DISK}: backend": 0.002,
        f"{DISK}: network": 0.0003,
        f"{DISK}: waiting": 0.00004,
    },
    "Mean latency by LUN": {LUN: 0.00234},
    "Commands in the backstore by LUN": {LUN: 0.2},
}


class DashboardTest(MockTarget):
    def metrics_after(self, seconds):
        self.put(f"{GROUP}/acls/{ACL}/tag", "db1")
        self.put(f"{LISTS}/channels", channel(1, 0, outstanding=9))
        self.put(f"{LISTS}/luns", lun(100 * seconds, failures=seconds, failure_age_ns=1))
        self.put(f"{LISTS}/refusal_totals", f"reason=no_acl count={2 * seconds}\nreason=x count=0")
        self.put(f"{LISTS}/memory", "budget=data used=5 limit=100\nbudget=none used=0 limit=0")
        total = dict(group=f"{PORT}/tpgt_1", acl=ACL, commands=100 * seconds, throttled=5)
        total.update(read_bytes=4000 * seconds, written_bytes=3000 * seconds, latency_ns=0)
        self.put(f"{LISTS}/totals", line(**total, latency_buckets=f"10000000:{seconds},inf:0"))
        return self.run_tool("--prometheus").stdout

    def start_prometheus(self, end):
        """Its database is filled beforehand with five minutes that lead up to the time END."""
        samples = []
        for minute in range(6):
            for sample in self.metrics_after(600 + 60 * minute).splitlines():
                if match := re.fullmatch(r"(srpt_\w+)(?:\{(.*)\})? (\S+)", sample):
                    labels = ",".join(filter(None, ('instance="t1"', match[2])))
                    samples.append(f"{match[1]}{{{labels}}} {match[3]} {end - 300 + 60 * minute}\n")
        (self.root / "samples").write_text("".join(samples) + "# EOF\n")
        (self.root / "config").write_text("")
        fill = ["promtool", "tsdb", "create-blocks-from", "openmetrics", "samples", "data"]
        subprocess.run(fill, cwd=self.root, check=True, capture_output=True)
        options = "--config.file=config --storage.tsdb.path=data --web.listen-address=127.0.0.1:0"
        server = subprocess.Popen(
            ["prometheus", *options.split()], cwd=self.root, stderr=subprocess.PIPE, text=True
        )
        self.addCleanup(server.communicate)
        self.addCleanup(server.kill)
        log, ready = "", False
        for said in server.stderr:
            log += said
            address = re.search(r'msg="Listening on" address=(127\.0\.0\.1:\d+)', log)
            ready |= "Server is ready" in said
            if address and ready:
                return address[1]
        self.fail(log)

    def test_every_query(self):
        end = int(time.time())
        address = self.start_prometheus(end)
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))

        def ask(path, fields):
            url = f"http://{address}/api/v1/{path}?{urllib.parse.urlencode(fields)}"
            with direct.open(url, timeout=60) as answer:
                return json.load(answer)["data"]

        values = {"$__rate_interval": "3m"}
        for variable in DASHBOARD["templating"]["list"][1:]:
            metric, label = re.fullmatch(
                r"label_values\((\w+), (\w+)\)", variable["query"]
            ).groups()
            (values["$" + variable["name"]],) = ask(f"label/{label}/values", {"match[]": metric})
        self.assertEqual((values["$instance"], values["$backstore"]), ("t1", DISK))

        shown = {}
        for panel in DASHBOARD["panels"]:
            for target in panel.get("targets", []):
                query = re.sub(r"\$\w+", lambda name: values[name[0]], target["expr"])
                for series in ask("query", {"query": query, "time": end})["result"]:
                    legend = target["legendFormat"]
                    for label in re.findall(r"\{\{(\w+)\}\}", legend):
                        legend = legend.replace(
                            "{{" + label + "}}", series["metric"].get(label, "")
                        )
                    value = round(float(series["value"][1]), 8)
                    shown.setdefault(panel["title"], {})[legend] = value
        self.maxDiff = None
        self.assertEqual(shown, EXPECTED)
        self.assertEqual(len(EXPECTED), sum("targets" in panel for panel in DASHBOARD["panels"]))
