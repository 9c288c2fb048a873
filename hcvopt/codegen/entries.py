"""The general kernels, compiled once for all models, and the memory that they work in."""

import ctypes
import threading
from collections.abc import Callable
from functools import cache
from types import FunctionType
from typing import Any

import numpy as np

from hcvopt.codegen.cache import compiled
from hcvopt_kernels.circuit_layout import CIRCUIT, RUN
from hcvopt_kernels.layout import DESCENT, MESH, MODEL, OBSERVATION, OBSERVED, SIMULATION, SWEEP
from hcvopt_kernels.newton_layout import NEWTON

# Scenarios in a batch run side by side, enough to hide the latency of two AVX-512 registers.
LANES = 16
_ARGUMENT_COUNTS = {"sweep": 9, "evaluate": 11, "simulate": 7}
_ARGUMENT_COUNTS |= {"forward": 6, "backward": 6, "tangents": 12}
_ARGUMENT_COUNTS |= {"newton step": 3, "newton trial": 4}
_ARGUMENT_COUNTS |= {"observe": 7, "observe stiff": 7, "marquardt": 3}
_ALIGNMENT = 64
_local = threading.local()


def compile_entry(kernel: str, width: int, name: str) -> Any:
    from numba import cfunc, from_dtype, types

    from hcvopt_kernels import marquardt, newton, observation, rk4, shooting, sweep, tsit5
    from hcvopt_kernels.lanes import OPTIONS, Rows

    model, mesh = from_dtype(MODEL), from_dtype(MESH)
    run = [from_dtype(CIRCUIT), from_dtype(RUN)]
    observed = [from_dtype(OBSERVED), from_dtype(OBSERVATION)]
    entries: dict[str, tuple[Any, list[Any]]] = {
        "sweep": (sweep.run, [model, from_dtype(SWEEP)]),
        "evaluate": (rk4.evaluate, [model, mesh]),
        "simulate": (tsit5.run, [model, from_dtype(SIMULATION)]),
        "observe": (observation.explicitly, observed),
        "observe stiff": (observation.implicitly, observed),
        "marquardt": (marquardt.advance, [from_dtype(DESCENT)]),
        "forward": (shooting.forward, run),
        "backward": (shooting.backward, run),
        "tangents": (shooting.tangents, [*run, *[Rows(width)] * 5]),
        "newton step": (newton.step, [from_dtype(NEWTON)]),
        "newton trial": (newton.attempt, [from_dtype(NEWTON)]),
    }
    function, records = entries[kernel]
    renamed = FunctionType(function.__code__, function.__globals__)
    renamed.__qualname__ = name
    numbers = [types.int64] * (_ARGUMENT_COUNTS[kernel] - len(records) - 1)
    return cfunc(types.none(*records, Rows(width), *numbers), **OPTIONS)(renamed)


@cache
def entry(kernel: str, width: int) -> Callable[..., None]:
    """A kernel as a function of addresses and counts. It runs without the interpreter's lock."""
    at = compiled(f"{kernel} {width}", lambda name: compile_entry(kernel, width, name))
    return ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * _ARGUMENT_COUNTS[kernel])(at)


def address(array: np.ndarray | None) -> int:
    """Where a contiguous array starts, or null. The caller keeps the array alive."""
    if array is None or not array.size:
        return 0
    return ctypes.addressof(ctypes.c_char.from_buffer(array))  # type: ignore[arg-type]


def aligned(doubles: int) -> np.ndarray:
    """An empty array that starts on a cache line."""
    spare = np.empty(doubles + _ALIGNMENT // 8)
    first = -address(spare) % _ALIGNMENT // 8
    return spare[first : first + doubles]


def workspace(doubles: int) -> int:
    """The address of this thread's scratch memory. Only the pages that kernels touch are real."""
    if getattr(_local, "size", 0) < doubles:
        _local.array = aligned(doubles)
        _local.size, _local.start = doubles, address(_local.array)
    return _local.start
