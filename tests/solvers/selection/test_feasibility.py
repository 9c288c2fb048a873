"""A problem is called infeasible only on evidence, which the message gives."""

from math import exp

import pytest

import hcvopt
from hcvopt import SolveError
from tests.models import METHODS, case, scalar


def verdict(problem, method, **options):
    with pytest.raises(SolveError) as caught:
        hcvopt.solve(problem, method, **options)
    assert caught.value.status == "infeasible", caught.value
    return caught.value


def elimination(budget):
    """By 2030 x can fall to exp(-5*budget) of its start."""
    constraints = {"per_period": ["u <= budget"], "at": {2030: ["x <= 0.5*initial(x)"]}}
    sections = {"parameters": {"budget": budget}, "constraints": constraints, "periods": 10}
    return scalar("-u*x", "u^2", x=80, u=(0, 1), start_time=2025, horizon=2035, **sections)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("budget", "miss"), [(0.1, "21.3%"), (0.1386, "0.0147%")])
def test_a_target_beyond_the_budget(budget, miss, method):
    error = verdict(elimination(budget), method)
    assert "'at 2030: x <= 0.5*initial(x)' conflicts with 'per_period: u <= budget'" in error.cause
    assert f"missed by at least {miss}" in error.cause
    nearest = error.last_iterate
    assert not nearest.converged
    assert nearest._path("states").states.coefficients[-1, 0] <= 80 * exp(-5 * budget) * 1.001


@pytest.mark.parametrize("method", METHODS)
def test_a_target_just_within_the_budget(method):
    assert hcvopt.solve(elimination(0.1387), method).objective == pytest.approx(0.0960906, 2e-6)


@pytest.mark.parametrize("method", METHODS)
def test_a_bystander_is_not_named(method):
    constraints = {"terminal": ["x == 5"], "integral": ["u <= 9"]}
    cause = verdict(scalar("u", "x^2 + u^2", u=(0, 1), constraints=constraints), method).cause
    assert "'terminal: x == 5' cannot be met" in cause and "60% (2 against 5)" in cause
    assert "u <= 9" not in cause


@pytest.mark.parametrize("method", METHODS)
def test_equalities_that_contradict_each_other(method):
    problem = case("general/shares").replace(constraints={"path": ["a + b == 1", "a + b == 1.5"]})
    assert (
        "'path: a + b == 1' conflicts with 'path: a + b == 1.5'" in verdict(problem, method).cause
    )


@pytest.mark.parametrize("method", METHODS)
def test_a_free_horizon_that_is_too_short(method):
    problem = scalar(
        "u", "1", x=0, u=(0, 1), horizon=[0.5, 2], constraints={"terminal": ["x == 4"]}
    )
    assert "missed by at least 50%" in verdict(problem, method).cause


@pytest.mark.parametrize("method", METHODS)
def test_an_unbounded_decision_is_named(method):
    objective = {"running": "x^2 + u^2", "terminal": "-stock"}
    problem = scalar("u", objective=objective, decisions={"stock": (0, float("inf"))})
    with pytest.raises(SolveError, match=r"unbounded.*decision 'stock'") as caught:
        hcvopt.solve(problem, method)
    assert caught.value.status == "unbounded"
