"""Share chunks of a batch among threads, processes or the user's executor."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from typing import Any, TypeVar

from hcvopt.codegen.entries import LANES
from hcvopt.errors import ProblemError
from hcvopt.solvers.options import count
from hcvopt.solvers.scenarios import Changes

T = TypeVar("T")

# A chunk is long enough to hide its overhead, and short enough for the cache and for Ctrl-C.
_SHORTEST, _LONGEST, _SLOW_LONGEST = 16 * LANES, 256 * LANES, 8
# Fewer slow rows than this are done before processes could start.
_WORTH_PROCESSES = 16


def thread_count(threads: Any) -> int:
    if threads is not None:
        return count(threads, "threads", 4096)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_chunks(
    work: Callable[[Changes], T], changes: Changes, threads: Any, executor: Any, slow: bool = False
) -> list[T]:
    """The result of each chunk, in order. `slow` work holds a lock, so it goes to processes."""
    workers, rows = thread_count(threads), len(changes.numbers)
    share = -(-rows // (4 * workers))
    size = min(share, _SLOW_LONGEST) if slow else min(max(share, _SHORTEST), _LONGEST)
    size = max(size, 1) if slow else -(-size // LANES) * LANES
    chunks = [changes.part(first, first + size) for first in range(0, max(rows, 1), size)]
    with ExitStack() as stack:
        if hasattr(executor, "get_executor"):  # A Dask client.
            executor = executor.get_executor(pure=False)
        elif executor is not None:
            if not hasattr(executor, "submit"):
                kind = type(executor).__name__
                raise ProblemError(f"executor: expected a concurrent.futures Executor, not {kind}.")
        elif workers == 1 or len(chunks) == 1 or (slow and rows < _WORTH_PROCESSES):
            return [work(chunk) for chunk in chunks]
        elif slow:
            # Unlike the standard pool, this one does not run the user's script again.
            from loky import get_reusable_executor

            executor = get_reusable_executor(workers)
        else:
            executor = stack.enter_context(ThreadPoolExecutor(workers))
        futures = [executor.submit(work, chunk) for chunk in chunks]
        try:
            return [future.result() for future in futures]
        except BaseException:
            for future in futures:
                future.cancel()
            raise
