# SPDX-License-Identifier: GPL-2.0
"""The parts of srpt-status. They are private to it, and may change in any release."""

# Installing replaces this.
VERSION = "uninstalled"
