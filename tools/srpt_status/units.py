# SPDX-License-Identifier: GPL-2.0
"""Writes amounts for people."""


def scaled(value: float, units: tuple[str, ...]) -> str:
    """Three digits, in the first unit that allows it. Each unit is a thousand of the last."""
    for unit in units:
        if value < 999.5 or unit == units[-1]:
            break
        value /= 1000
    decimals = 0 if unit == units[0] or value >= 99.95 else 1 if value >= 9.995 else 2
    return f"{value:.{decimals}f} {unit}"


def size(count: float) -> str:
    return scaled(count, ("B", "kB", "MB", "GB", "TB", "PB"))


def duration(nanoseconds: float) -> str:
    return scaled(nanoseconds, ("ns", "us", "ms", "s"))
