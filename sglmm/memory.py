"""Refuses work that would not fit in memory, before any of it is taken."""

import os
from functools import cache
from pathlib import Path

from sglmm.errors import InputError

_ASSUMED = 16 * 2**30  # where the system does not say


@cache
def total_memory() -> int:
    """The machine's memory in bytes, or the container's limit if that is lower."""
    try:
        total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        return _ASSUMED
    limit = Path("/sys/fs/cgroup/memory.max")
    text = limit.read_text().strip() if limit.exists() else ""
    return min(total, int(text)) if text.isdigit() else total


def require_memory(needed: float, what: str, remedy: str) -> None:
    if needed > 0.8 * total_memory():
        has = total_memory() / 1e9
        raise InputError(
            f"{what} needs about {needed / 1e9:,.0f} GB of memory, and this machine has {has:.0f}. {remedy}"
        )
