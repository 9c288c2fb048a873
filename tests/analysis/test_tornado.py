"""One-way sensitivity, economic outputs and default ranges, against closed forms."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import stats

import hcvopt
from hcvopt import ModelWarning, ProblemError
from hcvopt.analysis.ranges import ranges_around
from hcvopt.cli import main
from hcvopt.model.toml import as_toml

CLINIC = hcvopt.Problem(
    horizon=10,
    states={"failed": 0},
    parameters={"cure": 0.95, "price": 400, "shield": 0.9, "contacts": 0.9, "reach": 0.9},
    controls={"u": [0, 1]},
    dynamics={"failed": "(1 - cure)*u*contacts*(1 - shield*u)*reach"},
    objective={"running": "(u - 0.5)^2"},
    economics={
        "effect": "cure*u",
        "costs": {"drugs": "price*u"},
        "cost_discount": 0.05,
        "effect_discount": 0.015,
        "wtp": 1000,
        "cost_unit": "€",
        "effect_unit": "QALYs",
    },
    units={"reach": "fraction"},
    strategies={"all": {"u": 1}, "none": {}},
)
COSTS, EFFECTS = (-np.expm1(-10 * rate) / rate for rate in (0.05, 0.015))


def test_costs_and_effects_have_their_own_rates_and_the_optimum_is_a_strategy():
    table = hcvopt.icer(hcvopt.evaluate_strategies(CLINIC, ["none", "optimal", "all"]))
    assert list(table["cost"]) == approx(400 * COSTS * np.array([0, 0.5, 1]), rel=1e-5)
    assert list(table["effect"]) == approx(0.95 * EFFECTS * np.array([0, 0.5, 1]), rel=1e-5)
    ranked = hcvopt.icer({"strategy": list("abc"), "cost": [5, 25, 85], "effect": [1, 3, 4]})
    assert ranked[["incremental_cost", "incremental_effect"]][1:].to_numpy().tolist() == [
        [20, 2],
        [60, 1],
    ]


def test_default_ranges_keep_a_share_below_one():
    ranges = ranges_around(CLINIC, 0.25, CLINIC.parameters)
    highest = {"cure": 1, "price": 500, "shield": 1, "contacts": 1.125, "reach": 1}
    assert {name: high for name, (_, high) in ranges.items()} == approx(highest)
    assert ranges_around(hcvopt.load("elimination"), 0.25, ["cure"]) == {
        "cure": approx((0.7125, 1))
    }


def test_the_tornado_of_an_icer_and_of_a_net_benefit():
    found = hcvopt.tornado(CLINIC, "icer", controls="all")
    base = 400 * COSTS / (0.95 * EFFECTS)
    assert (found.base, found.output) == (approx(base), "ICER (€ per QALY)")
    ends = found.table[["at_low", "at_high"]].to_numpy()[:2] / base
    assert ends == approx(np.array([[0.75, 1.25], [1 / 0.75, 0.95]]))
    ranges = {"price": stats.norm(400, 50)}
    found = hcvopt.tornado(CLINIC, "net_benefit", ranges, controls="all", comparator={"u": 0.5})
    assert found.table["swing"].item() == approx(50 * 1.959964 * COSTS)
    assert found.base == approx((950 * EFFECTS - 400 * COSTS) / 2)


def test_prccs_of_an_icer_and_a_warning_if_it_has_no_order():
    ranks = hcvopt.sensitivity(CLINIC, "ICER", controls="all", samples=100).prcc["prcc"]
    assert ranks["price"] > 0.9 and ranks["cure"] < -0.9
    with pytest.warns(ModelWarning, match="changes sign"):
        hcvopt.tornado(CLINIC, "icer", {"cure": (-1, 1)}, controls="all")
    with pytest.raises(ProblemError, match="one strategy against another"):
        hcvopt.tornado(CLINIC, "icer")


def test_the_plane_has_a_colour_for_each_cloud_a_threshold_and_units():
    draws = hcvopt.latin_hypercube({"price": (1e8, 2e8)}, 20)
    figure = hcvopt.plot_plane(hcvopt.evaluate_strategies(CLINIC, ["none", "all"], draws))
    figure.draw_without_rendering()
    (panel,) = figure.axes
    assert len({line.get_color() for line in panel.lines if len(line.get_xdata()) == 20}) == 2
    assert panel.lines[-1].get_ydata() == approx(1000 * panel.lines[-1].get_xdata())
    assert "(QALYs)" in panel.get_xlabel() and "(€)" in panel.get_ylabel()
    assert not panel.yaxis.get_offset_text().get_text()
    assert "1bn" in [tick.get_text() for tick in panel.get_yticklabels()]


def test_the_command_writes_the_tornado_and_the_value_of_information(tmp_path):
    (path := tmp_path / "clinic.toml").write_text(as_toml(CLINIC.to_dict()), "utf-8")
    flags = ["--sensitivity", "net_benefit", "--vary", "price=200,1800", "--samples", "200"]
    with pytest.raises(SystemExit, match=r"^0$"):
        main(["icer", str(path), *flags, "--out", str(tmp_path)])
    assert pd.read_csv(tmp_path / "tornado.csv")["swing"].item() == approx(1600 * COSTS)
    regret = (1800 * COSTS - 950 * EFFECTS) ** 2 / (2 * 1600 * COSTS)
    assert pd.read_csv(tmp_path / "evppi.csv")["evppi"].item() == approx(regret, rel=0.02)


def test_the_endemic_branch_meets_the_axis_at_the_threshold():
    sir = hcvopt.Problem(
        horizon=1,
        states={"S": 0.9, "I": 0.1},
        parameters={"beta": 1},
        dynamics={"S": "0.02 - beta*S*I - 0.02*S", "I": "beta*S*I - 0.52*I"},
        epidemic={"infected": ["I"], "new_infections": {"I": "beta*S*I"}},
    )
    (panel,) = hcvopt.plot_bifurcation(hcvopt.bifurcation(sir, "beta", [0.1, 0.4, 0.9, 1.4])).axes
    drawn = [xy[~np.isnan(xy[:, 1])] for xy in (line.get_xydata() for line in panel.lines)]
    stable, endemic, unstable = (xy for xy in drawn if len(xy))
    assert [stable[-1], endemic[0], unstable[0]] == approx(np.tile([0.52, 0], (3, 1)))


def test_each_draw_starts_from_its_own_steady_state():
    problem = hcvopt.Problem(
        horizon=2,
        steady_start=True,
        states={"x": 1},
        parameters={"inflow": 3},
        controls={"u": [0, 1]},
        dynamics={"x": "inflow - x"},
        economics={"effect": "x", "costs": {"all": "u*initial(x)"}},
        definitions={"first": "initial(x)"},
    )
    table = hcvopt.evaluate_strategies(problem, {"a": {"u": 0.5}}, {"inflow": [2, 5], "x": [9, 9]})
    assert table[["cost", "effect"]].to_numpy() == approx(np.array([[2, 4], [5, 10]]))
