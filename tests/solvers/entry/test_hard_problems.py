"""Prices, periods, dated changes, stiffness and local optima, against closed forms."""

from math import sqrt, tanh

import numpy as np
import pytest

import hcvopt
from bench.policy_models import policy_model
from tests.models import REGULATOR, STIFF, case, scalar

both_methods = pytest.mark.parametrize("method", ["sweep", "collocation"])


@both_methods
@pytest.mark.parametrize("sense", [1, -1])
@pytest.mark.parametrize(
    ("constraints", "optimum", "price"),
    [
        ({"terminal": ["x == 3"]}, 4, 4),
        ({"terminal": ["x >= 3"]}, 4, 4),
        ({"terminal": ["x <= 3"]}, 0, 0),
        ({"integral": ["u <= -1"]}, 1, -2),
        ({"integral": ["u == 2"]}, 4, 4),
    ],
)
def test_shadow_prices(constraints, optimum, price, sense, method):
    objective = {"running": f"{sense}*(1 + u^2)", "sense": ["", "minimize", "maximize"][sense]}
    best = hcvopt.solve(scalar("u", objective=objective, constraints=constraints), method)
    assert best.objective == pytest.approx(sense * (1 + optimum), rel=1e-6)
    assert best.shadow_prices.tolist() == pytest.approx([sense * price], 1e-4, 1e-5)


@pytest.mark.parametrize("relation", ["u >= 2", "u == 2"])
def test_a_mixed_path_constraint_has_a_price(relation):
    best = hcvopt.solve(scalar("u", "u^2", constraints={"path": [relation]}))
    assert (best.objective, *best.shadow_prices) == pytest.approx((4, 4), rel=1e-5)


def test_a_cap_holds_between_mesh_points():
    best = hcvopt.solve(case("capped-prevalence"))
    replayed = hcvopt.simulate(best.problem, best, times=np.linspace(0, 100, 20_001))
    assert replayed.states["I"].max() == pytest.approx(0.1, rel=1e-5)


@both_methods
def test_one_level_throughout(method):
    best = hcvopt.solve(REGULATOR, method, periods=1)
    assert best.controls["u"].to_numpy() == pytest.approx(-3 / 8, rel=1e-4)
    assert best.objective == pytest.approx(13 / 16, rel=1e-6)
    assert best.loss == pytest.approx(13 / 16 / tanh(1) - 1, rel=1e-4)


@pytest.mark.parametrize(
    ("problem", "periods"),
    [
        (hcvopt.load("shah"), [0, 1, 2.5, 7]),
        (hcvopt.load("abdullahi"), 5),
        (case("lockdown-budget"), 10),
    ],
)
def test_the_methods_agree_over_periods(problem, periods):
    verdict = hcvopt.crosscheck(problem, periods=periods)
    assert verdict.agree, verdict.reason
    for best in verdict.sweep, verdict.collocation:
        assert best.loss > 0 and best.controls.nunique().max() <= np.size(periods) * np.max(periods)
        assert hcvopt.simulate(problem, best).objective == pytest.approx(best.objective, rel=1e-6)


@both_methods
def test_a_concave_parabola_is_not_left_at_its_worse_bound(method):
    # Both bounds are local minima at all times. The upper is the better until t = 1/2.
    problem = scalar("u", "(0.2 + 1.6*t)*u - u^2", u=(0, 1))
    assert hcvopt.solve(problem, method).objective == pytest.approx(-0.2, rel=1e-6)


@both_methods
def test_a_concave_cost_over_one_period_finds_the_better_bound(method):
    # Each control is locally best at both of its bounds, and every constant start is wrong.
    problem = scalar("u", "(0.9 + 0.2*step(t - 0.5))*sqrt(u) - u", x=0, u=(0, 1))
    assert hcvopt.solve(problem, method, periods=2).objective == pytest.approx(-0.05, rel=1e-6)


@both_methods
@pytest.mark.parametrize(
    ("price", "sections", "mean"),
    [
        ("1 + 3*step(t - 0.37)", {}, 0.37 + 0.63 / 4),
        (
            "c",
            {"inputs": {"c": {"times": [0, 0.37], "values": [1, 4], "interpolation": "step"}}},
            0.37 + 0.63 / 4,
        ),
        ("1/c", {"inputs": {"c": {"times": [0, 0.37], "values": [1, 3]}}}, 0.37 * 2 + 0.63 * 3),
    ],
)
def test_prices_that_change_in_time(price, sections, mean, method):
    """The best control is 1/price, and the optimum is minus its mean."""
    best = hcvopt.solve(scalar("u", f"({price})*u^2 - 2*u", **sections), method)
    assert best.objective == pytest.approx(-mean, rel=1e-6)
    assert best.sample(f"({price})*u").to_numpy() == pytest.approx(1, rel=1e-4)


