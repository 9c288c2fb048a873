"""CPU time, which other work on the machine disturbs less than it does the clock."""

import time
from collections.abc import Callable
from typing import Any


def cpu_seconds(work: Callable[[], Any], budget: float = 0.02) -> float:
    """The least of as many warm runs as fit the budget, and of three at least."""
    taken: list[float] = []
    while len(taken) < 3 or sum(taken) < budget:
        start = time.process_time()
        work()
        taken.append(time.process_time() - start)
    return min(taken)
