"""Calendar time, periods, decisions and derived values, from the user's side."""

import json
import pickle
from math import exp
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import hcvopt
from hcvopt import Problem, ProblemError, Solution, SolveError
from tests.models import STIFF, STORED, scalar

# A level u is best in each year, and so is a size: u = the mean of t - 2025, and size = aim.
STATEMENT = """
start_time = 2025
horizon = 2028
periods = 3
states = { x = "2*size" }
parameters = { half = 1, aim = "2*half" }
decisions = { size = [1, 5] }
controls = { u = [0, 10] }
dynamics = { x = "u" }
objective = { running = "(u - (t - 2025))^2", terminal = "(size - aim)^2 + aim" }
"""
# It rests at supply/loss, and its optimum is that plus 1/2.
RESTING = scalar(
    "supply - loss*x",
    "x + (u - 1)^2 + 0.5",
    steady_start=True,
    parameters={"supply": 6, "days": 0.5, "loss": "1/days"},
)


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    (path := tmp_path_factory.mktemp("dates") / "plan.toml").write_text(STATEMENT)
    return path


@pytest.fixture(scope="module")
def plan(file):
    return hcvopt.load(file)


@pytest.fixture(scope="module")
def best(plan):
    return hcvopt.solve(plan)


def check_optimum(found):
    assert (found.objective, found.horizon) == pytest.approx((2.25, 2028))
    assert found.decisions.to_dict() == pytest.approx({"size": 2}, rel=1e-5)
    assert found.schedule["u"].to_dict() == pytest.approx({2025: 0.5, 2026: 1.5, 2027: 2.5}, 1e-5)
    assert found.states["x"][[2025, 2028]].tolist() == pytest.approx([4, 8.5], rel=1e-5)
    assert found.sample("x + size", [2026]).to_dict() == pytest.approx({2026: 6.5}, rel=1e-5)
    assert found.totals("x").tolist() == pytest.approx([4.25, 5.25, 7.25], rel=1e-5)


def test_a_solution_speaks_in_years(plan, best, tmp_path):
    best.save(tmp_path / "best.npz")
    stored = [Solution.load(path) for path in (tmp_path / "best.npz", STORED / "format-2.npz")]
    for found in best, hcvopt.solve(plan, "collocation"), pickle.loads(pickle.dumps(best)), *stored:
        check_optimum(found)
        assert found.gradient[["half", "aim"]].tolist() == pytest.approx([2, 1], rel=1e-4)
        assert found.arcs[["start", "end"]].to_numpy().tolist() == [[2025, 2028]]
    assert best.plot().axes[0].get_xlim() == (2025, 2028)


def test_every_form_of_a_policy_replays_it(plan, best):
    steps = {"times": [2025, 2026, 2027], "values": [0.5, 1.5, 2.5], "interpolation": "step"}
    forms = [{"u": u, "size": 2} for u in (steps, lambda t: t // 1 - 2024.5)]
    for controls in best, best.schedule.assign(size=2), *forms:
        check_optimum(hcvopt.simulate(plan, controls))
        batch = hcvopt.simulate_batch(plan, {"half": [1]}, controls, times=[2026, 2028])
        assert batch["x"][0].to_dict() == pytest.approx({2026: 4.5, 2028: 8.5}, rel=1e-5)
    later = plan.replace(start_time=2026, periods=2)
    assert hcvopt.simulate(later, best).schedule["u"].tolist() == pytest.approx([1.5, 2.5], 1e-5)


def test_a_simulation_rests_and_averages(plan):
    run = hcvopt.simulate(plan, {"u": lambda t: (t - 2025) ** 2})
    assert run.decisions["size"] == 1 and run.states["x"].iloc[0] == 2
    assert run.schedule["u"].tolist() == pytest.approx([1 / 3, 7 / 3, 19 / 3])


def test_times_come_back_as_they_were_given(tmp_path):
    problem = scalar("u", start_time=-0.7)
    hcvopt.simulate(problem, times=[-0.3, 0.1, 0.3]).save(tmp_path / "run.npz")
    assert Solution.load(tmp_path / "run.npz").states.index.tolist() == [-0.3, 0.1, 0.3]


def test_a_date_is_not_rounded_by_the_start():
    problem = scalar("step(t - 2025.005)*u", "(u - 1)^2", x=0, start_time=2025, horizon=2025.01)
    found = hcvopt.solve(problem.replace(objective={"running": "u^2", "terminal": "-2*x"}))
    assert found.objective == pytest.approx(-0.005, rel=1e-9) and found.iterations < 20


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda p: hcvopt.simulate(p, times=[1]), "1 lies outside the horizon, 2025 to 2028"),
        (lambda p: hcvopt.solve(p, mesh=[1, 2]), "outside the horizon, 2025 to 2028"),
        (lambda p: hcvopt.simulate(p, {"u": pd.Series([1, 2], [0, 3])}), "before time starts"),
        (lambda p: hcvopt.simulate(p, {"size": 9}), r"9 is outside \[1, 5\]"),
        (lambda p: hcvopt.simulate(p, {"size": lambda t: 2}), "a decision is one number"),
        (lambda p: hcvopt.simulate_batch(p, {"horizon": [3]}), "a time after 2025"),
        (lambda p: hcvopt.solve_batch(p, {"size": [3]}), "one of the decisions"),
        (lambda p: hcvopt.simulate(p).totals("x", every=0), "every: expected a number above 0"),
    ],
)
def test_mistakes_are_named(plan, call, message):
    with pytest.raises(ProblemError, match=message):
        call(plan)


