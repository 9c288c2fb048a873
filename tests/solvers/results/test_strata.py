"""Stratified names going in, and results by index coming out."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import hcvopt
from hcvopt import ProblemError

# Each cell grows by its risk's control and its age's birth rate.
STATEMENT = """
horizon = 2
indices = { risk = ["low", "high"], age = ["young", "middle", "old"] }
states = { "S[risk, age]" = [[1, 2, 3], [10, 20, 30]], time = 0 }
parameters = { "β[age]" = 0 }
controls = { "u[risk]" = [0, 5] }
dynamics = { S = "u + β", time = "1" }
objective = { running = "sum((u - 1)^2)", terminal = "sum(S)/3" }
"""


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    (path := tmp_path_factory.mktemp("strata") / "cells.toml").write_text(STATEMENT, "utf-8")
    return path


@pytest.fixture(scope="module")
def problem(file):
    return hcvopt.load(file)


@pytest.fixture(scope="module")
def course(problem):
    return hcvopt.simulate(problem, {"u[high]": 2, "u": lambda t: t})


def test_sample_and_totals_have_a_column_for_each_cell(course):
    high = {"S[high,young]": 14, "S[high,middle]": 24, "S[high,old]": 34}
    assert course.sample("S[high]", [2]).loc[2].to_dict() == pytest.approx(high)
    assert course.sample("S").columns.tolist() == list(course.problem.states)[:6]
    assert course.sample("S[old, low]", [2])[2] == pytest.approx(5)
    totals = course.totals("sum(S, age)", every=1)
    assert totals.columns.tolist() == ["sum(S, age)[low]", "sum(S, age)[high]"]
    assert totals.to_numpy() == pytest.approx(np.array([[6.5, 63], [9.5, 69]]))


def test_the_long_table(course):
    table = course.tidy(times=[0, 2])
    assert table.columns.tolist() == ["time", "name", "risk", "age", "value"]
    finals = table.query("time == 2").groupby(["name", "risk"], observed=True)["value"].sum()
    expected = {("S", "low"): 12, ("S", "high"): 72, ("u", "low"): 2, ("u", "high"): 2}
    assert finals.to_dict() == pytest.approx(expected)
    assert table.query("name == 'u'")["age"].isna().all()
    assert len(course.tidy("sum(S, risk)")) == 3 * len(course.states)


def lines(figure):
    return {
        panel.get_ylabel(): {line.get_label(): line.get_ydata()[-1] for line in panel.lines}
        for panel in figure.axes
    }


def test_plots_sum_over_strata_or_split_by_one_index(course):
    assert lines(course.plot(baseline=False))["S"] == pytest.approx({"S": 84})
    split = lines(course.plot(baseline=False, by="age"))
    assert split["S"] == pytest.approx({"young": 17, "middle": 28, "old": 39})
    assert list(split["u"]) == ["low", "high"]
    with pytest.raises(ProblemError, match="Did you mean 'age'"):
        course.plot(by="ages")


def test_many_labels_share_a_few_lines(problem):
    ages = problem.replace(
        indices={"risk": ["low", "high"], "age": list(range(21))},
        states={"S[risk, age]": 1, "time": 0},
        controls={"u[risk, age]": [1, 5]},
    )
    drawn = lines(hcvopt.simulate(ages).plot(baseline=False, by="age"))
    assert drawn["S"] == pytest.approx({f"{a} to {a + 2}": 18 for a in range(0, 21, 3)})
    assert list(drawn["u"].values()) == [1] * 7


@pytest.mark.parametrize("u", [[1, 3], {"high": 3, "low": 1}, pd.Series({"high": 3, "low": 1})])
def test_controls_by_label(problem, u):
    assert hcvopt.simulate(problem, {"u": u}).controls.iloc[0].tolist() == [1, 3]


def test_scenarios_name_cells_or_whole_arrays(problem):
    table = {"S[old, high]": [7], "S": [0], "β[young]": [1], "u": [1], "u[low]": [0]}
    row = hcvopt.simulate_batch(problem, table).iloc[0]
    assert row[list(problem.states)[:6]].tolist() == pytest.approx([2, 0, 0, 4, 2, 9])
    with pytest.raises(ProblemError, match=r"'hihg' is not an index or a label.*'high'"):
        hcvopt.solve_batch(problem, {"S[hihg]": [1]})
    with pytest.raises(ProblemError, match="one of the controls"):
        hcvopt.solve_batch(problem, {"u": [1]})


def test_the_commands(run, file):
    sets = ["--set", "S=0", "--set", "S[old, high]=3", "--set", "beta[young]=1.5"]
    printed = run("solve --by risk --out out", file, *sets).out
    assert "S[high] " in printed and "young" not in printed
    tidy = pd.read_csv("out/tidy.csv").query("name == 'S' and time == 2")
    assert tidy["value"].sum() == pytest.approx(15, rel=1e-5)
    record = json.loads(run("simulate --json --control u=1 --times 2", file).out)
    assert record["states"][0]["time (index)"] == 2
    assert record["states"][0]["S[low,old]"] == pytest.approx(5, rel=1e-14)  # Steps round.

    Path("rows.csv").write_text('s,"S[old, high]",Beta[young]\n0,3,1.5')
    run("batch --out rows", file, "rows.csv")
    assert pd.read_csv("rows/results.csv")["objective"][0] == pytest.approx(6)


def test_show_gives_an_array_one_row(run, file):
    printed = run("show", file).out
    assert "S[risk, age]" in printed and "1, 2, 3, 10, 20, 30" in printed
    assert "S[low,young]" not in printed
