"""Batches of `tresna`, with every parameter within 25% of its value."""

from functools import cache
from itertools import cycle

import pytest

import hcvopt
from bench.baseline import Baseline
from bench.cases import REFERENCE_TOL, TOL, copies, relative_error, scenarios

_COUNT = 50_000
problem = hcvopt.load("tresna")


@cache
def table(seed):
    return scenarios(problem, _COUNT, seed=seed)


@cache
def exact(seed):
    return hcvopt.solve_batch(problem, table(seed), tol=REFERENCE_TOL)["objective"]


@pytest.mark.parametrize("threads", [1, 2])
def test_batch(meter, threads):
    turns, found = cycle({seed: table(seed) for seed in (0, 1)}.items()), {}

    def solve_next():
        seed, rows = next(turns)
        found[seed] = hcvopt.solve_batch(problem, rows, threads, tol=TOL)

    meter.time(solve_next, _COUNT)
    assert all(rows["converged"].all() for rows in found.values())
    meter.require(max(relative_error(found[seed]["objective"], exact(seed)) for seed in found))


def test_batch_singly(meter):
    meter.solves(lambda p: hcvopt.solve(p, "sweep", TOL).objective, copies(problem, table(0)[:500]))


def test_batch_baseline(meter):
    meter.rival_solves(Baseline, copies(problem, table(0)[:40]))
