"""ICER tables and acceptability, on plain tables."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import hcvopt
from hcvopt import ProblemError

NAN = np.nan
LETTERS = {"frontier": "F", "dominated": "D", "extendedly dominated": "E"}
SIX = [(0, 0), (100, 1), (250, 2), (270, 3), (470, 4), (500, 4)]


def table(pairs):
    cost, effect = zip(*pairs, strict=True)
    return pd.DataFrame(
        {"strategy": list("abcdefghij")[: len(cost)], "cost": cost, "effect": effect}
    )


@pytest.mark.parametrize(
    ("pairs", "statuses", "icers"),
    [
        (SIX, "FEEFFD", [NAN, NAN, NAN, 90, 200, NAN]),
        ([(5, 1)], "F", [NAN]),
        ([(0, 0), (10, 1), (10, 1), (0, 0)], "FFFF", [NAN, 10, 10, NAN]),
        ([(0, 0), (0, 1), (10, 2), (20, 2)], "DFFD", [NAN, NAN, 10, NAN]),
        ([(0, 0), (0.1, 0.3), (0.2, 0.6), (0.3, 0.9)], "FFFF", [NAN, 1 / 3, 1 / 3, 1 / 3]),
        ([(1, 0.3), (2, 0.1 + 0.2)], "FD", [NAN, NAN]),
        ([(0, 0), (-50, 2), (-20, 5)], "DFF", [NAN, NAN, 10]),
        ([(0, 0), (10, 1), (30, 2), (60, 3), (61, 10)], "FEEEF", [NAN, NAN, NAN, NAN, 6.1]),
        ([(0, 1e11), (3, 1e11 + 1), (4, 1e11 + 2)], "FEF", [NAN, NAN, 2]),
    ],
)
def test_statuses_and_ratios(pairs, statuses, icers):
    result = hcvopt.icer(table(pairs))
    assert "".join(result["status"].map(LETTERS)) == statuses
    assert list(result["icer"]) == approx(icers, nan_ok=True)


def test_random_tables_against_the_definitions():
    def status(c, e, pairs):
        if any(k <= c and f >= e and (k, f) != (c, e) for k, f in pairs):
            return "dominated"
        for (c0, e0), (c1, e1) in combinations(sorted(pairs), 2):
            if e0 < e < e1 and (c - c0) * (e1 - e0) > (c1 - c0) * (e - e0):
                return "extendedly dominated"
        return "frontier"

    random = np.random.default_rng(0)
    for _ in range(100):
        effect = random.integers(0, 8, 8)
        pairs = list(zip(effect**2 // 3 + random.integers(-3, 4, 8), effect, strict=True))
        assert list(hcvopt.icer(table(pairs))["status"]) == [status(*p, pairs) for p in pairs]


def test_rows_keep_their_order_index_and_other_columns():
    given = table(SIX).assign(note="x").iloc[[4, 0, 5, 3, 1, 2]].set_axis([7] * 6)
    before = given.copy()
    result = hcvopt.icer(given)
    pd.testing.assert_frame_equal(given, before)
    pd.testing.assert_frame_equal(result[given.columns], given, check_dtype=False)
    assert list(result["comparator"].fillna("")) == ["d", "", "", "a", "", ""]


def test_files_indexes_and_other_spellings(tmp_path):
    (path := tmp_path / "a.csv").write_text("Strategy;Cost;Effect\n1;0;0\n2;$5,5;0,5\n")
    spelt = table([(0, 0), (11, 1)]).rename(columns=str.title)
    for given in (path, spelt, spelt.set_index("Strategy"), spelt.to_dict("records")):
        assert hcvopt.icer(given)["icer"].iloc[1] == 11


def test_net_benefit_and_the_gdp_rule():
    result = hcvopt.icer(table([(0, 0), (99, 1), (199, 2), (499, 3), (800, 4)]), wtp=150, gdp=100)
    assert list(result["net_benefit"]) == [0, 51, 101, -49, -200]
    assert list(result["optimal"]) == [False, False, True, False, False]
    verdicts = [verdict.removesuffix("cost-effective") for verdict in result["verdict"][1:]]
    assert verdicts == ["highly ", "", "", "not "]


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (table(SIX).assign(cost=[0, NAN, 1, 2, 3, 4]), "cost: that of strategy 'b' is nan"),
        (table(SIX).assign(effect=np.inf), "effect: that of strategy 'a' is inf"),
        (table(SIX).assign(cost="dear"), "'dear' is not a number"),
        (table(SIX).assign(strategy="a"), "'a' is listed twice"),
        (table(SIX).assign(strategy=None), "row 1 has no name"),
        (table(SIX).rename(columns={"effect": "effects"}), "Did you mean 'effects'"),
        (table(SIX)[:0], "empty"),
        (3, "expected a table"),
    ],
)
def test_refusals(given, message):
    with pytest.raises(ProblemError, match=message):
        hcvopt.icer(given)


def gamble(**more):
    columns = {"strategy": ["nothing"] + ["new"] * 4, "cost": [0] + [1000] * 4}
    return pd.DataFrame(columns | {"effect": [0, 0, 0, 0, 10]} | more)


def test_the_frontier_is_the_best_mean_and_not_the_most_frequent_winner():
    result = hcvopt.acceptability(gamble(), wtp=[1000, 0])
    assert result.frontier.loc[1000].to_list() == ["new", 0.25, 750]
    assert result.frontier.loc[0].to_list() == ["nothing", 1, 0]
    assert result.curves.loc[1000].to_dict() == {"nothing": 0.75, "new": 0.25}
    assert result.net_benefit.loc[1000, "new"] == 1500
    assert result.means["icer"].iloc[1] == 400


def test_draws_are_paired_by_their_labels_and_ties_are_shared():
    draws = {"strategy": list("aabb"), "draw": [1, 2, 2, 1], "cost": [1, 5, 5, 2], "effect": 0}
    assert hcvopt.acceptability(draws, 1).curves.loc[1].to_list() == [0.75, 0.25]


def test_a_missing_draw_is_refused():
    with pytest.raises(ProblemError, match="'nothing' has 0 rows for draw 2"):
        hcvopt.acceptability(gamble(strategy=["nothing"] * 2 + ["new"] * 3))


def test_plots_draw_on_the_axes_given():
    from matplotlib.figure import Figure

    figure = Figure()
    plane, curves, evpi = figure.subplots(1, 3)
    assert hcvopt.plot_plane(table(SIX), plane) is figure
    assert plane.lines[0].get_xydata().tolist() == [[0, 0], [3, 270], [4, 470]]
    assert hcvopt.acceptability(gamble(), [0, 1000]).plot([curves, evpi]) is figure
    assert list(evpi.lines[0].get_ydata()) == [0, 750]


def test_a_column_of_the_tables_own_is_kept():
    table = {"strategy": ["a", "b"], "cost": [0, 1], "effect": [0, 1], "status": ["now", "new"]}
    ranked = hcvopt.icer(table)
    assert ranked["status (given)"].tolist() == ["now", "new"]
    assert ranked["status"].tolist() == ["frontier"] * 2
    assert hcvopt.icer(ranked).equals(ranked)
