"""Batches of `tresna`, with every parameter within 25% of its value, and of policy problems."""

from functools import cache
from itertools import cycle

import pytest

import hcvopt
from bench.baseline import Baseline
from bench.cases import (
    BATCHED_POLICIES,
    REFERENCE_TOL,
    TOL,
    copies,
    relative_error,
    scenarios,
    variants,
    worst_error,
)

_COUNT, _POLICY_COUNT, _CHECKED = 50_000, 1000, 25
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


@cache
def policy_scenarios(name):
    """Within 10%, where each of them is feasible."""
    return scenarios(variants(name)[0], _POLICY_COUNT, spread=0.1)


@pytest.mark.parametrize("name", BATCHED_POLICIES)
def test_policy_batch(meter, name):
    policy, rows = variants(name)[0], policy_scenarios(name)
    hcvopt.solve_batch(policy, rows[:20], 1, tol=TOL)
    found = meter.time(lambda: hcvopt.solve_batch(policy, rows, 1, tol=TOL), len(rows), rounds=1)
    meter.note(converged=found["converged"].mean())
    checked = found[found["converged"]].iloc[:: len(rows) // _CHECKED]
    meter.require(worst_error(checked["objective"], copies(policy, rows.loc[checked.index])))


@pytest.mark.parametrize("name", BATCHED_POLICIES)
def test_policy_singly(meter, name):
    rows = policy_scenarios(name).iloc[:: _POLICY_COUNT // _CHECKED]
    meter.solves(lambda p: hcvopt.solve(p, tol=TOL).objective, copies(variants(name)[0], rows), 2)
