from math import pi

import casadi as ca
import numpy as np
import pytest

import hcvopt
from hcvopt import Problem, SolveError
from hcvopt.solvers.simulation.lowering import core_of
from hcvopt.solvers.trajectories.intervals import Enclosure, Interval
from hcvopt.solvers.trajectories.timeline import timeline
from tests.models import scalar

# Forty campaigns in ten years, each of ten doses however long it lasts.
CAMPAIGNS = scalar(
    "doses/width*step(cos(2*pi*(t - 30)/91.25) - cos(pi*width/91.25))",
    x=0,
    u=(0, 1),
    horizon=3650,
    parameters={"width": 0.25, "doses": 10},
    objective={"running": "u^2", "terminal": "x"},
)


def forced(formula, horizon=10, **sections):
    return Problem(horizon=horizon, states={"x": 0}, dynamics={"x": formula}, **sections)


def area(problem):
    """By Gauss's rule on the timeline's cells, which needs no compiling."""
    core, (points, weights) = core_of(problem), np.polynomial.legendre.leggauss(40)
    edges, graph = timeline(core).edges, problem.graph
    times = (edges[:-1, None] + np.diff(edges)[:, None] * (points + 1) / 2).ravel()
    rate = ca.Function("f", [graph.t, graph.w, graph.p], [graph.rates])
    values = rate(times[None], core.inputs_at(times).T, core.p).full().reshape(-1, 40)
    return np.diff(edges) @ values @ weights / 2


@pytest.mark.parametrize("width", [0.25, 1e-3])
def test_every_entry_point_counts_every_pulse(width):
    problem, rows = CAMPAIGNS.with_values(width=width), {"width": [width, 3]}
    found = [hcvopt.simulate(problem).objective]
    found += [hcvopt.solve(problem, method).objective for method in ("sweep", "collocation")]
    for batch in hcvopt.solve_batch, hcvopt.simulate_batch:
        found += batch(CAMPAIGNS, rows)["objective"].tolist()
    assert found == pytest.approx([400] * 7, rel=1e-6)


def test_a_pulse_lost_in_rounding_fails_with_its_reason():
    for entry in hcvopt.simulate, hcvopt.solve:
        for width in 1e-6, 1e-9:
            with pytest.raises(SolveError, match=r"pulse at t = .* too brief") as failure:
                entry(CAMPAIGNS.with_values(width=width))
            assert failure.value.status == "unresolved"
    for batch in hcvopt.solve_batch, hcvopt.simulate_batch:
        found = batch(CAMPAIGNS, {"width": [1, 1e-9, 1e-9], "doses": [10, 0, 10]})
        assert found["status"].tolist() == ["converged", "converged", "unresolved"]


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("step(t - 3)*step(3 + 1e-7 - t)", 1e-7),
        ("step(1e-7 - abs(t - 3.3))", 2e-7),
        ("step(1e-14 - (t - 5)^2)", 2e-7),
        ("step(1e-6 - abs(sin(pi*(t - 0.5))))", 20e-6 / pi),
        ("step(1e-6 - abs(abs(t - 5) - 2))", 4e-6),
        ("step(atan(tan(pi*(t - 0.1))) - pi*(0.5 - 1e-5))", 1e-4),
        ("step(1e-5 - acos(cos(2*pi*(t - 0.3)))/pi)", 1e-4),
        ("step(1/(t - 3.3) - 1e6)", 1e-6),
        ("step(t*t - 6.6*t + 10.89 - 1e-6) - 1", -2e-3),
        ("max(0, 1 - abs(t - 3.3)/1e-6)", 1e-6),
        ("exp(-((t - 6.13)/1e-7)^2)", 1e-7 * pi**0.5),
        ("exp(-abs(t - 6.13)/1e-6)", 2e-6),
        ("exp(1e8*(cos(2*pi*(t - 0.3)) - 1))", 10 / (2e8 * pi) ** 0.5),
        ("tanh((t - 3.3)/1e-6) - tanh((t - 3.30001)/1e-6)", 2e-5),
        ("1e-7/(1e-14 + (t - 3.3)*(t - 3.3))", pi),
        ("1/cosh((t - 3.3)/1e-5)^2", 2e-5),
        ("step(sqrt(t - 5)^3 - 1)", 4),
    ],
)
def test_no_pulse_hides_from_the_mesh(formula, expected):
    assert area(forced(formula)) == pytest.approx(expected, rel=1e-4)


def test_a_pulse_in_a_tabulated_input():
    ramp = {"w": {"times": [0, 4, 10], "values": [0, 8, 2], "interpolation": "linear"}}
    assert area(forced("step(1e-6 - abs(w - 3))", inputs=ramp)) == pytest.approx(3e-6, rel=1e-6)


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("step(cos(t) - a)", 0),
        ("step(t - 3*a)*step(3 - t)", 0),
        ("step(t - 0.3) - step(t - 0.1*3*a)", 0),
        ("min(a*exp(-t), exp(-t))", 1 - np.exp(-10)),
        ("step(max(t - 5*a, 0))", 10),
    ],
)
def test_switches_that_only_touch_are_no_fault(formula, expected):
    assert area(forced(formula, parameters={"a": 1})) == pytest.approx(expected, abs=1e-6)


def test_endless_switching_is_refused():
    with pytest.raises(SolveError, match="switches or oscillates too often"):
        timeline(core_of(forced("step(sin(1e9*t))")))


def test_seasons_need_few_cells():
    assert len(timeline(core_of(forced("1 + 0.3*cos(2*pi*t)"))).edges) <= 33


def test_enclosures_hold_their_formulas_values():
    a, b = ca.SX.sym("a"), ca.SX.sym("b")
    unary = "exp log sqrt sin cos tan asin acos atan sinh cosh tanh fabs sign"
    formulas = [getattr(ca, name)(a) for name in unary.split()]
    formulas += [a * b, a / b, a**b, a**2, a**-3, a**2.5, a - b, a <= b, a < b]
    formulas += [ca.fmin(a, b), ca.fmax(a, b), ca.if_else(a < 0, b, 2 * a)]
    both = ca.vertcat(*formulas, ca.jacobian(ca.vertcat(*formulas), a))
    random = np.random.default_rng(0)
    low = random.uniform(-4, 4, (2, 3000)).round(1)
    low[1, ::2] = low[1, ::2].round()
    widths = random.choice([0, 0.1, 1, 5], low.shape)
    bounds = Enclosure([a, b], both)(Interval(low, low + widths))
    values = ca.Function("f", [ca.vertcat(a, b)], [both])(low + widths * random.random(low.shape))
    values = np.where(np.isfinite(values.full()), values.full(), np.nan)
    slack = 1e-12 * np.abs(values)
    assert not ((values < bounds.low - slack) | (values > bounds.high + slack)).any()
    assert np.isfinite(bounds.high).mean() > 0.7
