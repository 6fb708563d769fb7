# SPDX-License-Identifier: GPL-2.0
"""What installing does without a kernel build: the tools, the version, and the warnings."""

import os
import shutil
import subprocess

from mock_target import TOP, MockTarget

TOOLS = "srpt-selftest", "srpt-status", "srpt-switch"
RUNNING, NEXT = os.uname().release, "99.10.1+deb13-amd64"


class InstallTest(MockTarget):
    def test_the_installed_tool_runs_and_uninstall_leaves_no_file(self) -> None:
        root = self.sysfs / "a root"
        make = ["make", "-s", "-C", str(TOP), f"DESTDIR={root}", "PREFIX=/opt/srpt"]
        subprocess.run([*make, "install-tools"], check=True)
        files = sorted(root.rglob("*"))
        (self.sysfs / "link").symlink_to(root / "opt/srpt/sbin/srpt-status")
        self.environment.pop("PYTHONDONTWRITEBYTECODE", None)
        command = [self.sysfs / "link", "--prometheus", f"--sysfs={self.sysfs}"]
        self.assertIn(b"srpt_problems 0", subprocess.check_output(command, env=self.environment))
        self.assertEqual(sorted(root.rglob("*")), files)
        service = (root / "opt/srpt/lib/systemd/system/srpt-metrics.service").read_text()
        self.assertIn("\nExecStart=/opt/srpt/sbin/srpt-status ", service)
        version = subprocess.check_output(TOP / "scripts/version", text=True)
        self.assertRegex(version, r"^0\.2\.\d{14}\.\d+$")
        for tool in TOOLS:
            said = subprocess.check_output([root / "opt/srpt/sbin" / tool, "--version"], text=True)
            self.assertEqual(said, f"{tool} {version}")
        subprocess.run([*make, "uninstall"], check=True)
        self.assertEqual([path for path in root.rglob("*") if not path.is_dir()], [])

    def test_later_source_has_a_higher_version(self) -> None:
        for name in "scripts/version", "debian/changelog":
            (self.root / "clone" / name).parent.mkdir(parents=True)
            shutil.copy(TOP / name, self.root / "clone" / name)
        for name in "Kbuild", "Makefile", "srpt_rs", "tools":
            (self.root / "clone" / name).touch()
        for path in (self.root / "clone").rglob("*"):
            os.utime(path, (1e9, 1e9))

        def version() -> str:
            return subprocess.check_output(self.root / "clone/scripts/version", text=True).strip()

        self.assertEqual(version(), "0.2.20010909014640.0")
        (self.root / "clone/version").write_text("0.2.7.7\n")
        self.assertEqual(version(), "0.2.7.7")
        (self.root / "clone/version").unlink()

        def git(*arguments: str) -> None:
            command = [
                "git",
                "-C",
                self.root / "clone",
                "-c",
                "user.name=t",
                "-c",
                "user.email=t@t",
            ]
            environment = {**os.environ, "GIT_COMMITTER_DATE": "2026-01-02T03:04:05Z"}
            subprocess.run([*command, *arguments], env=environment, check=True, capture_output=True)

        git("init")
        git("add", ".")
        git("commit", "-m", "one")
        self.assertEqual(version(), "0.2.20260102030405.1")
        git("commit", "--allow-empty", "-m", "two")
        self.assertEqual(version(), "0.2.20260102030405.2")
        (self.root / "clone/Kbuild").write_text("edited")
        os.utime(self.root / "clone/Kbuild", (2e9, 2e9))
        self.assertEqual(version(), "0.2.20330518033320.2")

    def add_kernel(self, release: str, *modules: str) -> None:
        self.put(f"../lib/modules/{release}/modules.dep", "\n".join(modules))
        self.put(f"../boot/vmlinuz-{release}", "")

    def test_a_kernel_without_the_module_is_reported_before_it_boots(self) -> None:
        self.add_kernel("2.6.32-5-amd64")
        self.add_kernel(
            "99.9.0", "kernel/ib_cm.ko.xz:", "updates/dkms/srpt_rs.ko.xz: kernel/ib_cm.ko.xz"
        )
        self.put("../lib/modules/99.8.0/modules.dep", "")
        self.assert_problems()
        self.assertEqual(
            (self.run_tool("--boot").returncode, self.run_tool("--boot").stdout), (0, "")
        )

        self.add_kernel(NEXT, "kernel/ib_srpt.ko.xz:", "kernel/other.ko: updates/srpt_rs.ko")
        self.assert_problems("kernel-without-module")
        metric = f'srpt_problem{{code="kernel-without-module",subject="{NEXT}"}} 1'
        self.assertIn(metric, self.run_tool("--prometheus").stdout)

        # While apt runs, the switch alone says that srpt_rs is wanted.
        shutil.rmtree(self.sysfs / "module")
        self.assertEqual(self.run_tool("--boot").returncode, 0)
        self.put("../etc/modprobe.d/srpt-switch.conf", "")
        done = self.run_tool("--boot")
        self.assertEqual(done.returncode, 1)
        self.assertRegex(done.stdout, r"^WARNING: Linux 99\.10\.1\S* has no srpt_rs.*\n$")

    def test_a_loaded_module_that_is_not_the_installed_one(self) -> None:
        module = self.root / f"lib/modules/{RUNNING}/updates/srpt_rs.ko"
        module.parent.mkdir(parents=True)
        source = '__attribute__((section(".modinfo"))) char info[] = "version=0.2.5.1";'
        subprocess.run(["cc", "-c", "-xc", "-o", module, "-"], input=source, text=True, check=True)
        subprocess.run(["depmod", "-b", self.root, RUNNING], check=True, capture_output=True)
        (problem,) = self.status()["problems"]
        self.assertIn("0.1.0 is loaded, but 0.2.5.1 is installed", problem["message"])
        self.put("module/srpt_rs/version", "0.2.4.1")
        self.assert_problems("other-version")
        self.put("module/srpt_rs/version", "0.2.5.1")
        self.assert_problems()

    def test_a_database_without_a_directory_for_reservations(self) -> None:
        self.put("kernel/config/target/dbroot", "/etc/target")
        (problem,) = self.status()["problems"]
        self.assertEqual(problem["code"], "no-pr-directory")
        self.assertTrue(problem["message"].endswith("mkdir -p /etc/target/pr"))
        (self.root / "etc/target/pr").mkdir(parents=True)
        self.assert_problems()
