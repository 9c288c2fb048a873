import casadi as ca
import numpy as np
import pandas as pd
import pytest

import hcvopt
from hcvopt import ProblemError, SolveError, robust_policy
from tests.models import EXPLOSIVE, REGULATOR, case, scalar
from tests.policy.joint import solved

TRESNA = hcvopt.load("tresna")


def test_the_robust_policy_and_its_regret_have_the_closed_form():
    """The policy answers the mean start, and a deviation d adds d^2 instead of d^2 tanh(1)."""
    scenarios = pd.DataFrame({"name": ["low", "high"], "x": [1, 5]})
    robust = robust_policy(REGULATOR, scenarios, weights=[3, 1])
    assert robust.objective == pytest.approx(4 * np.tanh(1) + 3, rel=1e-6)
    assert robust.regret == pytest.approx(3 * (1 - np.tanh(1)), rel=2e-5)
    np.testing.assert_allclose(robust.table["regret"], np.array([1, 9]) * (1 - np.tanh(1)), 2e-4)
    assert list(robust.table["name"]) == ["low", "high"]
    u = robust.policy.controls["u"]
    np.testing.assert_allclose(u, -2 * np.sinh(1 - u.index) / np.cosh(1), atol=1e-3)
    assert sum(bar.get_height() for bar in robust.plot().axes[1].patches) == 2


@pytest.mark.parametrize(
    ("problem", "scenarios", "periods"),
    [
        (TRESNA, {"alpha": [0.02, 0.2], "eta": [0.001, 0.005]}, None),
        (case("lockdown-budget"), {"beta": [0.45, 0.55]}, 20),
    ],
)
def test_the_robust_policy_is_that_of_one_joint_program(problem, scenarios, periods):
    robust, opti = robust_policy(problem, scenarios, periods=periods), ca.Opti()
    one, two = (
        hcvopt.add_to_opti(opti, problem, row, mesh=60, periods=periods)
        for row in pd.DataFrame(scenarios).to_dict("records")
    )
    stride = 180 // (periods or 180)
    for name in problem.controls:
        opti.subject_to(one.controls[name][::stride] == two.controls[name][::stride])
    mean = (one.objective + two.objective) / 2
    assert robust.objective == pytest.approx(solved(opti, mean, one.scale).value(mean), rel=2e-6)
    assert (robust.table["regret"] > 0).all()


def test_the_robust_policy_does_not_depend_on_threads():
    scenarios = {"alpha": np.linspace(0.05, 0.09, 600)}
    one, two = (robust_policy(TRESNA, scenarios, threads=threads) for threads in (1, 2))
    pd.testing.assert_frame_equal(one.table, two.table, check_exact=True)


def test_a_concave_cost_does_not_trap_the_policy_at_its_start():
    """u = 1 pays from t = E[a^2] = 0.29. For the mean scenario it pays from 0.25."""
    problem = scalar("u", "1 + (1 + a^2 - t)*u - u^2", u=(0, 1), parameters={"a": 0.5})
    robust = robust_policy(problem, {"a": [0.3, 0.7]})
    assert robust.objective == pytest.approx(1 - 0.71**2 / 2, rel=2e-6)


def test_a_scenario_that_fails_is_named():
    scenarios = pd.DataFrame({"a": [0.1, 1]}, ["tame", "wild"])
    with pytest.raises(SolveError, match="Scenario 'wild'"):
        robust_policy(EXPLOSIVE, scenarios)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: robust_policy(TRESNA, {"horizon": [50, 60]}), "one horizon"),
        (lambda: robust_policy(TRESNA, {"C": []}), "some scenarios"),
        (lambda: robust_policy(TRESNA, {"C": [1, 2]}, weights=[1, -1]), "none negative"),
        (lambda: robust_policy(case("capped-prevalence"), {"beta": [1]}), "path constraints"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ProblemError, match=message):
        call()


def test_a_decision_is_shared_and_a_date_holds_in_the_mean():
    """The mean of x in 2021 is stock + 2*u. It must reach 5, so stock = 1 and u = 2."""
    problem = scalar(
        "gain*u", x="stock", start_time=2020, horizon=2022, periods=2,
        parameters={"half": 1, "gain": "2*half"}, decisions={"stock": (0, 9)},
        objective={"running": "u^2", "terminal": "stock^2"}, constraints={"at": {2021: ["x >= 5"]}},
    )  # fmt: skip
    robust = robust_policy(problem, {"half": [0.5, 1.5]})
    assert robust.objective == pytest.approx(5, rel=2e-6)
    assert robust.policy.decisions["stock"] == pytest.approx(1, rel=1e-4)
    assert robust.table["optimum"].tolist() == pytest.approx([12.5, 2.5], rel=2e-6)


def test_derived_values_follow_each_scenario_in_the_users_years():
    problem = REGULATOR.replace(
        states={"x": "2*half"}, parameters={"a": 0, "half": 1}, start_time=2020, horizon=2021
    )
    robust = robust_policy(problem, {"half": [0.5, 2.5]}, weights=[3, 1], periods=[2020, 2020.5])
    stepped = hcvopt.solve(problem, periods=2).objective
    assert robust.objective == pytest.approx(stepped + 3, rel=2e-6)
