"""Each kind of row, against closed forms and against differences of re-solves."""

from math import log

import numpy as np
import pytest

import hcvopt
from hcvopt.solvers.simulation.lowering import core_of
from hcvopt.solvers.trajectories.rows import row_labels, rows_of
from tests.models import METHODS, PROGRAMME, case, scalar

RIGHT_SIDES = {
    "integral": "floor",
    "per": "budget",
    "terminal": "last",
    "at": "target",
    "path": "cap",
}


def test_rows_and_their_labels():
    core = core_of(PROGRAMME)
    rows = rows_of(core)
    assert np.column_stack(rows).tolist() == [
        [0, 0, 6], [1, 0, 2], [1, 2, 4], [1, 4, 6], [2, 6, 6], [3, 3, 3]
    ]  # fmt: skip
    assert rows.of_cells(np.array([0, 1, 2, 3, 4, 6])).T.tolist() == [[0] * 5, [1, 1, 2, 2, 3]]
    assert [label.split(":")[0] for label in row_labels(core)] == [
        "integral", "per_period 2020", "per_period 2022", "per_period 2024", "terminal",
        "at 2023", "path"
    ]  # fmt: skip


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("values", "binding"),
    [({}, ["floor", "budget", "cap"]), ({"floor": 1, "cap": 99}, ["budget", "last", "target"])],
)
def test_gradient_and_prices_agree_with_differences_of_re_solves(values, binding, method):
    problem = PROGRAMME.with_values(**values)
    best = hcvopt.solve(problem, method)
    prices = best.shadow_prices.groupby(
        lambda label: label.replace("_", " ").split()[0].strip(":")
    ).sum()
    slopes = {}
    for name in "N", "seed", "years", "gamma", "beta", *binding:
        value = problem.parameters[name]
        step = 1e-4 * (value or 1)
        up, down = (
            hcvopt.solve(problem.with_values(**{name: value + change}), method, 1e-9).objective
            for change in (step, -step)
        )
        slopes[name] = (up - down) / (2 * step)
    assert best.gradient[list(slopes)].to_dict() == pytest.approx(slopes, rel=1e-3)
    expected = {kind: slopes.get(name, 0) for kind, name in RIGHT_SIDES.items()}
    assert prices.to_dict() == pytest.approx(expected, rel=1e-3)
    assert all(abs(slopes[name]) > 0.1 for name in binding)


@pytest.mark.parametrize("method", METHODS)
def test_each_period_has_its_own_price(method):
    """Each unit of u in the period from t is worth 3 - t - 1/2, and costs 2u = 1 at the cap."""
    problem = scalar("u", "u^2 - x", x=0, horizon=3, constraints={"per_period": ["u <= 0.5"]})
    best = hcvopt.solve(problem, method, periods=3)
    assert best.shadow_prices.tolist() == pytest.approx([-1.5, -0.5, 0], abs=1e-5)


@pytest.mark.parametrize("method", METHODS)
def test_the_costate_drops_at_a_date(method):
    path = hcvopt.solve(case("general/dated-target"), method)._path("costates")
    before, after = path.costates(np.array([5 - 1e-9, 5 + 1e-9]))[:, 0]
    assert (before, after) == pytest.approx((2 * log(2) / 5 / 40, 0), abs=1e-7)


@pytest.mark.parametrize("method", METHODS)
def test_an_integral_with_a_floor(method):
    """The cheapest way to an integral of 2 is u = 2."""
    best = hcvopt.solve(scalar("u", "u^2", constraints={"integral": ["u >= 2"]}), method)
    assert (best.objective, best.shadow_prices.item()) == pytest.approx((4, 4), rel=1e-5)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("constraints", "periods"),
    [
        ({"path": ["u == 1"]}, 4),
        ({"path": ["u*x == x"]}, 4),
        ({"path": ["u == 1", "2*u == 2"]}, None),
        ({"terminal": ["x == 2", "3*x == 6"], "integral": ["u == 1"]}, None),
        ({"per_period": ["u == 0.5"], "terminal": ["x == 2"]}, 2),
    ],
)
def test_equalities_that_repeat_each_other(constraints, periods, method):
    best = hcvopt.solve(scalar("u", "u^2", constraints=constraints), method, periods=periods)
    assert best.objective == pytest.approx(1, rel=2e-6)


@pytest.mark.parametrize("method", METHODS)
def test_a_date_stays_put_as_a_free_horizon_moves(method):
    """x waits below 1/2 until t = 1, then covers the rest at the speed 1, for 2 a unit."""
    constraints = {"at": {1: ["x <= 0.5"]}, "terminal": ["x == 2"]}
    best = hcvopt.solve(
        scalar("u", "1 + u^2", x=0, horizon=[1, 9], constraints=constraints), method
    )
    assert (best.objective, best.horizon) == pytest.approx((4.25, 2.5), rel=1e-5)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("x", [1, 2])
def test_a_free_horizon_on_the_edge_of_a_period_does_not_open_the_next(method, x):
    running = "u^2 + 0.01*(2*step(t - 2) - 1) + 9*exp(-9*t)*x^2"
    problem = scalar("u - x^2", running, x=x, u=(-1, 1), horizon=(1.5, 4), periods=[0, 2])
    best = hcvopt.solve(problem, method)
    assert 2 - 1e-6 < best.horizon <= 2 and len(best.schedule) == 1


@pytest.mark.parametrize("method", METHODS)
def test_a_budget_by_period_ends_with_a_free_horizon_on_its_edge(method):
    limits = {"terminal": ["x >= 2"], "per_period": ["u <= 3"]}
    sections = {"horizon": (0.5, 6), "periods": [0, 2, 4], "constraints": limits}
    best = hcvopt.solve(scalar("u", "(3 + u^2)/4", x=0, u=(0, 1), **sections), method)
    assert (best.objective, best.horizon) == pytest.approx((2, 2), rel=1e-6)


@pytest.mark.parametrize("method", METHODS)
def test_a_peak_at_the_start_sets_the_decision(method):
    problem = scalar(
        "u - x", x=2, u=(0, 1), decisions={"peak": (0, 9)}, constraints={"path": ["x <= peak"]},
        objective={"running": "u^2", "terminal": "peak"},
    )  # fmt: skip
    assert hcvopt.solve(problem, method).objective == pytest.approx(2, rel=2e-6)
