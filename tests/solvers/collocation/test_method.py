"""Problems on which IPOPT needs help, and the end of its work where none will do."""

import numpy as np
import pytest

import hcvopt
from bench.policy_models import policy_model
from hcvopt import SolveError
from hcvopt.solvers.collocation import method
from tests.models import scalar


def with_level(rate, cost):
    return scalar("u").replace(
        states={"x": 1, "z": 0},
        dynamics={"x": "u", "z": rate},
        objective={"running": f"x^2 + u^2 + {cost}"},
    )


@pytest.mark.parametrize("tol", [1e-6, 1e-10])
@pytest.mark.parametrize(
    ("rate", "cost", "costate"),
    [
        ("-z", "z^1.5", 0),
        ("-z", "z^1.5 + 3*z", 3 * (1 - np.exp(-1))),
        ("-z", "sqrt(z)", np.inf),
        ("z*x - sqrt(z)", "0*z", 0),
    ],
)
def test_a_state_that_stays_empty_under_a_root(rate, cost, costate, tol):
    found = hcvopt.solve(with_level(rate, cost), "collocation", tol)
    assert found.objective == pytest.approx(np.tanh(1), rel=tol)
    assert not found.states["z"].any()
    first = found.costates["z"].iloc[0]
    assert first > 1e12 if costate == np.inf else first == pytest.approx(costate, abs=1e-5)


def test_a_state_that_only_the_start_leaves_empty_is_not_held():
    problem = with_level("u^2 - z", "z^1.5")
    found = hcvopt.solve(problem, "collocation", start={"u": 0})
    assert found.objective == pytest.approx(hcvopt.solve(problem, "sweep").objective, rel=2e-6)


def test_a_penalty_that_dwarfs_the_objective():
    """Its multipliers would be 1e10."""
    problem = policy_model(334)[0]
    found = hcvopt.solve(problem, "collocation", max_iterations=200)
    assert found.objective == pytest.approx(hcvopt.solve(problem, "sweep").objective, rel=2e-6)


def test_its_work_is_bounded_unless_the_user_bounds_it(monkeypatch):
    monkeypatch.setattr(method, "_MOST_WORK", 150)
    with pytest.raises(SolveError, match="give max_iterations") as caught:
        hcvopt.solve(hcvopt.load("shah"), "collocation")
    assert caught.value.status == "iteration limit"
    assert hcvopt.solve(hcvopt.load("shah"), "collocation", max_iterations=100).converged
