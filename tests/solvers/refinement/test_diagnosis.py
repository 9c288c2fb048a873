"""A solve that fails says why, and never returns."""

import signal
import subprocess
import sys
from math import inf

import pytest

import hcvopt
from hcvopt import Problem, ProblemError, SolveError
from tests.models import EXPLOSIVE, REGULATOR, STIFF, case, scalar

METHODS = ("sweep", "collocation")
MONEIM = hcvopt.load("moneim")


def failure(problem, method, match, **options):
    with pytest.raises(SolveError, match=match) as caught:
        hcvopt.solve(problem, method, **options)
    assert caught.value.advice
    return caught.value


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("constraints", "named"),
    [
        ({"terminal": ["x >= 5"], "integral": ["u <= 9"]}, "terminal: x >= 5"),
        ({"integral": ["u^2 <= -1"]}, r"integral: u\^2 <= -1"),
    ],
)
def test_an_infeasible_constraint_is_named(constraints, named, method):
    problem = scalar("u", "x^2 + u^2", u=(0, 1), constraints=constraints)
    error = failure(problem, method, named)
    assert error.status == "infeasible" and "u <= 9" not in error.cause


@pytest.mark.parametrize(("values", "match"), [({"beta": 2}, "I <= 0.1"), ({"I": 0.2}, "t = 0")])
def test_a_cap_that_cannot_be_kept(values, match):
    assert failure(case("capped-prevalence").with_values(**values), "auto", match).status == (
        "infeasible"
    )


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("running", ["-x", "x - u^2", "-abs(u)"])
def test_an_unbounded_problem_is_named(running, method):
    error = failure(scalar("u", running, u=(0, inf)), method, "unbounded.*'u'.*t = ")
    assert error.status == "unbounded"


@pytest.mark.parametrize("method", METHODS)
def test_a_state_that_blows_up_is_named_with_its_time(method):
    failure(EXPLOSIVE, method, r"'x' blows up at t = 1\.0")


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("limit", [{"max_iterations": 1}, {"time_limit": 1e-9}])
def test_limits_leave_a_last_iterate(method, limit):
    error = failure(hcvopt.load("abdullahi"), method, "limit", **limit)
    last = error.last_iterate
    assert not last.converged and "Arcs" in last._repr_html_()
    assert len(last.states) == len(last.controls) == len(last.costates)


def test_the_textbook_sweep_converges_where_it_can():
    best = hcvopt.solve(hcvopt.load("tresna"), relaxation=0.5)
    assert best.objective == pytest.approx(8864.160325, rel=1e-6)


def test_the_textbook_sweep_wanders_on_moneim():
    """Its orbit is chaotic, so only the range of its errors can be repeated."""
    errors = [
        failure(MONEIM, "sweep", "limit", relaxation=0.5, max_iterations=passes).last_iterate
        for passes in range(990, 1010)
    ]
    excesses = [last.objective / 10162307.79 - 1 for last in errors]
    assert 0.01 < min(excesses) < 0.16 < max(excesses)


def test_the_textbook_sweep_is_not_rescued():
    failure(case("unstable-linear"), "auto", "textbook", relaxation=0.5)


@pytest.mark.parametrize("name", ["capped-prevalence", "brachistochrone"])
def test_the_textbook_sweep_names_what_it_cannot_take(name):
    with pytest.raises(ProblemError, match="relaxation: the textbook sweep cannot take"):
        hcvopt.solve(case(name), relaxation=0.5)


def test_the_textbook_sweep_declines_a_stiff_model():
    assert failure(STIFF, "sweep", "stiff.*relaxation", relaxation=0.5).status == "stiff"


@pytest.mark.parametrize("method", METHODS)
def test_an_optimum_that_chatters_is_not_reported(method):
    failure(scalar("u", "x^2 - u^2", x=0, u=(-1, 1)), method, None)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "swep"}, "Did you mean 'sweep'"),
        ({"tol": -1}, "tol"),
        ({"tol": 1e-20}, "rounding"),
        ({"mesh": 0}, "mesh"),
        ({"mesh": 10**9}, "limit"),
        ({"periods": [0, 2]}, "outside the horizon"),
        ({"relaxation": 0.5, "method": "collocation"}, "only the sweep"),
        ({"start": 3}, "expected"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ProblemError, match=message):
        hcvopt.solve(REGULATOR, **options)


def test_a_model_without_controls_can_only_be_simulated():
    with pytest.raises(ProblemError, match="only be simulated"):
        hcvopt.solve(Problem(horizon=1, states={"x": 1}, dynamics={"x": "-x"}))


@pytest.mark.skipif(sys.platform == "win32", reason="It sends a POSIX signal.")
@pytest.mark.parametrize(
    "work",
    [
        "solve(problem, 'collocation', mesh=3000)",
        "solve(problem, 'sweep', mesh=20_000)",
        "solve_batch(hcvopt.load('shah'), {'W1': [1.0] * 1_000_000})",
    ],
)
def test_ctrl_c_stops_long_work(work):
    script = f"""
import hcvopt, os, signal, threading
signal.signal(signal.SIGINT, signal.default_int_handler)
problem = hcvopt.load("abdullahi")
# Compile first, so that the signal falls in the work itself.
hcvopt.solve(problem), hcvopt.solve_batch(hcvopt.load("shah"), {{"W1": [1.0]}})
threading.Timer(2, os.kill, [os.getpid(), signal.SIGINT]).start()
while True:
    hcvopt.{work}
"""
    ended = subprocess.run([sys.executable, "-c", script], capture_output=True, timeout=120)
    assert ended.returncode == -signal.SIGINT, ended.stderr


def test_an_epidemic_is_not_ended_by_rounding():
    """The infected fall to a trace and return. Collocation's errors would let them vanish."""
    sis = scalar("0.4*x*(1 - x) - (0.1 + u)*x", "x + 0.05*u^2", x=0.1, u=(0, 2), horizon=400)
    failure(sis, "collocation", "'x' falls below")
    best = hcvopt.solve(sis)
    assert hcvopt.simulate(sis, best).objective == pytest.approx(best.objective, rel=1e-6)


def test_a_horizon_that_shrinks_to_nothing():
    with pytest.warns(hcvopt.ModelWarning):
        problem = scalar("u", "x^2 + u^2", horizon=[0, 100])
    failure(problem, "auto", "shrinks to 0")
