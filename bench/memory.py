"""Resident memory of this process, in bytes. Only Linux tells: elsewhere it is NaN."""

import math
import re
from collections.abc import Callable
from pathlib import Path

_SELF = Path("/proc/self")


def _status(key: str) -> float:
    if not _SELF.exists():
        return math.nan
    return 1024 * int(re.findall(rf"{key}:\s*(\d+)", (_SELF / "status").read_text())[0])


def peak() -> float:
    return _status("VmHWM")


def growth(call: Callable[[], object]) -> float:
    """How far memory rises during a call. This resets `peak`."""
    if _SELF.exists():
        (_SELF / "clear_refs").write_text("5")
    before = _status("VmRSS")
    call()
    return peak() - before
