# SPDX-License-Identifier: GPL-2.0
"""Finds what is wrong with how the module is installed, now and for the next boot."""

import os
import re
import subprocess
from collections.abc import Iterator
from pathlib import Path

from .files import directories, read
from .model import Problem

SWITCH = "etc/modprobe.d/srpt-switch.conf"
MODULES = "lib/modules"


def by_number(release: str) -> list[int]:
    """Orders kernels as a boot loader does. What follows the numbers names a flavour."""
    numbers = re.match(r"[0-9.-]*", release)
    return [int(number) for number in re.findall(r"[0-9]+", numbers[0] if numbers else "")]


def has_module(kernel: Path) -> bool:
    lines = read(kernel / "modules.dep").splitlines()
    return any(re.match(r"[^:]*\bsrpt_rs\.ko(\.\w+)?:", line) for line in lines)


def is_bootable(root: Path, kernel: Path) -> bool:
    """A kernel that has been removed may leave its directory of modules behind."""
    images = (kernel / "vmlinuz", *(root / f"boot/vmlinu{end}-{kernel.name}" for end in "zx"))
    return any(map(os.path.exists, images))


def diagnose_kernels(root: Path) -> Iterator[Problem]:
    """A kernel that is older than the running one is booted only by choice, and is left out."""
    running = by_number(os.uname().release)
    for kernel in directories(root / MODULES):
        is_next = by_number(kernel.name) >= running and is_bootable(root, kernel)
        if is_next and not has_module(kernel):
            yield Problem(
                "kernel-without-module",
                kernel.name,
                f"Linux {kernel.name} has no srpt_rs, so srpt_rs will not serve after a boot into "
                f"it; with its headers installed, dkms autoinstall -k {kernel.name} builds the "
                "module or says why not",
            )


def diagnose_loaded_module(root: Path, sysfs: Path) -> Iterator[Problem]:
    """The first release has no version in either place."""
    command = ["modinfo", "--basedir", str(root), "--field", "version", "srpt_rs"]
    path = os.environ.get("PATH", os.defpath) + ":/usr/sbin:/sbin"
    try:
        said = subprocess.run(command, capture_output=True, check=True, env={"PATH": path}).stdout
    except (OSError, subprocess.CalledProcessError):
        return
    loaded = read(sysfs / "module/srpt_rs/version") or "0.1.0"
    installed = os.fsdecode(said).strip() or "0.1.0"
    if loaded != installed:
        remedy = f"srpt_rs {loaded} is loaded, but {installed} is installed; reboot, or reload it"
        yield Problem("other-version", "target", remedy)


def diagnose_database(root: Path, sysfs: Path) -> Iterator[Problem]:
    database = read(sysfs / "kernel/config/target/dbroot")
    if database and not os.path.isdir(root / database.lstrip("/") / "pr"):
        remedy = f"each registration of a reservation key will fail; mkdir -p {database}/pr"
        yield Problem("no-pr-directory", "target", remedy)
