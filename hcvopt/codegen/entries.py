"""The general kernels, compiled once for all models, and the memory that they work in."""

import ctypes
import os
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from importlib import import_module
from types import FunctionType
from typing import Any, NamedTuple

import numpy as np

from hcvopt.codegen.array_kernels import array_entry, origin_of
from hcvopt.codegen.cache import compiled, directory, is_compiled, source_of
from hcvopt.codegen.instructions import interpreter
from hcvopt_kernels.fits.layout import DESCENT, OBSERVATION, OBSERVED, SCORING
from hcvopt_kernels.layout import MESH, MODEL, SIMULATION, SWEEP
from hcvopt_kernels.newton.layout import NEWTON, SEARCH, WIDTH
from hcvopt_kernels.reduced.layout import CIRCUIT, RUN

# Scenarios in a batch run side by side, enough to hide the latency of two AVX-512 registers.
LANES = 16
_ALIGNMENT = 64
_local = threading.local()


class _Entry(NamedTuple):
    """A kernel takes records, then arrays of lanes, then counts and addresses."""

    what: str
    module: str
    function: str
    records: tuple[np.dtype, ...]
    arrays: int
    numbers: int
    width: int = 1  # for a single solve


_OBSERVED = OBSERVED, OBSERVATION
_ENTRIES = {
    "sweep": _Entry("the sweep", "first_order.sweep", "run", (MODEL, SWEEP), 1, 6),
    "probes": _Entry(
        "the search for lower minima", "first_order.probes", "run", (MODEL, MESH, SWEEP), 2, 0
    ),
    "evaluate": _Entry("the RK4 passes", "first_order.rk4", "evaluate", (MODEL, MESH), 1, 8),
    "trace": _Entry("the sweep's curves", "first_order.curves", "trace", (MODEL, MESH), 1, 3),
    "simulate": _Entry("the integrator", "simulation.tsit5", "run", (MODEL, SIMULATION), 1, 4),
    "observe": _Entry("the integrator for fits", "fits.observation", "explicitly", _OBSERVED, 1, 4),
    "observe stiff": _Entry(
        "the stiff integrator", "fits.observation", "implicitly", _OBSERVED, 1, 4
    ),
    "score": _Entry("the likelihood", "fits.scoring", "score", (SCORING,), 0, 2),
    "marquardt": _Entry("Marquardt's step", "fits.marquardt", "advance", (DESCENT,), 1, 1),
    "forward": _Entry(
        "large models' simulation", "reduced.shooting", "forward", (CIRCUIT, RUN), 1, 3
    ),
    "backward": _Entry(
        "large models' adjoints", "reduced.shooting", "backward", (CIRCUIT, RUN), 1, 3
    ),
    "tangents": _Entry(
        "large models' tangents", "reduced.shooting", "tangents", (CIRCUIT, RUN), 6, 4
    ),
    "interior point": _Entry(
        "Newton's sweep", "newton.interior_point", "run", (NEWTON, SEARCH), 1, 1, WIDTH
    ),
}
# What a first solve goes on to need. They compile sooner than the sweep, so the wait is short.
_COMPANIONS = {
    ("sweep", 1): (
        "trace",
        "simulate",
        "refinement.tables.tabulate",
        "refinement.tables.mark_jumps",
        "interpreter",
    )
}
_PATIENCE = 5.0


def compile_ahead(kernel: str, what: str = "") -> None:
    """An entry by its name, or a kernel of arrays by its module and function."""
    if kernel == "interpreter":
        interpreter()
    elif kernel in _ENTRIES:
        entry(kernel, _ENTRIES[kernel].width)
    else:
        array_entry(_function_named(kernel), what)


def _function_named(kernel: str) -> Any:
    module, function = kernel.rsplit(".", 1)
    return getattr(import_module(f"hcvopt_kernels.{module}"), function)


@cache
def compile_together(what: str, own: tuple[str, ...], others: tuple[str, ...]) -> None:
    """Load them all. If the first, a kernel of arrays, is not compiled yet, use two cores."""
    if not is_compiled(*origin_of(_function_named(own[0]))):
        with _compiling_apart(others):
            for kernel in own:
                compile_ahead(kernel, what)
    for kernel in own + others:
        compile_ahead(kernel, what)


@contextmanager
def _compiling_apart(kernels: tuple[str, ...]) -> Iterator[None]:
    """Meanwhile, another process puts these into the cache. If it fails, only time is lost."""
    if not (kernels and directory() and (os.cpu_count() or 1) > 1) or hasattr(sys, "frozen"):
        yield
        return
    import subprocess

    script = "from hcvopt.codegen import entries, instructions; "
    script += f"list(map(entries.compile_ahead, {kernels})); instructions.interpreter()"
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))}
    silent: Any = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
    try:
        process = subprocess.Popen([sys.executable, "-Pc", script], env=environment, **silent)
    except (OSError, TypeError):  # An embedded Python may have no executable.
        yield
        return
    try:
        yield
        with suppress(subprocess.TimeoutExpired):
            process.wait(_PATIENCE)
    finally:
        process.kill()
        process.wait()


def compile_entry(kernel: str, width: int, name: str) -> Any:
    from numba import cfunc, from_dtype, types

    from hcvopt_kernels.lanes import OPTIONS, Rows

    own = _ENTRIES[kernel]
    function = getattr(import_module(f"hcvopt_kernels.{own.module}"), own.function)
    renamed = FunctionType(function.__code__, function.__globals__)
    renamed.__qualname__ = name
    others = [Rows(width)] * own.arrays + [types.int64] * own.numbers
    return cfunc(types.none(*map(from_dtype, own.records), *others), **OPTIONS)(renamed)


@cache
def entry(kernel: str, width: int) -> Callable[..., None]:
    """A kernel as a function of addresses and counts. It runs without the interpreter's lock."""
    own = _ENTRIES[kernel]
    count = len(own.records) + own.arrays + own.numbers
    return ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * count)(entry_address(kernel, width))


@cache
def entry_address(kernel: str, width: int) -> int:
    own = _ENTRIES[kernel]
    what, source = own.what + f" in {width} lanes" * (width > 1), source_of(own.module)

    def build(name: str) -> Any:
        with _compiling_apart(_COMPANIONS.get((kernel, width), ())):
            return compile_entry(kernel, width, name)

    return compiled(what, source, repr((own, width)), build)


def address(array: np.ndarray | None) -> int:
    """Where a contiguous array starts, or null. The caller keeps the array alive."""
    if array is None or not array.size:
        return 0
    return ctypes.addressof(ctypes.c_char.from_buffer(array))  # type: ignore[arg-type]


class Pinned(NamedTuple):
    """An array's address, for many calls, and the array, to keep it alive."""

    at: int
    array: np.ndarray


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
