from math import exp, pi, sin

import numpy as np
import pandas as pd
import pytest

import hcvopt
from hcvopt import ModelWarning, Problem, ProblemError, SolveError
from tests.models import EXPLOSIVE, REGULATOR, STIFF, scalar


@pytest.mark.parametrize("tol", [1e-4, 1e-8, 1e-11])
def test_logistic_growth_at_given_times(tol):
    problem = Problem(horizon=30, states={"x": 1e-3}, dynamics={"x": "x*(1 - x)"})
    times = np.array([0, 0.1, 6.9, 30])
    run = hcvopt.simulate(problem, times=times, tol=tol)
    assert run.states.index.tolist() == times.tolist()
    assert run.states["x"].to_numpy() == pytest.approx(1 / (1 + 999 * np.exp(-times)), abs=tol)


@pytest.mark.parametrize(
    ("controls", "final"),
    [
        (None, 1),
        ({"u": 0.5}, 1.5),
        ({"u": lambda t: sin(pi * t)}, 1 + 2 / pi),
        ({"u": lambda t: 3.0 * (t > 1 / 3)}, 3),
        (pd.DataFrame({"time": [0, 1], "u": [0, 4]}), 3),
        ({"u": {"times": [0, 0.25], "values": [4, 0], "interpolation": "step"}}, 2),
    ],
)
def test_every_form_of_control(controls, final):
    assert hcvopt.simulate(REGULATOR, controls).states["x"].iloc[-1] == pytest.approx(final, 1e-8)


def test_a_control_left_out_rests_at_its_bound_nearest_zero():
    assert hcvopt.simulate(REGULATOR.replace(controls={"u": [2, 3]})).objective == pytest.approx(
        13 / 3 + 4
    )


def test_a_brief_pulse_is_not_stepped_over():
    problem = Problem(horizon=100, states={"x": 0}, dynamics={"x": "exp(-((t - 61.3)/0.05)^2)"})
    assert hcvopt.simulate(problem, times=[100]).states["x"][100] == pytest.approx(0.05 * pi**0.5)


def test_a_stiff_model_runs_implicitly():
    run = hcvopt.simulate(STIFF, {"u": 1}, times=[1e-7, 10])
    assert run.method == "lsoda" and "stiff" in run.reason
    assert run.states["x"].tolist() == pytest.approx([1 - exp(-1) / 2, 1], rel=1e-7)


@pytest.mark.parametrize(
    ("problem", "message"),
    [
        (EXPLOSIVE, r"state 'x' blows up at t = 1\b"),
        (scalar("u - 1", "sqrt(x)", horizon=3), r"objective turns NaN or infinite at t = 1\b"),
    ],
)
def test_a_breakdown_is_named_with_its_time(problem, message):
    with pytest.raises(SolveError, match=message) as failure:
        hcvopt.simulate(problem)
    assert not failure.value.last_iterate.converged


def test_a_negative_compartment_is_warned_of():
    with pytest.warns(ModelWarning, match="'x' is negative from about t = 0.5"):
        hcvopt.simulate(REGULATOR, {"u": -2})


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"controls": {"w": 1}}, "'w' is not a control"),
        ({"controls": {"u": 3}}, r"3 is outside \[0, 2\]"),
        ({"times": [0, 11]}, "outside the horizon"),
        ({"times": [2, 1]}, "must increase"),
        ({"tol": 0}, "tol"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ProblemError, match=message):
        hcvopt.simulate(STIFF, **arguments)


def test_a_kept_plan_serves_only_the_same_times_dates_and_bounds():
    problem = hcvopt.Problem(
        horizon=4,
        states={"x": 0},
        parameters={"date": 1, "least": 1},
        controls={"u": ["least", 9]},
        dynamics={"x": "u*step(t - date)"},
    )
    for values, times, expected in [
        ({}, [2, 4], [1, 3]),
        ({}, [3, 4], [2, 3]),
        ({"date": 2.5}, [3, 4], [0.5, 1.5]),
        ({"least": 0.5}, [3, 4], [1, 1.5]),
    ]:
        found = hcvopt.simulate(problem.with_values(**values), times=times)
        assert list(found.states["x"]) == pytest.approx(expected)


@pytest.mark.filterwarnings("error")
def test_a_start_that_may_be_chosen_negative_is_no_compartment():
    problem = Problem(horizon=2, states={"x": "a"}, decisions={"a": [-2, 2]}, dynamics={"x": "-1"})
    assert hcvopt.simulate(problem, {"a": 1}).states["x"].iloc[-1] == pytest.approx(-1)
    assert hcvopt.simulate_batch(problem, {"a": [1]})["x"][0] == pytest.approx(-1)
    with pytest.warns(ModelWarning, match="'x' is negative"):
        hcvopt.simulate(problem.replace(decisions={"a": [0, 2]}), {"a": 1})


@pytest.mark.parametrize("tol", [1e-5, 1e-6, 1e-8])
def test_tol_holds_across_a_kink(tol):
    """x grows as exp(t/2) up to the capacity at x = 2, and as 1 + exp(t - 2 log 2) after it."""
    times, kink = np.linspace(0, 4, 9), 2 * np.log(2)
    problem = Problem(horizon=4, states={"x": 1}, dynamics={"x": "x - min(x/2, 1)"})
    for start in np.linspace(0.6, 1.9, 40):
        since = times + 2 * np.log(start)
        exact = np.where(since < kink, np.exp(since / 2), 1 + np.exp(since - kink))
        found = hcvopt.simulate(problem.with_values(x=start), times=times, tol=tol).states["x"]
        assert np.abs(found - exact).max() <= tol * exact.max()
