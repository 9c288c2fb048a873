"""Warm solves of the model with 200 states and 10 controls."""

import pytest

import hcvopt
from bench.cases import TOL, copies, scenarios
from bench.stratified import stratified


@pytest.fixture(scope="module")
def problems():
    problem = stratified()
    assert (len(problem.states), len(problem.controls)) == (200, 10)
    return copies(problem, scenarios(problem, 6, spread=0.05))


def test_large_sweep(meter, problems):
    meter.solves(lambda problem: hcvopt.solve(problem, "sweep", TOL).objective, problems)


def test_large_collocation(meter, problems):
    """A whole solve takes minutes. Its first iteration is a lower bound on that."""

    def iterate_once(problem):
        with pytest.raises(hcvopt.SolveError, match="limit of 1 iteration"):
            hcvopt.solve(problem, "collocation", TOL, max_iterations=1)

    iterate_once(problems[0])
    meter.time(lambda: iterate_once(problems[1]), rounds=1)
