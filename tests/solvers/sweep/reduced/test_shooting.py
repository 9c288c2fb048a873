"""The circuit's rows and their derivatives, against CasADi's of the same RK4 steps."""

import casadi as ca
import numpy as np
import pytest

from hcvopt import Problem
from hcvopt.solvers.simulation.lowering import core_of
from hcvopt.solvers.sweep.reduced.transcription import Transcription
from hcvopt.solvers.trajectories.mesh import Mesh

SMOOTH = "exp log log10 sqrt sin cos tan asin acos atan sinh cosh tanh"
TERMS = [
    *(f"{name}(0.3 + x*u/4)" for name in SMOOTH.split()),
    "abs(x - 3*u)*y + min(x, u, 0.7)*max(y*v, 0.4)",
    "x^u + x^2.5 + 2^y + (x - v)^2 + (x + y)^3 + x^k",
    "x/y + 1/(u + 1) + (x + y + u)*(x + y + u)/k - 0*v",
    "step(t - 0.4)*x*v + switch(t - 0.6, x*y, u*v) + floor(3*t)*y^2",
]


def rk4_rows(problem, edges, unknowns):
    """The cost, the integral and the terminal row, for a decision and then two controls a cell."""
    graph, core = problem.graph, core_of(problem)
    budget, target = graph.constraints
    outputs = ca.vertcat(graph.rates, graph.running, budget.left)
    rates = ca.Function("f", [graph.t, graph.x, graph.u, graph.p], [outputs])
    p, y = ca.vertcat(core.p[0], unknowns[0]), ca.vertcat(0.5, unknowns[0] ** 2, 0, 0)
    for i, (t, h) in enumerate(zip(edges, np.diff(edges), strict=False)):
        slopes = [0 * y]
        for lead in 0, h / 2, h / 2, h:
            point = (y + lead * slopes[-1])[:2]
            slopes.append(rates(t + lead, point, unknowns[1 + 2 * i : 3 + 2 * i], p))
        y = y + h / 6 * (slopes[1] + 2 * slopes[2] + 2 * slopes[3] + slopes[4])
    assert target.text == "x*y >= d"
    return ca.vertcat(y[2] + y[0] ** 2, y[3] - 2 * unknowns[0], unknowns[0] - y[0] * y[1])


@pytest.mark.parametrize("term", TERMS)
def test_rows_jacobian_and_hessian(term):
    problem = Problem(
        horizon=0.97,
        states={"x": 0.5, "y": "d^2"},
        parameters={"k": 1.5},
        decisions={"d": (0, 1)},
        controls={"u": (0, 1), "v": (0, 1)},
        dynamics={"x": f"({term})/20 - x*y*v/k", "y": "u*x - d*y"},
        objective={"running": f"exp(-t)*({term})", "terminal": "x^2"},
        constraints={"integral": ["u*x <= 2*d"], "terminal": ["x*y >= d"]},
    )
    # More unknowns than one block of lanes holds.
    edges, random = np.linspace(0, 0.97, 10), np.random.default_rng(0)
    point, prices = random.uniform(0.3, 0.9, 19), random.normal(size=3)
    shooting = Transcription(core_of(problem), Mesh(edges, np.ones((9, 2), bool))).shooting
    found = shooting.rows(point)[0], *shooting.derivatives(prices)

    z = ca.SX.sym("z", len(point))
    rows = rk4_rows(problem, edges, z)
    wanted = rows, ca.jacobian(rows, z), ca.hessian(ca.dot(prices, rows), z)[0]
    for own, true in zip(found, ca.Function("f", [z], wanted)(point), strict=True):
        assert own == pytest.approx(true.full().squeeze(), rel=1e-9, abs=1e-11)
