import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize

import hcvopt
from hcvopt import ProblemError, ScheduleObjective, SolveError
from tests.models import EXPLOSIVE, case, scalar

TRESNA = hcvopt.load("tresna")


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
        (lambda: ScheduleObjective(TRESNA, 3)(np.zeros((2, 3))), r"shape \(3, 2\)"),
        (lambda: ScheduleObjective(TRESNA, 2)([0, 0, 0, 2]), "v = 2 from t = 50 is outside"),
        (lambda: ScheduleObjective(TRESNA, 1)(pd.DataFrame({"v": [0], "u": [1]})), "u, v"),
        (lambda: ScheduleObjective(case("capped-prevalence"), 2), "path constraints"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ProblemError, match=message):
        call()


def test_there_is_room_for_each_period_and_date():
    constraints = {"per_period": ["u <= 1"], "at": {2022: ["x + u >= 2"]}}
    problem = scalar("u", "u^2", start_time=2020, horizon=2023, periods=3, constraints=constraints)
    objective = ScheduleObjective(problem)
    slack, jacobian = objective.slack([0.2, 0.5, 0.9])
    assert slack == pytest.approx([0.8, 0.5, 0.1, 0.2])
    np.testing.assert_allclose(jacobian, [*-np.eye(3), [1, 2, 0]], atol=1e-12)
    run = hcvopt.simulate(problem, objective.table([0.2, 0.5, 0.9]))
    assert run.objective == pytest.approx(1.1) == objective([0.2, 0.5, 0.9])[0]
