import casadi as ca
import numpy as np
import pandas as pd
import pytest

import hcvopt
from hcvopt import ProblemError, add_to_opti
from tests.models import PROGRAMME, REGULATOR, case, scalar
from tests.policy.joint import solved

TRESNA = hcvopt.load("tresna")
PRICES = {"times": [0, 0.5, 0.8], "values": [1, 3, 2]}


@pytest.mark.parametrize(
    ("name", "mesh"),
    [
        ("two-strain-tb", 50),
        ("large-negative-state", 50),
        ("fixed-endpoint", 50),
        ("van-der-pol", 50),
        ("brachistochrone", 20),
        ("lockdown-budget", 500),
    ],
)
def test_a_block_alone_reaches_the_reference(name, mesh):
    expected = pd.read_csv("tests/cases/expected.csv", index_col="name").loc[name]
    opti = ca.Opti()
    block = add_to_opti(opti, case(name), mesh=mesh)
    found = solved(opti, block.problem.graph.sign * block.objective, block.scale)
    assert found.value(block.objective) == pytest.approx(expected.objective, rel=expected.tolerance)


def test_a_block_follows_periods_and_dated_changes_and_replays():
    problem = scalar("u", "price*u^2 + x^2", inputs={"price": PRICES | {"interpolation": "step"}})
    opti = ca.Opti()
    block = add_to_opti(opti, problem, {"x": 2}, mesh=7, periods=3)
    found = solved(opti, block.objective, block.scale)
    best = hcvopt.solve(problem.with_values(x=2), "collocation", periods=3).objective
    assert found.value(block.objective) == pytest.approx(best, rel=1e-6)
    assert block.replay(found).objective == pytest.approx(best, rel=1e-6)
    assert found.value(block.integral("price*u^2 + x^2")) == pytest.approx(best, rel=1e-6)
    assert len(np.unique(found.value(block.controls["u"]))) == 3


def test_blocks_share_variables():
    """Two regulators start at x and 3 - x, and one counts double."""
    opti = ca.Opti()
    x = opti.variable()
    one, two = (add_to_opti(opti, REGULATOR, {"x": start}, mesh=10) for start in (x, 3 - x))
    found = solved(opti, 2 * one.objective + two.objective, one.scale)
    assert found.value(x) == pytest.approx(1)
    assert two.replay(found).objective == pytest.approx(4 * np.tanh(1))
    times, states = found.value(two.times), found.value(two.states["x"])
    np.testing.assert_allclose(states, 2 * np.cosh(1 - times) / np.cosh(1), rtol=1e-5)


def test_bad_input_is_named():
    opti = ca.Opti()
    dated = scalar("u*step(t - date)", "x^2 + u^2", parameters={"date": 0.5})
    for arguments, message in [
        ((None, TRESNA), "casadi.Opti"),
        ((opti, TRESNA, {"alpah": opti.variable()}), "Did you mean 'alpha'"),
        ((opti, TRESNA, {"alpha": opti.variable(2)}), "scalar"),
        ((opti, TRESNA, {"horizon": opti.variable()}), "make it free"),
        ((opti, dated, {"date": opti.variable()}), "dates a change"),
        ((opti, dated.with_values(horizon=[1, 2])), "dated changes"),
    ]:
        with pytest.raises(ProblemError, match=message):
            add_to_opti(*arguments)


def test_a_block_takes_decisions_dates_periods_and_derived_values():
    opti = ca.Opti()
    years = opti.parameter()
    opti.set_value(years, 4.2)
    block = add_to_opti(opti, PROGRAMME, {"years": years}, mesh=120)
    found = solved(opti, block.objective, block.scale)
    best = hcvopt.solve(PROGRAMME.with_values(years=4.2))
    assert found.value(block.objective) == pytest.approx(best.objective, rel=1e-5)
    assert block.replay(found).objective == pytest.approx(best.objective, rel=1e-5)
    assert found.value(block.decisions["beds"]) == pytest.approx(best.decisions["beds"], rel=1e-3)
    assert found.value(block.times)[-1] == pytest.approx(2026)


def test_a_block_begins_at_a_steady_start_that_it_cannot_move():
    problem = scalar("k - x + u", "x^2", u=(0, 1), parameters={"k": 3}, steady_start=True)
    opti = ca.Opti()
    block = add_to_opti(opti, problem, mesh=4)
    assert solved(opti, block.objective, block.scale).value(block.objective) == pytest.approx(9)
    with pytest.raises(ProblemError, match="steady_start"):
        add_to_opti(opti, problem, {"k": opti.variable()})
