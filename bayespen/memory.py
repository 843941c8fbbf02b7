"""Refuse a job that cannot fit in memory before it starts."""

from functools import cache
from pathlib import Path

import psutil

from bayespen.errors import InputError

_WORTH_CHECKING = 1e8
_ADVICE = "Analyse fewer traits or individuals at a time, or use a machine with more memory."


@cache
def capacity() -> int:
    """Return the bytes this process could have: the machine's, or its container's if less."""
    total = psutil.virtual_memory().total
    for limit in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        try:
            return min(total, int(Path(limit).read_text()))
        except (OSError, ValueError):
            continue
    return total


def require(size: float, job: str, advice: str = _ADVICE) -> None:
    """Raise an `InputError` if ``job`` needs more than the machine's memory: ``size`` bytes."""
    if size > _WORTH_CHECKING and size > (most := capacity()):
        raise InputError(
            f"{job} needs about {size / 1e9:,.1f} GB of memory, and this machine has "
            f"{most / 1e9:,.1f} GB. {advice}"
        )
