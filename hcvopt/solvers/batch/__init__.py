"""How are many scenarios run, in lanes, threads, processes or a cluster?

It may use every other room.
"""

from typing import Any

from hcvopt.moved import moved_name


def __getattr__(name: str) -> Any:
    """This package was a module once, and pickles name its two functions here."""
    if name in ("simulate_batch", "solve_batch"):
        return moved_name(__name__, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
