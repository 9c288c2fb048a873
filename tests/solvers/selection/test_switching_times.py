"""Decisions that date a change."""

from math import exp, log

import pytest
from scipy.optimize import minimize_scalar

import hcvopt
from hcvopt import Problem, ProblemError, SolveError
from tests.models import METHODS, scalar

pytestmark = pytest.mark.parametrize("method", METHODS)


def campaign(price, **sections):
    """x decays while a campaign lasts. It should stop when exp(-t) falls to the price."""
    return Problem(
        start_time=2000,
        horizon=2010,
        states={"x": 1},
        parameters={"price": price},
        decisions={"stop": (2000, 2010)},
        dynamics={"x": "-x*step(stop - t)"},
        objective={"running": "price*step(stop - t)", "terminal": "x"},
        **sections,
    )


def decisions(solution):
    return solution._path("decisions").decisions.tolist()


def test_a_campaign_stops_when_it_no_longer_pays(method):
    best = hcvopt.solve(campaign(0.1), method)
    assert best.objective == pytest.approx(0.1 + 0.1 * log(10), rel=2e-6)
    assert decisions(best) == pytest.approx([2000 + log(10)], abs=1e-3)
    assert best.gradient.to_dict() == pytest.approx({"x": 0.1, "price": log(10)}, rel=1e-3)


@pytest.mark.parametrize(("price", "optimum"), [(2, 1), (1e-5, exp(-10) + 1e-4)])
def test_a_date_at_either_end(price, optimum, method):
    assert hcvopt.solve(campaign(price), method).objective == pytest.approx(optimum, rel=2e-6)


def test_a_budget_dictates_the_date_and_has_a_price(method):
    best = hcvopt.solve(campaign(0, constraints={"integral": ["step(stop - t) <= 1.5"]}), method)
    assert (best.objective, -best.shadow_prices.item()) == pytest.approx([exp(-1.5)] * 2, rel=1e-5)


def test_no_date_meets_the_target(method):
    constraints = {"integral": ["step(stop - t) <= 1"], "terminal": ["x <= 0.25"]}
    with pytest.raises(SolveError, match=r"infeasible.*47\.2%"):
        hcvopt.solve(campaign(0.1, constraints=constraints), method)


def test_a_pulse_travels_across_periods_and_a_table(method):
    """Against a search over solves with the date as a parameter."""
    sections = {
        "x": 0,
        "horizon": 6,
        "periods": 4,
        "inputs": {"need": {"times": [0, 4.8, 6], "values": [0, 2, 1]}},
    }
    equations = "u - x + 2*step(t - start)*step(start + 1 - t)", "(x - need)^2 + u^2"
    best = hcvopt.solve(scalar(*equations, decisions={"start": (0, 5)}, **sections), method)
    dated = scalar(*equations, parameters={"start": 1}, **sections)
    found = minimize_scalar(
        lambda start: hcvopt.solve(dated.with_values(start=start), tol=1e-8).objective,
        bounds=(0, 5),
    )
    assert best.objective == pytest.approx(found.fun, rel=2e-6)
    assert decisions(best) == pytest.approx([found.x], abs=2e-3)


def test_what_cannot_be_dated_is_refused(method):
    phased = scalar("u*step(sin(t - phase))", "x^2 + u^2", decisions={"phase": (0, 1)})
    with pytest.raises(ProblemError, match="linear in t"):
        hcvopt.solve(phased, method)
    with pytest.raises(ProblemError, match="cannot be free"):
        hcvopt.solve(campaign(0.1).with_values(horizon=[2005, 2010]), method)