@both_methods
def test_the_gradient_sees_a_date_move(method):
    problem = scalar("u", "(1 + 3*step(t - date))*u^2 - 2*u", parameters={"date": 0.37})
    assert hcvopt.solve(problem, method).gradient["date"] == pytest.approx(-0.75, rel=1e-5)


def test_a_free_horizon_across_a_dated_change():
    problem = scalar(
        "u", "1 + 3*step(t - 1) + u^2", x=0, horizon=[0.1, 9], constraints={"terminal": ["x == 4"]}
    )
    best = hcvopt.solve(problem)
    assert (best.horizon, best.objective) == pytest.approx((2, 13), rel=1e-4)


def test_a_stiff_model_is_solved_by_the_sweep():
    best = hcvopt.solve(STIFF)
    assert best.method == "sweep"
    assert best.objective == pytest.approx(5, rel=1e-6)


def test_boundary_layers_need_few_cells():
    best = hcvopt.solve(REGULATOR.with_values(a=-1, horizon=1e6), "collocation")
    assert best.objective == pytest.approx(sqrt(2) - 1, rel=1e-6)
    assert len(best._detail.path.edges) < 300


@both_methods
def test_multistart_reports_distinct_optima(method):
    tilted = scalar("u", "(x^2 - 1)^2 + 0.1*x + u^2", x=0, u=(-2, 2), horizon=5)
    optima = hcvopt.multistart(tilted, 6, seed=1, method=method)
    assert [round(best.states["x"].iloc[-1]) for best in optima] == [-1, 1]
    again = hcvopt.multistart(tilted, 6, seed=1, method=method)
    assert [best.objective for best in again] == [best.objective for best in optima]
    assert len(hcvopt.multistart(REGULATOR, method=method)) == 1


@both_methods
def test_a_warm_start_saves_iterations(method):
    problem = hcvopt.load("moneim")
    nearby, earlier = problem.with_values(w_treat=2.02e5), hcvopt.solve(problem, method)
    cold, warm = (hcvopt.solve(nearby, method, start=start) for start in (None, earlier))
    assert warm.objective == pytest.approx(cold.objective, rel=2e-6)
    assert warm.iterations < cold.iterations


def test_ipopt_is_silent_unless_asked(capfd):
    hcvopt.solve(REGULATOR, "collocation")
    assert capfd.readouterr() == ("", "")
    hcvopt.solve(REGULATOR, "collocation", verbose=True)
    assert "Optimal Solution Found" in capfd.readouterr().out


@both_methods
def test_a_cost_with_no_derivative_at_its_bound(method):
    problem = scalar("u", "(0.9 + 0.2*step(t - 0.5))*sqrt(u) - u", x=0, u=(0, 1))
    assert hcvopt.solve(problem, method).objective == pytest.approx(-0.05, rel=1e-6)


@both_methods
def test_a_lower_minimum_that_needs_two_controls_to_move(method):
    """Either control would do, but not both. The cheaper one changes at t = 0.6."""
    problem = hcvopt.Problem(
        horizon=1,
        states={"x": 0},
        controls={"a": [0, 1], "b": [0, 1]},
        dynamics={"x": "(1 - a)*(1 - b)"},
        objective={"running": "0.6*a^2 + (0.55 + 0.15*step(t - 0.6))*b^2", "terminal": "2*x"},
    )
    assert hcvopt.solve(problem, method).objective == pytest.approx(0.57, rel=1e-6)


def test_a_cap_that_the_control_reaches_only_through_another_state():
    """Accelerate, brake onto the wall at t = 2, and stay there against a push."""
    problem = hcvopt.Problem(
        horizon=4,
        states={"x": 0, "v": 0},
        controls={"u": [-1, 1]},
        dynamics={"x": "v", "v": "u + 0.1*sin(t)*step(t - 2)"},
        objective={"running": "1 - x"},
        constraints={"path": ["x <= 1"]},
    )
    best = hcvopt.solve(problem)
    assert best.objective == pytest.approx(1, rel=1e-6)
    assert best.sample("u + 0.1*sin(t)", [2.5, 3, 3.5]).tolist() == pytest.approx([0] * 3, abs=0.02)