def test_a_breakdown_has_its_date():
    with pytest.raises(SolveError, match=r"blows up at t = 2026\b"):
        hcvopt.simulate(scalar("x^2 + u", start_time=2025, horizon=2030))


def test_totals_miss_no_pulse_kink_or_transient(best):
    assert best.totals("u", every=2).to_dict() == pytest.approx({2025: 2, 2027: 2.5}, rel=1e-5)
    pulse = best.totals("step(1e-6 - abs(t - 2026.3))")
    assert pulse.tolist() == pytest.approx([0, 2e-6, 0], rel=1e-6)
    assert best.totals("max(x - 5, 0)")[2026] == pytest.approx(1 / 3, rel=1e-4)
    run = hcvopt.simulate(STIFF, {"u": 1})
    assert run.totals("k*(u - x)*step(1e-3 - t)").to_dict() == pytest.approx({0: 0.5}, rel=1e-4)


def test_each_row_derives_its_own_values(plan):
    solved = hcvopt.solve_batch(plan, {"half": [1, 2], "horizon": [2028, 2031]}, gradient=True)
    assert solved[["objective", "size", "d_half"]].to_numpy() == pytest.approx(
        np.array([[2.25, 2, 2], [6, 4, 2]]), rel=1e-4
    )
    assert hcvopt.solve_batch(plan, {"aim": [3]})["size"][0] == pytest.approx(3, rel=1e-5)
    assert hcvopt.simulate_batch(plan, {"size": [1, 3]})["x"].tolist() == [2, 6]


def test_each_row_settles_its_own_start():
    table = {"supply": [6, 2, 1], "days": [0.5, 4, 0]}
    solved = hcvopt.solve_batch(RESTING, table, gradient=True)
    assert solved["status"].tolist() == ["converged", "converged", "not finite"]
    assert solved[["objective", "d_supply", "d_days", "d_x"]][:2].to_numpy() == pytest.approx(
        np.array([[3.5, 0.5, 6, 0], [8.5, 4, 2, 0]]), rel=1e-4, abs=1e-9
    )
    assert hcvopt.solve(RESTING).gradient["days"] == pytest.approx(6, rel=1e-4)
    assert hcvopt.simulate_batch(RESTING, table)["x"].tolist() == pytest.approx(
        [3, 8, np.nan], nan_ok=True
    )


def test_each_row_has_its_own_bounds():
    problem = Problem(
        horizon=1,
        states={"x": 1},
        parameters={"least": 1},
        controls={"u": ["least", 9]},
        dynamics={"x": "-u*x"},
        objective={"running": "u^2"},
    )
    table = {"least": [2, 0.5, 2, 1]}
    assert hcvopt.solve_batch(problem, table)["objective"].tolist() == pytest.approx(
        [4, 0.25, 4, 1]
    )
    finals = hcvopt.simulate_batch(problem, table)["x"].tolist()
    assert finals == pytest.approx([exp(-least) for least in table["least"]], rel=1e-6)
    with pytest.raises(ProblemError, match=r"1.5 is outside \[2, 9\]"):
        hcvopt.simulate_batch(problem, table | {"u": [1.5] * 4})


def test_the_commands(run, file):
    printed = run("solve --out best", file).out
    assert "size" in printed.split("Decisions")[1] and "2027  2.5" in printed.split("Schedule")[1]
    record = json.loads(run("solve --json --set half=2 --set horizon=2031", file).out)
    assert (record["decisions"]["size"], record["horizon"]) == pytest.approx((4, 2031), 1e-5)
    assert [row["period_start"] for row in record["schedule"]] == [2025, 2027, 2029]
    line = "simulate --json --schedule best/schedule.csv --control size=2 --times 2026"
    record = json.loads(run(line, file).out)
    assert record["objective"] == pytest.approx(2.25)
    assert record["states"] == [pytest.approx({"time": 2026, "x": 4.5}, rel=1e-5)]
    Path("rows.csv").write_text("half\n1\n2")
    run("batch --out rows", file, "rows.csv")
    assert pd.read_csv("rows/results.csv")["size"].tolist() == pytest.approx([2, 4], rel=1e-5)
