import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize

import hcvopt
from hcvopt import ProblemError, ValueFunction
from tests.models import REGULATOR

TRESNA = hcvopt.load("tresna")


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
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ProblemError, match=message):
        call()
