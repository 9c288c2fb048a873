"""The sweep of second order on awkward programs, against closed forms and collocation."""

import numpy as np
import pytest

import hcvopt
from hcvopt import Problem
from hcvopt.solvers.collocation import ipopt
from hcvopt.solvers.refinement.initial_guess import initial_guess
from hcvopt.solvers.simulation.lowering import core_of
from hcvopt.solvers.sweep.newton import method as newton
from hcvopt.solvers.sweep.newton.method import NewtonSweep
from hcvopt.solvers.trajectories.mesh import Mesh
from hcvopt.solvers.trajectories.options import Allowance, Options
from tests.models import CASES, METHODS, scalar


def limited(dynamics, running, constraints, **others):
    return scalar(dynamics, running, **others).replace(constraints=constraints)


@pytest.mark.parametrize("cells", [5, 8, 19])
@pytest.mark.parametrize("held", [[False, False], [True, False], [True, True]])
@np.errstate(all="ignore")
def test_one_step_solves_a_linear_quadratic_problem(cells, held):
    """Its optimum is a = 2/3 and b = 1/3 throughout, at a cost of 2/3, on any mesh."""
    core = core_of(
        Problem(
            horizon=1,
            states={"x": 0, "y": 0},
            controls={"a": (-np.inf, np.inf), "b": (-np.inf, np.inf)},
            dynamics={"x": "a", "y": "b"},
            objective={"running": "a^2 + 2*b^2"},
            constraints={"terminal": ["x + y == 1"]},
        )
    )
    initial, allowance = initial_guess(core, None), Allowance(Options())
    held = np.tile(held, (cells, 1))
    held[cells // 2] = False
    mesh = Mesh(np.linspace(0, 1, cells + 1) ** 2, held)
    path = NewtonSweep(core, Options(), initial).solve(mesh, initial.path(core), 1.0, allowance)
    assert path.cost == pytest.approx(2 / 3, rel=1e-12)
    assert path.controls.means() == pytest.approx(np.tile([2 / 3, 1 / 3], (cells, 1)))
    assert path.costates.means() == pytest.approx(np.full((cells, 2), -4 / 3))
    assert allowance.iterations <= 6  # The others only watch the barrier fall.


def test_it_never_calls_ipopt(monkeypatch):
    monkeypatch.setattr(ipopt, "run", None)
    capped = hcvopt.load(CASES / "policies/bed-cap.toml")
    assert hcvopt.solve(capped, "sweep").objective == pytest.approx(2815.110327, rel=2e-5)
    with pytest.raises(hcvopt.SolveError, match="infeasible"):
        hcvopt.solve(capped.with_values(limit=1e-3), "sweep")


@pytest.mark.parametrize("name", ["bed-cap", "linear-budget-2"])
def test_pauses_between_iterations_change_no_digit(name, monkeypatch):
    problem = hcvopt.load(CASES / f"policies/{name}.toml")
    whole = hcvopt.solve(problem, "sweep")
    monkeypatch.setattr(newton, "_DOUBLES_IN_A_CALL", 1)
    paused = hcvopt.solve(problem, "sweep")
    assert (paused.objective, paused.iterations) == (whole.objective, whole.iterations)


def test_stages_wider_than_the_lanes():
    """Nine states in a ring, and carried columns past the first chunk, against collocation."""
    problem = Problem(
        horizon=2,
        states={f"x{i}": 1 + i / 4 for i in range(9)},
        controls={"u": (0, 3), "v": (0, 3)},
        decisions={"d": (0, 2)},
        dynamics={f"x{i}": f"x{(i + 4) % 9} - ({'uvd'[i % 3]} + 0.5)*x{i}" for i in range(9)},
        objective={"running": "x0*x1 + x5 + u^2 + v^2 + u*v + d^2"},
        constraints={"path": ["x8 <= 3"], "integral": ["u + v <= 2"]},
    )
    for periods in None, 3:
        ours, theirs = (hcvopt.solve(problem, method, periods=periods) for method in METHODS)
        assert ours.objective == pytest.approx(theirs.objective, rel=2e-6)


def test_a_limit_that_leaves_no_room():
    best = hcvopt.solve(limited("-u*x", "x", {"integral": ["u <= 0"]}, u=(0, 1)), "sweep")
    assert best.objective == pytest.approx(1, rel=1e-6)


def test_bounds_that_pin_a_control_and_a_decision():
    problem = Problem(
        horizon=1,
        states={"x": 0},
        controls={"u": (0.25, 0.25), "v": (-1, 1)},
        decisions={"d": (2, 2)},
        dynamics={"x": "u + v"},
        objective={"running": "d*v^2"},
        constraints={"terminal": ["x >= 1"]},
    )
    best = hcvopt.solve(problem, "sweep")
    assert best.objective == pytest.approx(2 * 0.75**2, rel=1e-6)
    assert (best.controls["u"] == 0.25).all() and best.decisions["d"] == 2


def test_a_start_that_is_curved_in_a_decision():
    """The cost is x0^2*(1 - 1/e^2)/2 - x0 with x0 = d^2."""
    problem = Problem(
        horizon=1,
        states={"x": "d^2"},
        decisions={"d": (0, 3)},
        dynamics={"x": "-x"},
        objective={"running": "x^2", "terminal": "-d^2"},
    )
    best = hcvopt.solve(problem, "sweep")
    assert best.decisions["d"] ** 2 == pytest.approx(1 / (1 - np.exp(-2)), rel=1e-5)


def test_a_cap_on_a_stiff_model():
    problem = Problem(
        horizon=30,
        states={"S": 0.99, "I": 0.01, "V": 0},
        controls={"u": (0, 1)},
        dynamics={"S": "-0.5*S*V", "I": "0.5*S*V - (0.1 + u)*I", "V": "1e5*(I - V)"},
        objective={"running": "I + 0.1*u"},
        constraints={"path": ["I <= 0.1"]},
    )
    assert hcvopt.solve(problem, "sweep").objective == pytest.approx(1.1503608, rel=1e-6)


@pytest.mark.parametrize("method", ["sweep", "collocation"])
def test_a_limit_holds_from_the_instant_that_a_period_begins(method):
    """x falls, so u*x is largest as each period begins. Each then has u = 0.5/x."""
    problem = limited("-u*x", "x", {"path": ["u*x <= 0.5"]}, u=(0, 9), horizon=2)
    best = hcvopt.solve(problem, method, periods=2)
    assert best.schedule["u"].tolist() == pytest.approx([0.5, 0.5 * np.exp(0.5)], rel=2e-6)


def test_a_tight_tolerance_with_a_control_that_meets_its_bound():
    problem = hcvopt.load(CASES / "general/capacity.toml")
    tight = hcvopt.solve(problem, "sweep", tol=1e-10)
    assert tight.error_estimate <= 1e-10
    assert tight.objective == pytest.approx(1580.0247, rel=1e-7)
