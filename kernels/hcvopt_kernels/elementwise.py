"""Choices without an `if`. These bodies serve NumPy, and `lanes.py` teaches Numba the same."""

from typing import Any

import numpy as np


def where(mask: Any, yes: Any, no: Any) -> Any:
    """Lane by lane, `yes if mask else no`."""
    return np.where(mask, yes, no)


def larger(a: Any, b: Any) -> Any:
    """Lane by lane, `a if a > b else b`: a NaN in `b` survives and one in `a` does not."""
    return where(a > b, a, b)


def smaller(a: Any, b: Any) -> Any:
    """Lane by lane, `a if a < b else b`."""
    return where(a < b, a, b)
