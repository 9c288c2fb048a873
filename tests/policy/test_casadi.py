import casadi as ca
import numpy as np
import pandas as pd
import pytest

import hcvopt
from hcvopt import ProblemError, add_to_opti
from tests.joint import solved
from tests.models import REGULATOR, case, scalar

TRESNA = hcvopt.load("tresna")
PRICES = {"times": [0, 0.5, 0.8], "values": [1, 3, 2]}


def test_cvodes_integrates_the_exported_functions():
    model = hcvopt.casadi_functions(TRESNA)
    t, x = ca.SX.sym("t"), ca.SX.sym("x", 5)
    point = t, x, [1, 1], model.p
    equations = {"t": t, "x": x, "ode": model.dynamics(*point), "quad": model.running(*point)}
    end = ca.integrator("run", "cvodes", equations, 0, 100, {"reltol": 1e-11})(x0=model.x0)
    final = [11.698308, 9.335178, 100.833300, 119.795690, 80.047272]
    assert end["xf"].elements() == pytest.approx(final, rel=1e-6)
    assert float(end["qf"] + model.terminal(100, end["xf"], model.p)) == pytest.approx(9138.464972)


def test_constraints_are_exported_by_label():
    model = hcvopt.casadi_functions(case("lockdown-budget"))
    sides = model.constraints["integral: u <= budget"](t=0, x=model.x0, u=0.3, p=model.p)
    assert (float(sides["left"]), float(sides["right"])) == (0.3, 10)


@pytest.mark.parametrize(
    ("interpolation", "expected"), [("linear", [1, 2, 3, 2]), ("step", [1, 1, 3, 2])]
)
def test_tabulated_inputs_are_built_in(interpolation, expected):
    inputs = {"price": PRICES | {"interpolation": interpolation}}
    model = hcvopt.casadi_functions(scalar("u", "price*u^2 + x^2", inputs=inputs))
    assert [float(model.running(t, 0, 1, [])) for t in (0, 0.25, 0.5, 1)] == pytest.approx(expected)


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
