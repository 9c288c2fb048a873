"""Time and memory when `tresna` has ten times the steps, or ten times the scenarios."""

from functools import partial
from itertools import cycle
from multiprocessing import get_context

import pytest

import hcvopt
from bench import memory
from bench.cases import TOL, copies, scenarios, variants, worst_error

_SIZES = {"sweep_steps": 2000, "collocation_cells": 200, "scenarios": 100_000}


def workload(name, size):
    """A call that takes its inputs in turn, and returns them with its result."""
    problems = variants("tresna")
    if name == "scenarios":
        table = scenarios(problems[0], size)
        return lambda: (table, hcvopt.solve_batch(problems[0], table, 2, tol=TOL))
    solve, turns = partial(hcvopt.solve, method=name.split("_")[0], mesh=size), cycle(problems)
    return lambda: (problem := next(turns), solve(problem))


def footprint(name, size):
    """In a fresh process. The table of scenarios counts."""
    workload(name, 64)()
    return {"growth": memory.growth(lambda: workload(name, size)()), "peak": memory.peak()}


@pytest.mark.parametrize("factor", [1, 10])
@pytest.mark.parametrize("name", _SIZES)
def test_scaling(meter, name, factor):
    size = _SIZES[name] * factor
    call = workload(name, size)
    given, found = meter.time(call, rounds=2 if size >= 1e6 else None)
    with get_context("spawn").Pool(1) as pool:
        meter.note(size=size, **pool.apply(footprint, (name, size)))
    if name == "scenarios":
        assert found["converged"].all()
        every = size // 1000
        sample = copies(hcvopt.load("tresna"), given[::every])
        meter.require(worst_error(found["objective"][::every], sample))
    else:
        meter.require(worst_error(found.objective, [given]))
