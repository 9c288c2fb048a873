from concurrent.futures import ThreadPoolExecutor

import casadi as ca
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import hcvopt
from hcvopt import ProblemError, SolveError, compare_controls, robust_policy, trade_off
from tests.joint import solved
from tests.models import EXPLOSIVE, REGULATOR, case, scalar

TRESNA = hcvopt.load("tresna")
RATES = {"cost": "C*u^2 + D*v^2", "effect": "-(A*I + B*U)"}
# The optimum of tresna, and the objectives of no effort and of full effort.
BEST, IDLE, FULL = 8864.160325, 9349.216052, 9138.464972


def test_the_trade_off_has_the_closed_form():
    """Maximising wtp*u - u^2 gives u = wtp/2, and discounting scales both totals alike."""
    economics = {"effect": "u", "costs": {"staff": "u^2/2", "drugs": "u^2/2"}, "discount": 1}
    curve = trade_off(scalar("u", u=(0, 1), economics=economics), points=9)
    levels, years = (curve.table["wtp"] / 2).clip(upper=1), 1 - np.exp(-1)
    assert len(levels) == 9
    assert np.hypot(np.diff(levels), np.diff(levels**2)).max() < 0.3
    np.testing.assert_allclose(curve.table["effect"], years * levels, atol=1e-4)
    np.testing.assert_allclose(curve.table["cost"], years * levels**2, atol=1e-4)
    assert [best.controls["u"].mean() for best in curve.solutions] == pytest.approx(
        levels, abs=1e-4
    )
    panel = Figure().subplots()
    assert curve.plot(panel) is panel.figure
    np.testing.assert_array_equal(panel.lines[0].get_ydata(), curve.table["cost"])


def test_the_trade_off_passes_through_the_problems_own_optimum():
    with ThreadPoolExecutor(2) as pool:
        table = trade_off(TRESNA, **RATES, wtp=[100, 1], executor=pool).table
    assert list(table["wtp"]) == [1, 100]
    assert table["effect"][0] - table["cost"][0] == pytest.approx(IDLE - BEST, abs=2e-6 * BEST)
    assert table["effect"][1] - table["cost"][1] == pytest.approx(IDLE - FULL, rel=0.1)


def test_every_subset_is_optimised_and_ranked():
    with ThreadPoolExecutor(2) as pool:
        comparison = compare_controls(TRESNA, **RATES, wtp=1, executor=pool)
    table = comparison.table.set_index("strategy")
    assert list(table.index) == ["none", "v", "u", "u + v"]
    assert list(table["status"]) == ["frontier", "extendedly dominated", "frontier", "frontier"]
    assert list(table["optimal"]) == [False, False, False, True]
    # A control without effect is one left at rest.
    alone = [hcvopt.solve(TRESNA.with_values(**{p: 0}), "collocation") for p in ("zeta", "eta")]
    expected = np.array([IDLE, *(best.objective for best in alone), BEST])
    np.testing.assert_allclose(table["objective"], expected, rtol=2e-6)
    np.testing.assert_allclose(table["net_benefit"], IDLE - expected, atol=2e-6 * BEST)
    assert not comparison.solutions["u"].controls["v"].any()
    assert "u + v" in [text.get_text() for text in comparison.plot().axes[0].texts]


def test_subsets_take_the_problems_economics():
    table = compare_controls(hcvopt.load("abdullahi"), wtp=12800).table
    assert len(table) == 8
    best = table[table["optimal"]].iloc[0]
    assert best["strategy"] == "enlighten + screen + treat"
    idle = 12800 * 1.584979336e9 - 9.179150014e4
    assert best["net_benefit"] + idle == pytest.approx(2.287482929e13, rel=2e-6)


def test_a_subset_that_cannot_meet_the_constraints():
    comparison = compare_controls(case("capped-prevalence"), "u", "-I", wtp=1, tol=1e-4)
    assert list(comparison.table["status"]) == ["frontier", "infeasible"]
    assert list(comparison.solutions) == ["u"]
    assert comparison.plot().axes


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
        (lambda: trade_off(TRESNA), r"cost: the problem has none under \[economics\]"),
        (lambda: trade_off(TRESNA, "u", "-J"), "effect, column 2: 'J' is not defined"),
        (lambda: trade_off(TRESNA, **RATES, wtp=-1), "negative"),
        (lambda: trade_off(TRESNA, **RATES, points=1), "from 2 up"),
        (lambda: compare_controls(case("brachistochrone"), "1", "1"), "one horizon"),
        (lambda: compare_controls(TRESNA, **RATES, executor=4), "Executor"),
        (lambda: robust_policy(TRESNA, {"horizon": [50, 60]}), "one horizon"),
        (lambda: robust_policy(TRESNA, {"C": []}), "some scenarios"),
        (lambda: robust_policy(TRESNA, {"C": [1, 2]}, weights=[1, -1]), "none negative"),
        (lambda: robust_policy(case("capped-prevalence"), {"beta": [1]}), "path constraints"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ProblemError, match=message):
        call()
