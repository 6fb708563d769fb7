# SPDX-License-Identifier: GPL-2.0
"""Show the state of the SRP target, and what is wrong with its set-up."""

import argparse
import json
import os
import signal
import sys
from dataclasses import asdict
from pathlib import Path

from . import VERSION
from .diagnosis import diagnose_boot, examine
from .text import printable, show


def seconds(text: str) -> float:
    try:
        if 0 <= float(text) <= 3600:
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError("give a number of seconds from 0 to 3600, such as 0.5")


def parse_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="srpt-status",
        description=__doc__,
        epilog="The exit status is 0 if no problem was found, 1 if one was, and 2 after an error. "
        "With --prometheus or --watch it is 0 or 2.",
    )
    form = parser.add_mutually_exclusive_group()
    form.add_argument("--json", action="store_true", help="print everything as one JSON object")
    form.add_argument("--prometheus", action="store_true", help="print metrics for Prometheus")
    form.add_argument(
        "--watch",
        action="store_true",
        help="show a live view of hosts, LUNs and backstores, until q is pressed",
    )
    form.add_argument(
        "--boot",
        action="store_true",
        help="only warn of installed kernels that have no srpt_rs",
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {VERSION}")
    parser.add_argument(
        "--output",
        type=Path,
        metavar="FILE",
        help="with --prometheus, replace FILE in one step and print nothing",
    )
    parser.add_argument(
        "--interval",
        type=seconds,
        default=1.0,
        metavar="SECONDS",
        help="measure rates over this time (default 1; 0 leaves them out)",
    )
    parser.add_argument(
        "--threshold",
        type=seconds,
        default=10.0,
        metavar="SECONDS",
        help="report a command that has been in a backstore for this long (default 10)",
    )
    parser.add_argument(
        "--sysfs", type=Path, default=Path("/sys"), metavar="DIR", help="read DIR in place of /sys"
    )
    options = parser.parse_args()
    # apt may run in a chroot that has no sysfs.
    if not options.boot and not os.path.isdir(options.sysfs / "module"):
        parser.error(printable(f"{options.sysfs} is not sysfs: it has no directory 'module'"))
    if options.output and not options.prometheus:
        parser.error("--output needs --prometheus")
    if options.watch and options.interval < 0.1:
        parser.error("--watch needs an interval of at least 0.1 seconds")
    if options.watch and not (os.isatty(0) and os.isatty(1)):
        parser.error("--watch needs a terminal; for a script, use --json")
    return options


def run(options: argparse.Namespace) -> int:
    """Each form imports only what it needs, since a timer starts this program often."""
    if options.watch:
        from .watch import watch

        watch(lambda: examine(options.sysfs, 0, options.threshold), options.interval)
        return 0

    for number in (signal.SIGINT, signal.SIGPIPE):
        signal.signal(number, signal.SIG_DFL)
    if options.boot:
        warnings = [printable(f"WARNING: {p.message}") for p in diagnose_boot(options.sysfs)]
        print("".join(f"{warning}\n" for warning in warnings), end="", flush=True)
        return 1 if warnings else 0
    if options.prometheus:
        from .prometheus import metrics, replace_file

        status = examine(options.sysfs, 0, options.threshold)
        text = "".join(f"{line}\n" for line in metrics(status))
        if options.output:
            replace_file(options.output, text)
        else:
            print(text, end="", flush=True)
        return 0

    status = examine(options.sysfs, options.interval, options.threshold)
    if options.json:
        print(json.dumps(asdict(status), indent=2), flush=True)
    else:
        print("\n".join(map(printable, show(status))), flush=True)
    return 1 if status.problems else 0


def main() -> int:
    options = parse_options()
    try:
        return run(options)
    except OSError as error:
        where = f"{error.filename}: " if error.filename else ""
        print(printable(f"srpt-status: {where}{error.strerror}"), file=sys.stderr)
        return 2
