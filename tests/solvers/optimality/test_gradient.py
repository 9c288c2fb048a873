from functools import cache

import numpy as np
import pandas as pd
import pytest

import hcvopt
from hcvopt.model import registry
from tests.models import METHODS, case, scalar

# Their optimal controls jump.
BANG_BANG = {"abdullahi", "shah-concave"}
SMOOTH = [name for name in registry.names() if name not in (*BANG_BANG, "elimination")]
TRESNA = hcvopt.load("tresna")


def gradient_by(route, problem):
    if route != "batch":
        return hcvopt.solve(problem, route).gradient
    row = hcvopt.solve_batch(problem, pd.DataFrame(index=[0]), gradient=True).iloc[0]
    return pd.Series({name: row[f"d_{name}"] for name in (*problem.states, *problem.parameters)})


@cache
def differences(name):
    """Central differences of re-solves, and the error that the solves' own leaves in them."""
    problem, slopes, noise = hcvopt.load(name), {}, {}
    for key, value in {**problem.states, **problem.parameters}.items():
        step = 1e-3 * (value or 0.01 * max(problem.states.values()))
        up, down = (
            hcvopt.solve(problem.with_values(**{key: value + change}), tol=1e-10).objective
            for change in (step, -step)
        )
        slopes[key], noise[key] = (up - down) / (2 * step), 1e-10 * abs(up) / step
    return pd.Series(slopes), pd.Series(noise)


@pytest.mark.parametrize("route", ["sweep", "collocation", "batch"])
@pytest.mark.parametrize("name", SMOOTH)
def test_gradients_agree_with_central_differences(name, route):
    expected, noise = differences(name)
    errors = (gradient_by(route, hcvopt.load(name)) - expected).abs()
    assert (errors <= 1e-3 * expected.abs() + noise).all(), errors / expected


@pytest.mark.parametrize("route", ["sweep", "collocation", "batch"])
def test_tresna_has_its_reference_gradient(route):
    found = gradient_by(route, TRESNA)
    expected = {"alpha": 1531.2, "zeta": -3998.9, "eta": -133245, "C": 33.991}
    expected |= {"S": 6.300622, "I": 8.082834, "R": 0, "U": 63.114703, "E": -1.283408}
    assert found[list(expected)].to_dict() == pytest.approx(expected, rel=1e-3, abs=1e-9)


@pytest.mark.parametrize("route", ["sweep", "collocation", "batch"])
def test_the_shadow_price_of_a_lockdown_budget(route):
    problem = case("lockdown-budget")
    up, down = (hcvopt.solve(problem.with_values(budget=b)).objective for b in (10.1, 9.9))
    found = gradient_by(route, problem)["budget"]
    assert found == pytest.approx(-1.34e6, rel=4e-3)
    assert found == pytest.approx((up - down) / 0.2, rel=1e-3)


@pytest.mark.parametrize("route", ["sweep", "collocation", "batch"])
@pytest.mark.parametrize("periods", [None, 2])
def test_a_bound_that_is_a_formula_counts_in_the_gradient(route, periods):
    """u stays at top = 2*half, for a cost of (3 - top)^2 + top."""
    sections = {"parameters": {"half": 0.5, "top": "2*half"}, "periods": periods}
    problem = scalar("u", "(3 - u)^2 + 2*x", x=0, u=(0, "top"), **sections)
    assert gradient_by(route, problem)["half"] == pytest.approx(-6, rel=1e-4)


@pytest.mark.parametrize("method", METHODS)
def test_a_decision_moves_with_its_bound(method):
    sections = {"parameters": {"least": 2}, "decisions": {"x0": ("least", 9)}}
    best = hcvopt.solve(scalar("u", "x^2 + u^2", x="x0", **sections), method)
    assert best.gradient["least"] == pytest.approx(4 * np.tanh(1), rel=1e-4)
