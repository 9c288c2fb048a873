"""The report on a programme whose optimum, prices and chances are known in closed form.

Each year's effort u buys `gain*u` QALYs for `price*u` dollars. The objective's u^2 alone would
stop it at 4, so the budget binds wherever it allows less.
"""

import numpy as np
import pandas as pd
import pytest
from openpyxl import load_workbook
from pytest import approx

import hcvopt
from hcvopt import ProblemError
from hcvopt.cli import main
from hcvopt.documents.report import page as setter
from hcvopt.documents.report import study
from tests.documents.report.test_report import Page

PROGRAMME = hcvopt.Problem(
    name="=1+1",
    start_time=2025,
    horizon=2029,
    periods=4,
    time_unit="year",
    states={"reached": 0},
    parameters={"gain": 100, "price": 1e6, "budget": 3e6, "uptake": 1},
    controls={"u": [0, 5]},
    definitions={"spend": "price*u*(1 + step(t - 2027))"},
    dynamics={"reached": "uptake*u"},
    objective={"sense": "maximize", "running": "gain*u - 12.5*u^2"},
    constraints={"per_period": ["spend <= budget"], "at": {2027: ["reached >= 5"]}},
    economics={
        "effect": "gain*u",
        "costs": {"all": "spend"},
        "wtp": 15000,
        "effect_unit": "QALYs",
    },
    units={"spend": "$ per year", "objective": "QALYs"},
    meanings={"u": "=outreach", "spend": "spending"},
)
DRAWS = pd.DataFrame({"gain": np.linspace(40.3, 159.7, 200), "uptake": np.tile([0.8, 1, 1, 1], 50)})


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    folder = tmp_path_factory.mktemp("decision")
    assert hcvopt.report(PROGRAMME, folder / "a.html", workbook=folder / "a.xlsx", draws=DRAWS)
    return Page(folder / "a.html").text.replace("$ ", "$"), load_workbook(folder / "a.xlsx")


@pytest.fixture
def undrawn(monkeypatch):
    monkeypatch.setattr(setter, "_image", lambda picture: picture.about)


def table_under(sheet, header):
    rows = [list(row) for row in sheet.values]
    first = next(i for i, row in enumerate(rows) if row and row[0] == header)
    last = next(i for i in range(first, len(rows) + 1) if i == len(rows) or not any(rows[i]))
    return pd.DataFrame(rows[first + 1 : last], columns=rows[first]).set_index(header)


def test_the_first_screen_answers_the_question(written):
    first = written[0].partition("The plan by year")[0]
    for words in (
        "a second method agrees",
        "In 2025–2028, against no intervention, the plan gains 900 QALYs and costs $12 million",
        "$13,330 per QALY, within the willingness to pay of $15,000 per QALY",
        "falling from 3 to 1.5",
        "spending at most $3 million each year: binds throughout",
        # The slope 100 - 25u at u = 1.5, for an effort that costs $2 million.
        "would improve the objective by 0.31",
        "reached at least 5 by 2027: does not bind. The plan reaches 6.",
        "No constant policy meets every target",
    ):
        assert words in first
    assert not any(word in first.lower() for word in ("arc", "costate", "mesh", "e+0"))


def test_the_best_constant_policy_keeps_each_years_budget(written):
    """The dearer years hold it to 1.5, where an average budget would allow 2."""
    assert "487.5 0 effect gained (QALYs) 900 600 0" in written[0]


def test_the_workbook_has_the_plan_and_the_inputs_unrounded(written):
    book = written[1]
    plan = table_under(book["Plan"], "year")
    assert list(plan["=outreach"][:4]) == approx([3, 3, 1.5, 1.5], rel=1e-4)
    assert list(plan["spending ($)"][:4]) == approx([3e6] * 4, rel=1e-4)
    assert plan.loc[2027, "limit on reached"] == "≥ 5, met"
    assert ["price", 1e6] in [list(row[:2]) for row in book["Inputs"].values]
    assert book["Draws"].max_row == len(DRAWS) + 1
    assert not any(c.data_type == "f" for sheet in book for row in sheet.rows for c in row)


def test_chances_and_the_value_of_information_are_those_of_the_draws(written):
    text, book = written
    assert "reached at least 5 by 2027 75%" in text
    assert "spending at most $3 million each year 100%" in text
    assert (
        f"no intervention in {100 * np.mean(DRAWS['gain'] * 9 * 15000 > 12e6):.3g}% of 200" in text
    )
    benefits = np.outer(DRAWS["gain"] * 15000, [0, 6, 9]) - [0, 9e6, 12e6]
    exact = benefits.max(axis=1).mean() - benefits.mean(axis=0).max()
    worth = table_under(book["Uncertainty"], "parameter").iloc[:, 0]
    assert worth["gain"] == approx(exact, rel=0.02)
    assert worth["uptake"] < 0.02 * exact


