"""Share work among threads, processes or the user's executor."""

import multiprocessing
import os
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import ExitStack
from itertools import islice
from typing import Any, TypeVar

from hcvopt.codegen.entries import LANES
from hcvopt.errors import ProblemError
from hcvopt.solvers.batch.cluster import ClusterCheck
from hcvopt.solvers.batch.scenarios import Changes
from hcvopt.solvers.trajectories.options import count

Task = TypeVar("Task")
T = TypeVar("T")

# A chunk is long enough to hide its overhead, and short enough for the cache and for Ctrl-C.
_SHORTEST, _SLOW_LONGEST, _MOST_ROWS_TIMES_STATES = 16 * LANES, 8, 50_000
# Fewer slow rows than this are done before processes could start.
WORTH_PROCESSES = 16
# Tasks handed to an executor at a time. A cluster may grow, so its present size is no guide.
_QUEUED = 2048
# Seconds between looks at the workers that have joined a cluster.
_WATCH = 1.0
# The process that may keep a pool for later batches. A forked copy of one has lost its threads.
_POOL_OWNER = os.getpid()


def thread_count(threads: Any) -> int:
    if threads is not None:
        return count(threads, "threads", 4096)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def worker_count(threads: Any, executor: Any) -> int:
    """How many tasks can run at once, as far as the executor tells."""
    if threads is not None or executor is None:
        return thread_count(threads)
    size = sum(client.nthreads().values()) if (client := _dask_client(executor)) else 0
    return size or getattr(executor, "_max_workers", 0) or thread_count(None)


def _dask_client(executor: Any) -> Any:
    # Dask's executor keeps its client in private, as the standard pools do their size.
    client = getattr(executor, "_client", executor)
    return client if hasattr(client, "nthreads") else None


def chunk_size(rows: int, states: int, workers: int, slow: bool) -> int:
    share = -(-rows // (4 * workers))
    if slow:
        return min(max(share, 1), _SLOW_LONGEST)
    # Equal chunks, in whole rounds, let the workers finish together.
    rounds = -(-rows // (workers * max(min(share, _MOST_ROWS_TIMES_STATES // states), _SHORTEST)))
    return max(-(-rows // (max(rounds, 1) * workers * LANES)) * LANES, _SHORTEST)


def in_chunks(
    work: Callable[[Changes], T],
    changes: Changes,
    states: int,
    threads: Any,
    executor: Any,
    slow: bool = False,
) -> list[T]:
    """The result of each chunk, in order. `slow` work holds a lock, so it goes to processes."""
    workers, rows = worker_count(threads, executor), len(changes.numbers)
    size = chunk_size(rows, states, workers, slow)
    chunks = [changes.part(first, first + size) for first in range(0, max(rows, 1), size)]
    alone = slow and rows < WORTH_PROCESSES
    return in_order(work, chunks, 1 if alone else workers, executor, slow)


def in_order(
    work: Callable[[Task], T],
    tasks: Sequence[Task],
    threads: Any,
    executor: Any,
    slow: bool = False,
) -> list[T]:
    results = dict(as_finished(work, tasks, threads, executor, slow))
    return [results[position] for position in range(len(tasks))]


def as_finished(
    work: Callable[[Task], T],
    tasks: Sequence[Task],
    threads: Any,
    executor: Any,
    slow: bool = False,
) -> Generator[tuple[int, T], None, None]:
    """Each task's position and result, as soon as it is done. Leaving early cancels the rest."""
    workers = thread_count(threads)
    childless = slow and multiprocessing.current_process().daemon  # As a Pool's workers must be.
    if executor is None and (workers == 1 or len(tasks) < 2 or childless):
        yield from enumerate(map(work, tasks))
        return
    waiting, queued = enumerate(tasks), 2 * workers if executor is None else _QUEUED
    running: dict[Future[T], int] = {}
    check = ClusterCheck(client) if (client := _dask_client(executor)) else None
    with ExitStack() as stack:
        pool = _own_pool(workers, slow, stack) if executor is None else _as_executor(executor)
        try:
            while True:
                for position, task in islice(waiting, queued - len(running)):
                    running[pool.submit(work, task)] = position
                if not running:
                    return
                finished = wait(running, _WATCH if check else None, FIRST_COMPLETED).done
                if check:
                    check()
                for future in finished:
                    yield running.pop(future), future.result()
        finally:
            for future in running:
                future.cancel()


def _own_pool(workers: int, slow: bool, stack: ExitStack) -> Any:
    if not slow:
        return stack.enter_context(ThreadPoolExecutor(workers))
    # Unlike the standard pool, this one does not run the user's script again.
    from loky import ProcessPoolExecutor, get_reusable_executor

    if os.getpid() == _POOL_OWNER and multiprocessing.parent_process() is None:
        return get_reusable_executor(workers)
    # A child process could not end while a pool of its own stood idle.
    return stack.enter_context(ProcessPoolExecutor(workers))


def _as_executor(given: Any) -> Any:
    if hasattr(given, "get_executor"):  # A Dask client.
        return given.get_executor(pure=False)
    if not hasattr(given, "submit"):
        kind = type(given).__name__
        raise ProblemError(f"executor: expected a concurrent.futures Executor, not {kind}.")
    return given
