"""What errors are relative to, where the first guess says little of the optimum."""

import pytest

import hcvopt
from tests.models import METHODS


def regulator(rate, running, horizon, start):
    return hcvopt.Problem(
        horizon=horizon,
        states={"x": start},
        controls={"u": (-10, 10)},
        dynamics={"x": rate},
        objective={"running": running},
    )


@pytest.mark.parametrize(("method", "horizon"), [("sweep", 15), ("collocation", 15), ("sweep", 40)])
def test_a_guess_that_blows_up_excuses_no_error(method, horizon):
    best = hcvopt.solve(regulator("x + u", "x^2 + u^2", horizon, -1), method)
    assert best.objective == pytest.approx(1 + 2**0.5, rel=1e-6)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("rate", ["u - 0.3", "x + u - sin(t)"])
def test_an_optimum_of_nothing_is_reached(method, rate):
    best = hcvopt.solve(regulator(rate, "x^2", 5, 0), method)
    assert best.objective == pytest.approx(0, abs=1e-8)
