# SPDX-License-Identifier: GPL-2.0
"""Keeps the live view on a terminal."""

import curses
import os
import time
from collections.abc import Callable
from contextlib import suppress

from .model import Status
from .table import VIEWS, Table
from .text import printable


def draw(screen: curses.window, table: Table, view: str) -> None:
    height, width = screen.getmaxyx()
    lines, headings = table.lines(view, height, width)
    screen.erase()
    for number, line in enumerate(lines[:height]):
        style = curses.A_REVERSE if number == headings else curses.A_NORMAL
        # curses reports an error after it has filled the last cell of the screen.
        with suppress(curses.error):
            screen.addnstr(number, 0, printable(line).ljust(width), width, style)
    screen.refresh()


def run(screen: curses.window, read: Callable[[], Status], interval: float) -> None:
    # Not every terminal can do these.
    with suppress(curses.error):
        curses.use_default_colors()
    with suppress(curses.error):
        curses.curs_set(0)
    table, read_at, view = Table(read(), Status(None), 0), time.monotonic(), "h"
    # A terminal that has hung up would answer every wait for a key at once.
    while os.isatty(0):
        draw(screen, table, view)
        screen.timeout(max(round((read_at + interval - time.monotonic()) * 1000), 0) + 1)
        key = chr(max(screen.getch(), 0)).lower()
        if key == "q":
            return
        view = key if key in VIEWS else view
        # A key, or a change of size, only draws the same figures again.
        if time.monotonic() >= read_at + interval:
            status, now = read(), time.monotonic()
            table, read_at = Table(status, table.status, now - read_at), now


def watch(read: Callable[[], Status], interval: float) -> None:
    """Returns after q or an interrupt, with the terminal as it was."""
    try:
        curses.wrapper(run, read, interval)
    except KeyboardInterrupt:
        pass
    except curses.error as error:
        raise OSError(0, str(error), f"TERM={os.environ.get('TERM', '')}") from error
