"""Warm solves of the papers' and the policy problems, by both methods and by the baseline."""

import pytest

import hcvopt
from bench.baseline import Baseline
from bench.cases import CONSTRAINED, PAPERS, POLICIES, TOL, variants, without_kinks, worst_error


@pytest.mark.parametrize("name", [*PAPERS, CONSTRAINED])
def test_baseline(meter, name):
    meter.rival_solves(Baseline, variants(name))


def time_solves(meter, name, method):
    """hcvopt gets the kinks as they are written. The references are of the restated problems."""
    problems = variants(name)
    found = meter.time(
        lambda: [hcvopt.solve(p, method, TOL).objective for p in problems], len(problems)
    )
    meter.require(worst_error(found, without_kinks(name)))


@pytest.mark.parametrize("name", [*PAPERS, "abdullahi", *POLICIES])
def test_sweep(meter, name):
    time_solves(meter, name, "sweep")


@pytest.mark.parametrize("name", [*PAPERS, "abdullahi", *POLICIES])
def test_collocation(meter, name):
    time_solves(meter, name, "collocation")


@pytest.mark.parametrize("name", [*PAPERS, CONSTRAINED])
def test_tables(meter, name):
    """A Solution makes its tables when they are first read, so this reads them."""

    def solve_and_read(problem):
        best = hcvopt.solve(problem, "sweep", TOL)
        assert len(best.states) == len(best.controls) == len(best.costates)
        return best.objective

    meter.solves(solve_and_read, variants(name))