def test_other_budgets_buy_health_in_proportion(written):
    frontier = table_under(written[1]["Budgets"], "budget")["effect gained (QALYs)"]
    budgets = frontier.index.to_numpy() / 1e6
    assert list(frontier) == approx(200 * (np.minimum(budgets, 5) + budgets / 2), rel=1e-4)


def test_a_fit_is_shown_from_python_and_from_its_folder(tmp_path, monkeypatch, undrawn):
    monkeypatch.chdir(tmp_path)
    decay = hcvopt.Problem(horizon=4, states={"x": 9}, parameters={"k": 1}, dynamics={"x": "-k*x"})
    data = pd.DataFrame({"time": [1, 2, 3, 4], "x": [5.5, 3.3, 2.0, 1.2]})
    found = hcvopt.fit(decay, data, estimate={"k": (0.1, 2)})
    assert hcvopt.report(found.problem, "a.html", fit=found)
    found.table.to_csv("estimates.csv")
    found.residuals.to_csv("residuals.csv", index=False)
    assert hcvopt.report(decay, "b.html", fit=tmp_path)
    own, other = Page(tmp_path / "a.html"), Page(tmp_path / "b.html")
    for page in own, other:
        assert page.number_after("high k") == approx(found.values["k"], rel=1e-3)
        assert "Cost-effectiveness" not in page.text and "Uncertainty" not in page.text
    assert "does not use the estimate of k" in other.text and "does not use" not in own.text


def test_the_command_takes_outcomes_and_draws(tmp_path, undrawn):
    path = tmp_path / "page.html"
    flags = ["--outcome", "ever ill=I + R", "--vary", "alpha", "--samples", "40", "--no-crosscheck"]
    with pytest.raises(SystemExit, match=r"^0$"):
        main(["report", "tresna", "--out", str(path), *flags])
    for words in ("not checked by a second", "ever ill", "40 draws", "'ever ill=I + R'"):
        assert words in Page(path).text


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"outcomes": ["reachd"]}, "outcomes: .*reached"),
        ({"draws": {"gian": [1, 2]}}, "gain"),
        ({"draws": {"horizon": [2029, 2030]}}, "horizon cannot vary"),
        ({"workbook": "plan.csv"}, "must end in .xlsx"),
        ({"fit": 3}, "fit: expected"),
        ({"wtp": -1}, "cannot be negative"),
    ],
)
def test_bad_arguments_are_refused_before_any_work(tmp_path, options, message):
    with pytest.raises(ProblemError, match=message):
        hcvopt.report(PROGRAMME, tmp_path / "page.html", **options)
    assert not list(tmp_path.iterdir())


def test_plots_and_notebooks_show_the_limits():
    best = hcvopt.solve(PROGRAMME)
    reached, _, spending = best.plot().axes
    assert [[2027, 5]] in [line.get_xydata().tolist() for line in reached.lines]
    assert [set(np.round(line.get_ydata(), -3)) for line in spending.lines] == [{3e6}, {3e6}]
    (panel,) = best.plot(show="2*reached").axes
    assert [line.get_ydata()[-1] for line in panel.lines] == approx([18, 0], rel=1e-4)
    assert "falling from 3 to 1.5" in best._repr_html_() and "binds" in best._repr_html_()


def test_a_plan_that_a_constant_policy_beats_is_not_called_optimal(tmp_path, monkeypatch, undrawn):
    worse = hcvopt.solve(PROGRAMME.replace(controls={"u": [0, 1]}, constraints={}))
    worse.problem = problem = PROGRAMME.replace(constraints={}, economics={})
    monkeypatch.setattr(study, "solve", lambda *_, **__: worse)
    assert hcvopt.report(problem, tmp_path / "a.html", confirm=False) is False
    assert "NOT the best plan: 'best constant policy'" in Page(tmp_path / "a.html").text


def test_a_problem_with_a_decision_alone(tmp_path, undrawn):
    problem = hcvopt.Problem(
        horizon=1,
        states={"x": 1},
        decisions={"d": [0, 2]},
        dynamics={"x": "-d"},
        objective={"running": "x + d^2"},
    )
    assert hcvopt.report(problem, tmp_path / "a.html")
    assert "d: set to 0.25." in Page(tmp_path / "a.html").text


def test_the_plan_may_be_that_of_collocation(tmp_path, monkeypatch, undrawn):
    monkeypatch.setattr(study.results, "best_of", lambda check: check.collocation)
    assert hcvopt.report(PROGRAMME.replace(economics={}), tmp_path / "a.html")
    gain = Page(tmp_path / "a.html").number_after("it, the plan raises the objective by")
    assert gain == approx(131.25, abs=0.06)
