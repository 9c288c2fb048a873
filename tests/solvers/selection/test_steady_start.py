"""Decisions that move a steady start."""

import pytest

import hcvopt
from hcvopt import Problem
from tests.models import METHODS

pytestmark = pytest.mark.parametrize("method", METHODS)


def endemic(price, **sections):
    """The total is conserved, and I settles at N*(1 - (1 + clinics)/beta), or else at 0."""
    return Problem(
        horizon=1,
        steady_start=True,
        states={"S": 990, "I": 10},
        parameters={"beta": 4, "price": price},
        decisions={"clinics": (0, 5)},
        definitions={"net": "beta*S*I/(S + I) - (1 + clinics)*I"},
        dynamics={"S": "-net", "I": "net"},
        objective={"running": "I", "terminal": "price*clinics^2"},
        **sections,
    )


def test_the_start_follows_the_decision_and_so_does_the_gradient(method):
    best = hcvopt.solve(endemic(125), method)
    assert best.objective == pytest.approx(625, rel=2e-6)
    assert best.states["I"].iloc[0] == pytest.approx(500, rel=1e-3)
    expected = {"S": 0.5, "I": 0.5, "beta": 125, "price": 1}
    assert best.gradient.to_dict() == pytest.approx(expected, rel=1e-3)


def test_an_optimum_at_the_threshold_is_not_mistaken_for_one_free_of_disease(method):
    assert hcvopt.solve(endemic(10), method).objective == pytest.approx(90, rel=2e-6)


def test_a_cap_dictates_the_decision(method):
    best = hcvopt.solve(endemic(125, constraints={"terminal": ["I <= 100"]}), method)
    assert best.objective == pytest.approx(100 + 125 * 2.6**2, rel=2e-6)
    assert best.shadow_prices.item() == pytest.approx(1 - 2.6, rel=1e-3)


def test_a_curved_start_beside_a_control(method):
    """x starts at 1/k, and the rest costs tanh(1) times its square. So k^4 = tanh(1)."""
    problem = Problem(
        horizon=1,
        steady_start=True,
        states={"x": 1, "y": 0},
        decisions={"k": (0.1, 3), "other": (0, 2)},
        controls={"u": (-9, 9)},
        dynamics={"x": "1 - k*x", "y": "u"},
        objective={"running": "(x + y)^2 + u^2", "terminal": "k^2 + (other - 1)^2"},
    )
    assert hcvopt.solve(problem, method).objective == pytest.approx(2 * 0.76159416**0.5, rel=2e-6)


def test_a_decision_that_leaves_the_start_alone(method):
    problem = endemic(125).replace(
        definitions={"net": "beta*S*I/(S + I) - 2*I"},
        objective={"running": "(I - 100*clinics)^2 + 1", "terminal": "0"},
        decisions={"clinics": (0, 4)},
    )
    best = hcvopt.solve(problem, method)
    assert (best.objective, best.gradient["beta"]) == pytest.approx((10001, 25000), rel=1e-5)
