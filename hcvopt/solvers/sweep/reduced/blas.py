"""Keep BLAS to one thread. On matrices this small, NumPy's and SciPy's pools only fight."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
# The limit holds for the whole process, so the last solve to end lifts the one that the first set.
_limits: list[Any] = []


@cache
def _pools() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def one_thread() -> Iterator[None]:
    with _lock:
        _limits.append(None if _limits else _pools().limit(limits=1))
    try:
        yield
    finally:
        with _lock:
            if limit := _limits.pop():
                limit.restore_original_limits()
