"""Warm solves of the papers' problems, by both methods and by the baseline."""

import pytest

import hcvopt
from bench.baseline import Baseline
from bench.cases import PAPERS, TOL, variants

papers = pytest.mark.parametrize("name", PAPERS)


@papers
def test_baseline(meter, name):
    meter.rival_solves(Baseline, variants(name))


@papers
def test_graded(meter, name):
    """The baseline again, now free to grade its mesh."""
    meter.rival_solves(Baseline, variants(name), may_grade=True)


@pytest.mark.parametrize("name", [*PAPERS, "abdullahi"])
def test_sweep(meter, name):
    meter.solves(lambda problem: hcvopt.solve(problem, "sweep", TOL).objective, variants(name))


@pytest.mark.parametrize("name", [*PAPERS, "abdullahi"])
def test_collocation(meter, name):
    meter.solves(lambda p: hcvopt.solve(p, "collocation", TOL).objective, variants(name))


@papers
def test_tables(meter, name):
    """A Solution makes its tables when they are first read, so this reads them."""

    def solve_and_read(problem):
        best = hcvopt.solve(problem, "sweep", TOL)
        assert len(best.states) == len(best.controls) == len(best.costates)
        return best.objective

    meter.solves(solve_and_read, variants(name))
