import pickle
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize

import hcvopt
from hcvopt import ProblemError, ScheduleObjective, SolveError, ValueFunction
from hcvopt.model import registry
from tests.models import EXPLOSIVE, METHODS, REGULATOR, case, scalar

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


def test_a_value_function_has_the_closed_form():
    value = ValueFunction(REGULATOR, "x")
    for x in 2, -3, 0.5:
        objective, slope = value(x)
        assert (objective, *slope) == pytest.approx(np.tanh(1) * np.array([x**2, 2 * x]), rel=1e-5)
    assert value({"x": 2})[0] == pytest.approx(value.solve([2]).objective)


def test_a_maximum_keeps_its_sign():
    upside = REGULATOR.replace(objective={"running": "-x^2 - u^2", "sense": "maximize"})
    objective, slope = ValueFunction(upside, "x", method="collocation")(2)
    assert (objective, *slope) == pytest.approx([-4 * np.tanh(1)] * 2, rel=1e-5)


def test_scipy_minimises_over_a_value_function():
    value = ValueFunction(REGULATOR, ["x"])

    def with_reward(x):
        objective, slope = value(x)
        return objective - x[0], slope - 1

    assert minimize(with_reward, value.x0, jac=True).x == pytest.approx(0.5 / np.tanh(1), rel=1e-4)
    assert minimize(value, value.x0, jac=True, bounds=[(0.5, 2)]).x == pytest.approx(0.5)


@pytest.mark.parametrize("method", ["sweep", "collocation"])
def test_a_warm_start_saves_iterations(method):
    warm, cold = (
        ValueFunction(hcvopt.load("moneim"), "cure1", method=method, warm=w) for w in (True, False)
    )
    warm(0.15)
    near, fresh = warm.solve(0.151), cold.solve(0.151)
    assert near.iterations < fresh.iterations
    assert near.objective == pytest.approx(fresh.objective, rel=2e-6)


def test_a_value_function_pickles_and_serves_threads():
    value = ValueFunction(TRESNA, ["alpha", "C"])
    points = value.x0 * np.random.default_rng(0).uniform(0.5, 2, (200, 2))
    expected = hcvopt.solve_batch(TRESNA, pd.DataFrame(points, columns=value.names), gradient=True)
    value(value.x0)
    with ThreadPoolExecutor(4) as pool:
        objectives, slopes = zip(*pool.map(pickle.loads(pickle.dumps(value)), points), strict=True)
    np.testing.assert_allclose(objectives, expected["objective"], rtol=2e-6)
    np.testing.assert_allclose(slopes, expected[["d_alpha", "d_C"]], rtol=2e-3)


def test_a_schedule_has_the_simulated_objective_and_its_differences():
    objective = pickle.loads(pickle.dumps(ScheduleObjective(TRESNA, [10, 45])))
    levels = np.random.default_rng(0).uniform(0.1, 0.9, objective.shape)

    def simulated(levels):
        return hcvopt.simulate(TRESNA, objective.table(levels), tol=1e-11).objective

    value, gradient = objective(levels)
    steps = 1e-4 * np.eye(6).reshape(6, 3, 2)
    expected = [(simulated(levels + step) - simulated(levels - step)) / 2e-4 for step in steps]
    assert value == pytest.approx(simulated(levels), rel=1e-8)
    np.testing.assert_allclose(gradient, np.reshape(expected, (3, 2)), rtol=1e-4)
    assert list(objective.times) == [0, 10, 45, 100]


def test_another_optimiser_reaches_the_optimum_over_periods():
    objective = ScheduleObjective(TRESNA, 10)
    found = minimize(objective, objective.x0, jac=True, bounds=objective.bounds)
    assert found.fun == pytest.approx(hcvopt.solve(TRESNA, periods=10).objective, rel=1e-6)


def test_another_optimiser_keeps_to_a_budget():
    problem = case("lockdown-budget")
    objective = ScheduleObjective(problem, 10)
    slack, jacobian = objective.slack(np.full(10, 0.03))
    assert (*slack, *jacobian[0]) == pytest.approx([7, *[-10] * 10])
    budget = {"fun": lambda u: objective.slack(u)[0], "jac": lambda u: objective.slack(u)[1]}
    found = minimize(
        lambda u: tuple(part / 1e7 for part in objective(u)),
        objective.x0,
        jac=True,
        bounds=objective.bounds,
        constraints=budget | {"type": "ineq"},
        tol=1e-10,
    )
    assert 1e7 * found.fun == pytest.approx(hcvopt.solve(problem, periods=10).objective, rel=2e-6)


def test_a_schedule_that_blows_up_has_no_objective():
    with pytest.raises(SolveError, match="not finite"):
        ScheduleObjective(EXPLOSIVE, 2)([0, 0])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ValueFunction(TRESNA, "alpah"), "Did you mean 'alpha'"),
        (lambda: ValueFunction(TRESNA, ["C", "C"]), "twice"),
        (lambda: ValueFunction(TRESNA, "horizon"), "no gradient"),
        (lambda: ValueFunction(TRESNA, []), "at least one"),
        (lambda: ValueFunction(TRESNA, "C", toll=1), "Did you mean 'tol'"),
        (lambda: ValueFunction(TRESNA, "C")([1, 2]), "one number for each of C"),
        (lambda: ValueFunction(TRESNA, "C")({"D": 1}), "one number for each of C"),
        (lambda: ValueFunction(TRESNA, "C")(np.nan), "finite"),
        (lambda: ScheduleObjective(TRESNA, 3)(np.zeros((2, 3))), r"shape \(3, 2\)"),
        (lambda: ScheduleObjective(TRESNA, 2)([0, 0, 0, 2]), "v = 2 from t = 50 is outside"),
        (lambda: ScheduleObjective(TRESNA, 1)(pd.DataFrame({"v": [0], "u": [1]})), "u, v"),
        (lambda: ScheduleObjective(case("capped-prevalence"), 2), "path constraints"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ProblemError, match=message):
        call()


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
