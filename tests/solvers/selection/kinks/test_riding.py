"""Optima that ride an abs, min or max, against closed forms."""

from math import sqrt

import numpy as np
import pytest

import hcvopt
from bench.policy_models import policy_model
from hcvopt import SolveError
from hcvopt.solvers.selection.kinks.reach import within_reach
from hcvopt.solvers.selection.kinks.template import kinks_of
from hcvopt.solvers.simulation.lowering import core_of
from hcvopt.solvers.sweep.mesh_sequence import MAX_PASSES, MeshSequence
from hcvopt.solvers.trajectories.options import Options
from hcvopt_kernels.layout import PASSES, STATUS, Status
from tests.models import METHODS, case, scalar

both = pytest.mark.parametrize("method", METHODS)
# x falls to c along a parabola and stays. The optimum is 2/3 sqrt(2 w) (1 - c)^1.5.
SETTLING = scalar("u", "w*abs(x - c) + u^2/2", horizon=3, parameters={"w": 1, "c": 0})


def replayed(solution):
    return hcvopt.simulate(solution.problem, solution, tol=1e-10).objective


@both
def test_a_state_rides_its_kink(method):
    best = hcvopt.solve(SETTLING, method)
    assert best.objective == pytest.approx(2 * sqrt(2) / 3, rel=1e-6)
    assert best.gradient.to_dict() == pytest.approx(
        {"x": sqrt(2), "w": sqrt(2) / 3, "c": -sqrt(2)}, rel=1e-3
    )
    assert best.controls.columns.tolist() == ["u"] and best.shadow_prices.empty


@both
def test_a_slack_is_not_held_over_periods(method):
    """The rates -7/6, -2/3 and -1/6 bring x to its kink just as a period ends."""
    best = hcvopt.solve(SETTLING, method, periods=6)
    assert best.objective == pytest.approx(23 / 24, rel=1e-6)
    assert replayed(best) == pytest.approx(best.objective, rel=1e-6)


@both
def test_nested_kinks_in_a_budget(method):
    """Only what exceeds 1/2 is charged, so u stays there from t = 1/2 to 3/2."""
    budget = {"integral": ["max(abs(u) - 0.5, 0) <= 0.5"]}
    problem = scalar("u", "(u - t)^2/2", u=(-9, 9), horizon=2.5, constraints=budget)
    best = hcvopt.solve(problem, method)
    assert best.objective == pytest.approx(2 / 3, rel=1e-6)
    assert best.shadow_prices.tolist() == pytest.approx([-1], rel=1e-3)
    assert best.sample("u", [0.25, 1, 2]).tolist() == pytest.approx([0.25, 0.5, 1], abs=1e-3)


@both
def test_kinks_at_points(method):
    """One of a decision in a formula, one at a date and one at the horizon. All are ridden."""
    problem = scalar(
        "u + d",
        x=0,
        horizon=2,
        decisions={"d": (0, 3)},
        parameters={"free": 1, "goal": 6, "fee": "20*max(d - free, 0)"},
        objective={"sense": "maximize", "running": "-u^2/2", "terminal": "9*min(x, goal) - fee"},
        constraints={"at": {1: ["x + 3*abs(x - 2) <= 2.5"]}},
    )
    best = hcvopt.solve(problem, method)
    # x passes through 2.125 at the date.
    assert best.objective == pytest.approx(54 - (1.125**2 + 2.875**2) / 2, rel=1e-6)
    assert best.decisions.to_dict() == pytest.approx({"d": 1}, abs=1e-5)
    assert best.gradient[["free", "goal"]].tolist() == pytest.approx([4, 9 - 2.875], rel=1e-3)
    assert best.shadow_prices.tolist() == pytest.approx([1.75 / 4], rel=1e-3)


@both
def test_a_capacity_settles_on_a_plateau_of_demand(method):
    served = "min(1 + step(t - 1) + step(t - 2), d)"
    problem = scalar("u", f"u^2 + d/2 - {served}", horizon=3, decisions={"d": (0, 5)})
    best = hcvopt.solve(problem, method)
    assert (best.objective, best.decisions["d"]) == pytest.approx((-2, 2), rel=1e-6)


@pytest.mark.parametrize(
    ("penalty", "path"), [("9*max(u - c, 0)", []), ("0", ["u <= c"])], ids=["kink", "constraint"]
)
def test_a_junction_within_a_cell_is_not_overlooked(penalty, path):
    sections = {"parameters": {"c": 1}, "constraints": {"path": path}}
    problem = scalar("u", f"(u - t)^2/2 + {penalty}", u=(-9, 9), horizon=2, **sections)
    for c in np.linspace(0.5, 1.5, 11):
        best = hcvopt.solve(problem.with_values(c=c))
        assert best.objective == pytest.approx((2 - c) ** 3 / 6, rel=1e-6)