def test_a_switch_in_the_last_moment_is_found():
    problem = scalar("u", "(t - 0.998)*(1 - u)", u=(0, 1))
    assert hcvopt.solve(problem, "collocation").objective == pytest.approx(
        -(0.998**2) / 2, rel=1e-6
    )


@both_methods
def test_an_optimum_of_exactly_zero(method):
    problem = scalar("u", x=0, u=(0, 1), objective={"running": "2.4*u", "terminal": "-x"})
    assert hcvopt.solve(problem, method).objective == pytest.approx(0, abs=1e-12)


def test_a_minute_budget():
    limited = hcvopt.load("tresna").replace(constraints={"integral": ["u + v <= 1e-4"]})
    verdict = hcvopt.crosscheck(limited)
    assert verdict.agree, verdict.reason


@both_methods
@pytest.mark.parametrize("power", [1.1, 1.5])
@pytest.mark.parametrize("best", [1e-3, 1e-4, 1e-5])
def test_an_optimum_just_off_a_bound_of_infinite_curvature(best, power, method):
    problem = scalar("u", "c + u^k - k*b^(k - 1)*u", u=(0, 1), parameters={"c": 1, "k": 1, "b": 1})
    gain = (power - 1) * best**power
    found = hcvopt.solve(problem.with_values(c=1e4 * gain, k=power, b=best), method)
    assert found.objective == pytest.approx(9999 * gain, rel=2e-6)


def test_a_budget_that_the_cheapest_constant_policy_breaks():
    problem = hcvopt.Problem(
        horizon=150,
        states={"S": 0.9999, "I": 1e-4},
        controls={"u": [0, 0.8]},
        dynamics={"S": "-0.4*(1 - u)*S*I", "I": "0.4*(1 - u)*S*I - 0.15*I"},
        objective={"terminal": "S", "sense": "maximize"},
        constraints={"integral": ["u^2 <= 5"]},
    )
    verdict = hcvopt.crosscheck(problem)
    assert verdict.agree, verdict.reason


@pytest.mark.parametrize("running", ["u^2", "5e6*u^2", "x^2 + u^2"])
def test_a_constraint_with_room_to_spare_has_no_price(running):
    verdict = hcvopt.crosscheck(
        scalar("(1 - u)*x", running, u=(0, 1), constraints={"path": ["x <= 9"]})
    )
    assert verdict.agree, verdict.reason
    assert verdict.collocation.shadow_prices.tolist() == [0]


@pytest.mark.parametrize("method", ["sweep", "collocation"])
def test_suppression_is_found_where_only_a_firm_constant_policy_hints_at_it(method):
    """Of no distancing, half and all, none is cheapest, and leads to mitigation at 1298.3."""
    school = hcvopt.Problem(
        horizon=14,
        states={"S": 762, "I": 1},
        controls={"u": (0, 0.6)},
        definitions={"cases": "(1 - u)*1.7256083*S*I/763"},
        dynamics={"S": "-cases", "I": "cases - 0.53653378*I"},
        objective={"running": "I + 300*u^2"},
    )
    assert hcvopt.solve(school, method).objective == pytest.approx(1164.044, rel=2e-6)


@pytest.mark.parametrize(
    ("b", "c", "budget", "horizon"), [(1.46, 0.888, 0.461, 44.1), (1.6, 0.75, 0.98, 48)]
)
def test_no_optimum_is_worse_than_doing_nothing_within_the_budget(b, c, budget, horizon):
    """From the cheapest constant policy, which overspends, a descent ends at 57.06 and 43.62."""
    problem = hcvopt.Problem(
        horizon=horizon,
        periods=5,
        states={"I": 0.2},
        parameters={"b": b, "c": c, "budget": budget},
        controls={"u": (0, 2.39)},
        dynamics={"I": "b*I*(1 - I) - (0.3 + u)*I"},
        objective={"running": "I + c*u^2"},
        constraints={"integral": ["u*I <= budget"]},
    )
    best = hcvopt.solve(problem).objective
    assert best < hcvopt.simulate(problem).objective
    assert best == pytest.approx(hcvopt.solve(problem, "collocation").objective, rel=2e-6)
    assert hcvopt.solve_batch(problem, {"b": [b]})["objective"][0] == pytest.approx(best)


def test_a_kink_that_is_ridden_briefly_is_not_left_to_the_fixed_meshes():
    assert hcvopt.crosscheck(policy_model(399)[0]).agree
