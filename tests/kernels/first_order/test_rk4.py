"""The compiled passes: their order, their adjoint, and their lanes."""

import numpy as np
import pytest

import hcvopt
from hcvopt.codegen import cache
from hcvopt.codegen.entries import LANES
from hcvopt.model.problem import control_bounds, value_vector
from hcvopt.solvers.simulation.lowering import core_of
from hcvopt.solvers.sweep.discretisation import Discretisation
from hcvopt.solvers.trajectories.mesh import Mesh
from tests.models import case, scalar

EVERY_FUNCTION = scalar(
    "a*sin(t)*u - tanh(x) + sqrt(x^2 + 1)/cosh(x) - atan(x*u) + 0.1*max(x, u) - 0.1*min(u, 0.5)",
    "exp(-a*t*x)*abs(x - 2)^1.5 + log(1 + u^2) + cos(x)*sinh(u) + asin(u/2) + acos(u/3) + tan(u)",
    u=(0, 1),
    parameters={"a": 0.7},
)


def even(problem, steps):
    edges = np.linspace(0, problem.horizon, steps + 1)
    return Discretisation(
        core_of(problem), Mesh(edges, np.zeros((steps, len(problem.controls)), bool))
    )


def passes(level, problem, policy, values=None, width=1):
    values = value_vector(problem) if values is None else values
    return level.evaluate(core_of(problem), policy, np.atleast_2d(values), width, keep=True)


def test_rk4_is_of_fourth_order():
    problem, steps = case("sis-treatment"), np.array([64, 128, 256, 512])
    name = next(iter(problem.controls))
    exact = hcvopt.simulate(problem, {name: 0.3}, tol=1e-13).objective
    levels = [even(problem, count) for count in steps]
    errors = [passes(level, problem, np.full(level.size, 0.3)).cost[0] - exact for level in levels]
    assert np.polyfit(np.log(steps), np.log(np.abs(errors)), 1)[0] == pytest.approx(-4, abs=0.1)


@pytest.mark.parametrize(
    "problem",
    [*map(hcvopt.load, ["tresna", "moneim", "shah"]), case("lockdown-budget"), EVERY_FUNCTION],
    ids=["tresna", "moneim", "shah", "constrained", "every function"],
)
def test_the_adjoint_matches_finite_differences(problem):
    random, level, (low, high) = (
        np.random.default_rng(0),
        even(problem, 64),
        control_bounds(problem),
    )
    prices = np.full(len(problem.graph.constraints), 1e6)
    policy = np.append(random.uniform(low.max() + 0.05, high.min() - 0.05, level.size), prices)
    values, n = value_vector(problem), len(problem.states)

    def merit(policy, values):
        found = passes(level, problem, policy, values)
        return found.cost[0] + found.excesses[0] @ prices

    found = passes(level, problem, policy)
    for _ in range(3):
        step = np.append(random.normal(0, 1e-5, level.size), 0 * prices)
        change = (merit(policy + step, values) - merit(policy - step, values)) / 2
        assert found.gradient[0] @ step[: level.size] == pytest.approx(change, rel=1e-6)
        step = np.zeros_like(values)
        step[:n] = random.normal(0, 1e-6 * values[:n].max(), n)
        change = (merit(policy, values + step) - merit(policy, values - step)) / 2
        assert found.costates[0, 0] @ step[:n] == pytest.approx(change, rel=1e-6)


def test_lanes_compute_what_one_scenario_does():
    random, level = np.random.default_rng(1), even(EVERY_FUNCTION, 8)
    rows = value_vector(EVERY_FUNCTION) * random.uniform(0.1, 1.9, (LANES + 3, 3))
    policy = random.random(level.size)
    together, apart = (passes(level, EVERY_FUNCTION, policy, rows, width) for width in (LANES, 1))
    for ours, theirs in zip(together, apart, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-12, atol=1e-15)


def test_the_lanes_exponential_is_accurate_over_its_whole_range():
    problem = scalar("0*u", objective={"terminal": "exp(x)"})
    starts = np.append(np.linspace(-700, 709, 999), [-800, 0, 1e-300, 800, np.nan])
    rows, level = np.column_stack([starts, np.ones_like(starts)]), even(problem, 1)
    found = passes(level, problem, np.zeros(level.size), rows, LANES).cost
    with np.errstate(over="ignore"):
        np.testing.assert_allclose(found, np.exp(starts), rtol=1e-15)


def test_the_lanes_logarithm_is_accurate_over_its_whole_range():
    problem = scalar("0*u", objective={"terminal": "log(x)"})
    starts = [*np.logspace(-320, 308, 999), *np.linspace(0.5, 2, 999), 0, -1, 1 + 1e-12, np.nan]
    rows, level = np.column_stack([starts, np.ones_like(starts)]), even(problem, 1)
    found = passes(level, problem, np.zeros(level.size), rows, LANES).cost
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(found, np.log(starts), rtol=1e-15)


@pytest.mark.parametrize("method", ["sweep", "collocation"])
def test_new_values_compile_nothing(method, monkeypatch):
    problem = hcvopt.load("tresna")
    before = hcvopt.solve(problem, method).objective
    monkeypatch.setattr(cache, "_toolchain", lambda: pytest.fail("It looked for machine code."))
    assert hcvopt.solve(problem.with_values(C=2, S=12, horizon=80), method).objective != before


def test_lanes_that_share_a_horizon_share_their_sines():
    random, level = np.random.default_rng(2), even(EVERY_FUNCTION, 8)
    rows = value_vector(EVERY_FUNCTION) * random.uniform(0.1, 1.9, (LANES, 3))
    rows[:, -1], policy = EVERY_FUNCTION.horizon, random.random(level.size)
    together, apart = (passes(level, EVERY_FUNCTION, policy, rows, width) for width in (LANES, 1))
    np.testing.assert_allclose(together.gradient, apart.gradient, rtol=1e-12)


def test_curves_follow_the_closed_form_between_the_nodes():
    problem, times = scalar("u - x", "x + u^2", u=(0, 1)), np.linspace(0, 1, 101)
    level = even(problem, 32)
    variables = np.empty(level.size)
    variables[level.index[..., 0]] = (np.arange(32)[:, None] + [0, 0.5, 1]) / 32
    path, start = level.path(core_of(problem), variables, np.empty(0)), problem.states["x"]
    assert path.controls(times)[:, 0] == pytest.approx(times, abs=1e-14)
    states = times - 1 + (start + 1) * np.exp(-times)
    assert path.states(times)[:, 0] == pytest.approx(states, abs=1e-7)
    assert path.costates(times)[:, 0] == pytest.approx(1 - np.exp(times - 1), abs=1e-7)