def test_a_steep_penalty_replays():
    """An error of 1e-8 in the sick beyond the beds would cost more than `tol`."""
    best = hcvopt.solve(case("policies/overflow"))
    assert replayed(best) == pytest.approx(best.objective, rel=1e-6)


def test_a_steep_penalty_takes_a_tight_tolerance():
    best = hcvopt.solve(policy_model(6)[0], "sweep", 1e-9)
    assert hcvopt.simulate(best.problem, best, tol=1e-13).objective == pytest.approx(
        best.objective, rel=1e-9
    )


@pytest.mark.parametrize("name", ["rationed-2", "overflow"])
def test_the_fixed_meshes_soon_give_up_on_a_kink_that_is_ridden(name):
    core = core_of(case(f"policies/{name}"))
    sweeper = MeshSequence(core, Options()).plain
    sweeper.run(core.values, result := np.empty(sweeper.columns))
    assert result[STATUS] == Status.NOT_CONVERGED and result[PASSES] < MAX_PASSES


def test_a_control_jumps_across_a_kink_at_the_right_time():
    problem = scalar("u", "(u - t + c)^2/2 - abs(u)", x=9, horizon=2, parameters={"c": 1})
    for c in 1.01, 0.9, 1.2:
        best = hcvopt.solve(problem.with_values(c=c), "sweep")
        assert best.objective == pytest.approx(-1 - (c**2 + (2 - c) ** 2) / 2, rel=1e-6)
        assert replayed(best) == pytest.approx(best.objective, rel=1e-6)


def test_the_gradient_holds_under_a_steady_start():
    problem = scalar(
        "d - x + u",
        "5*abs(x - c) + u^2/2 + d^2/2",
        horizon=3,
        decisions={"d": (0, 2)},
        parameters={"c": 1},
        steady_start=True,
    )
    below, above = (hcvopt.solve(problem.with_values(c=c)).objective for c in (0.98, 1.02))
    assert hcvopt.solve(problem).gradient["c"] == pytest.approx((above - below) / 0.04, rel=1e-3)


def test_coasting_is_no_singular_arc():
    arcs = hcvopt.solve(case("kinks/minimum-fuel")).arcs
    assert arcs["kind"].tolist() == ["lower", "interior", "upper"]
    burn = (3 - sqrt(5)) / 2
    assert arcs["start"].tolist() == pytest.approx([0, burn, 3 - burn], abs=0.01)


def test_a_target_beyond_a_ration_is_infeasible():
    problem = scalar("min(u, 1)", "u^2", x=0, u=(0, 3), constraints={"terminal": ["x >= 2"]})
    with pytest.raises(SolveError, match="missed by at least 50%") as failure:
        hcvopt.solve(problem, "sweep")
    assert failure.value.last_iterate.controls.columns.tolist() == ["u"]


def test_a_limit_holds_while_the_formulas_are_tried_as_written():
    with pytest.raises(SolveError, match="limit of 40 iterations") as failure:
        hcvopt.solve(SETTLING, "sweep", max_iterations=40)
    assert failure.value.status == "iteration limit"
    assert np.isfinite(failure.value.last_iterate.states["x"]).all()


@pytest.mark.parametrize(
    ("rate", "kinks", "reached"),
    [
        ("-u*min(t, 0.5)", 0, 0),
        ("-u*max(x, 0)", 1, 0),
        ("-min(u, 50)", 1, 0),
        ("9*u*x - max(x - 2, 0)", 1, 1),
        ("-min(u, x) - 0.1*min(u, x)", 1, 1),
    ],
)
def test_only_kinks_in_the_way_are_suspected(rate, kinks, reached):
    core = core_of(scalar(rate, "x + u^2", u=(0, 2)))
    assert len(kinks_of(core)) == kinks
    assert (len(within_reach(core)) if kinks else 0) == reached


@pytest.mark.parametrize(
    ("budget", "beta", "optimum"),
    [(3e6, 0.25, 51742.94), (2e6, 0.25, 62542.30), (3e6, 0.26, 54190.08)],
)
def test_a_kink_that_a_yearly_budget_feels(budget, beta, optimum):
    """In the last, a rounded corner hides spending at a year's end, at no cost to the objective."""
    problem = case("kinks/clinics").with_values(budget=budget, beta=beta)
    best = hcvopt.solve(problem, "sweep")
    assert best.objective == pytest.approx(optimum, rel=2e-6)
    assert hcvopt.simulate(problem, best).totals("spend").max() <= budget * (1 + 3e-6)
