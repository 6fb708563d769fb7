# SPDX-License-Identifier: GPL-2.0
"""Which kernels the build takes, with which compiler, and what it advises for the others."""

import os
import subprocess

from mock_target import TOP, MockTarget

RELEASE = "7.0.0-9-generic"
RUSTC = "rustc 1.993.1 (built for the test)"


class CanBuildTest(MockTarget):
    def setUp(self) -> None:
        """Makes headers that lack nothing but the metadata."""
        super().setUp()
        options = [f"CONFIG_{name}=y" for name in ("RUST", "INFINIBAND_ADDR_TRANS", "TARGET_CORE")]
        self.put("k/build/.config", "\n".join([*options, f'CONFIG_RUSTC_VERSION_TEXT="{RUSTC}"']))
        self.set_release(RELEASE)
        self.put("os-release", "ID=debian")
        self.program("bin/rustc", f"echo '{RUSTC}'")
        self.program("bin/bindgen", "")
        self.install()
        self.offer()
        self.environment = {
            "PATH": f"{self.sysfs}/bin:{os.defpath}",
            "HOME": str(self.sysfs),
            "SRPT_RS_OS_RELEASE": f"{self.sysfs}/os-release",
            "SRPT_RS_SETTINGS": f"{self.sysfs}/settings",
            "SRPT_RS_TREES": f"{self.sysfs}/trees",
        }

    def set_release(self, release: str) -> None:
        self.put("k/build/include/generated/utsrelease.h", f'#define UTS_RELEASE "{release}"')

    def program(self, name: str, text: str) -> None:
        self.put(name, f"#!/bin/sh\n{text}")
        (self.sysfs / name).chmod(0o755)

    def install(self, *packages: str) -> None:
        names = "|".join(("none", *packages))
        self.program("bin/dpkg-query", f"case $3 in {names}) echo installed 1-2 ;; esac")

    def offer(self, *packages: str, rustc: str = "1.1") -> None:
        names = "|".join(("none", *packages))
        self.program(
            "bin/apt-cache",
            f"case $2 in rustc) echo 'rustc | {rustc} | main' ;; {names}) echo 'Filename: f' ;; esac",
        )

    def run_script(self, name: str, **variables: str) -> subprocess.CompletedProcess[str]:
        command = [TOP / "scripts/kbuild" / name, self.sysfs / "k/build"]
        environment = {**self.environment, **variables}
        return subprocess.run(command, env=environment, capture_output=True, text=True, check=False)

    def advice(self, **variables: str) -> str:
        done = self.run_script("can-build", **variables)
        self.assertEqual((done.returncode, done.stderr.count("\n")), (1, 1))
        return done.stderr

    def assert_can_build(self, **variables: str) -> None:
        done = self.run_script("can-build", **variables)
        self.assertEqual((done.returncode, done.stderr), (0, ""))

    def test_missing_metadata_names_the_package_of_the_distribution(self) -> None:
        self.install(f"linux-headers-{RELEASE}")
        self.offer("linux-source-7.0=1-2")
        for os_release, wanted in (
            ("ID=ubuntu\nID_LIKE=debian", f"run 'apt install linux-lib-rust-{RELEASE}'."),
            ('ID=linuxmint\nID_LIKE="ubuntu debian"', f"apt install linux-lib-rust-{RELEASE}'"),
            ('ID=debian\nNAME="not ubuntu"', "run 'apt install linux-source-7.0=1-2'."),
            ("ID=fedora", f"belongs in kernel-devel-{RELEASE};"),
            ("ID=arch", "belongs in linux-headers;"),
        ):
            self.put("os-release", os_release)
            self.assertIn(wanted, self.advice())
        self.put("k/pkgbase", "linux-zen")
        self.assertIn("belongs in linux-zen-headers;", self.advice())
        self.put("os-release", "ID=ubuntu")
        self.install(f"linux-lib-rust-{RELEASE}")
        self.assertIn("is installed;", self.advice())
        self.put("os-release", "ID=gentoo")
        self.assertIn("with scripts/prepare-tree", self.advice())

    def test_only_dkms_downloads_the_source_and_only_if_it_may(self) -> None:
        self.install(f"linux-headers-{RELEASE}")
        self.assertIn("apt does not offer linux-source-7.0=1-2", self.advice(FOR_DKMS="1"))
        self.offer("linux-source-7.0=1-2")
        self.assert_can_build(FOR_DKMS="1")
        self.assertIn("run 'apt install linux-source", self.advice())
        self.put("settings", "DOWNLOAD_SOURCE=no")
        self.assertIn("run 'apt install linux-source", self.advice(FOR_DKMS="1"))
        self.put("settings", "DOWNLOAD_SOURCE=No")
        self.assertIn("has DOWNLOAD_SOURCE=No; write yes or no", self.advice(FOR_DKMS="1"))

    def test_a_setting_names_the_source(self) -> None:
        self.assertIn("name its source as KERNEL_SOURCE in", self.advice())
        self.put("settings", f"KERNEL_SOURCE={self.sysfs}/source-$RELEASE")
        self.assertIn(f"source-{RELEASE} does not exist", self.advice())
        self.put(f"source-{RELEASE}/Makefile", "VERSION = 7\nPATCHLEVEL = 0\nSUBLEVEL = 5")
        self.assert_can_build()

    def test_the_series(self) -> None:
        self.put("k/build/rust/libkernel.rmeta", "")
        for release in "6.18.0", "6.19.14-arch1", "7.0.14-2-pve", "7.3.99":
            self.set_release(release)
            self.assert_can_build(FOR_DKMS="1")
        for release in "6.17.13", "6.2.0", "5.19.0":
            self.set_release(release)
            self.assertIn("is too old; use 6.18 or later", self.advice())
        for release in "7.4.0", "7.10.1", "8.0.0":
            self.set_release(release)
            self.put("settings", "")
            self.assert_can_build()
            self.assertIn("set UNAUDITED_KERNELS=yes in", self.advice(FOR_DKMS="1"))
            self.put("settings", "UNAUDITED_KERNELS=yes")
            self.assert_can_build(FOR_DKMS="1")

    def test_the_compiler_is_found_or_can_be_had(self) -> None:
        self.put("k/build/rust/libkernel.rmeta", "")
        self.program("bin/rustc", "echo rustc 1.999.0")
        self.assertIn("name it as RUSTC in", self.advice())
        self.offer(rustc="1.993.1+dfsg1-1")
        self.assertIn("run 'apt install rustc=1.993.1+dfsg1-1 rust-src=", self.advice())
        self.offer("rustc-1.993")
        self.assertIn("run 'apt install rustc-1.993'", self.advice())
        for name in (
            ".rustup/toolchains/1.993.1-x86_64-unknown-linux-gnu/bin/rustc",
            "bin/rustc-1.993",
        ):
            self.program(name, f"echo '{RUSTC}'")
            self.assertEqual(self.run_script("find-rustc").stdout, f"{self.sysfs / name}\n")
        self.program("own", f"echo '{RUSTC}'")
        self.put("settings", f"RUSTC={self.sysfs}/own")
        self.assertEqual(self.run_script("find-rustc").stdout, f"{self.sysfs}/own\n")
        self.assertIn("and RUSTC=rustc is another", self.advice(RUSTC="rustc"))
