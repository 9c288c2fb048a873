"""The baseline: direct collocation in CasADi, as someone who knows it well would write it."""

from functools import cache

import casadi as ca
import numpy as np

from bench.cases import TOL, variants, worst_error
from hcvopt import Problem
from hcvopt.model.problem import control_bounds, value_vector

DEGREE = 3
_POINTS = ca.collocation_points(DEGREE, "radau")
_SLOPES, _, _WEIGHTS = ca.collocation_coeff(_POINTS)
_MESHES = (*range(2, 40), *range(40, 100, 4), *range(100, 401, 20))
_IPOPT_TOLERANCES = (1e-5, 1e-6, 1e-7, 1e-8, 1e-9)


def equations(problem: Problem) -> ca.Function:
    """(t, x, u, p) -> (rates, running cost, terminal cost), the costs to be minimised."""
    graph = problem.graph
    outputs = [graph.rates, graph.sign * graph.running, graph.sign * graph.terminal]
    return ca.Function("equations", [graph.t, graph.x, graph.u, graph.p], outputs)


def pilot_run(problem: Problem, fractions: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """Mid-range controls, and their states at these fractions of the horizon, and their cost."""
    values, n = value_vector(problem), len(problem.states)
    controls = np.mean(control_bounds(problem), axis=0)
    t, x = ca.SX.sym("t"), ca.SX.sym("x", n)
    rates, running, terminal = equations(problem)(t, x, controls, values[n:-1])
    system = {"t": t, "x": x, "ode": rates, "quad": running}
    run = ca.integrator("pilot", "cvodes", system, 0, fractions * values[-1])(x0=values[:n])
    states = run["xf"].full()
    ending = ca.Function("ending", [t, x], [terminal])(values[-1], states[:, -1])
    return controls, states, float(run["qf"][-1] + ending)


class Baseline:
    """Radau collocation on equal cells, built once and then called with any values.

    The graph is SX, with exact derivatives. Controls are free at every collocation point, which
    needs a far coarser mesh than one level a cell. A simulation gives the scales and the guess.
    Integral constraints are the only ones it takes.
    """

    def __init__(self, problem: Problem, cells: int, ipopt_tol: float = 1e-8) -> None:
        graph, n, points = problem.graph, len(problem.states), cells * DEGREE
        fractions = (np.arange(cells)[:, None] + _POINTS).ravel() / cells
        level, guess, cost = pilot_run(problem, fractions)
        scale = np.maximum(np.abs(guess).max(axis=1), np.abs(value_vector(problem)[:n]))
        scale[scale == 0] = 1

        values = ca.SX.sym("values", len(value_vector(problem)))
        p, horizon = values[n:-1], values[-1]
        z, u = ca.SX.sym("z", n, points), ca.SX.sym("u", len(level), points)
        along = horizon * ca.DM(fractions).T, ca.diag(scale) @ z, u, p
        rates, running, terminal = equations(problem).map(points)(*along)
        nodes, step = ca.horzcat(values[:n] / scale, z), horizon / cells
        slopes = [nodes[:, k : k + DEGREE + 1] @ _SLOPES for k in range(0, points, DEGREE)]
        rows = [ca.vec(ca.horzcat(*slopes) - step * ca.diag(1 / scale) @ rates)]
        weights = step * ca.repmat(_WEIGHTS, cells)

        row_low = [0.0] * (n * points)
        for limit in graph.of_kind("integral"):
            sides = ca.Function(
                "sides", [graph.t, graph.x, graph.u, graph.p], [limit.left, limit.right]
            )
            left, right = sides.map(points)(*along)
            rows.append(limit.direction * (left @ weights - right[0]) / horizon)
            row_low.append(0.0 if limit.equality else -np.inf)

        self.cells, self.ipopt_tol = cells, ipopt_tol
        self._unit = graph.sign * (abs(cost) or 1.0)
        objective = (running @ weights + terminal[-1]) / abs(self._unit)
        variables = ca.vec(ca.vertcat(z, u))
        ipopt = {"tol": ipopt_tol, "mu_strategy": "adaptive", "print_level": 0, "sb": "yes"}
        self._solver = ca.nlpsol(
            "baseline",
            "ipopt",
            {"x": variables, "p": values, "f": objective, "g": ca.vertcat(*rows)},
            {"ipopt": ipopt, "print_time": False, "calc_lam_p": False},
        )
        low, high = control_bounds(problem)
        start = np.vstack([guess / scale[:, None], np.tile(level[:, None], points)])
        self._arguments = {
            "x0": ca.DM(start.ravel("F")),
            "lbx": ca.DM(np.tile(np.r_[np.full(n, -np.inf), low], points)),
            "ubx": ca.DM(np.tile(np.r_[np.full(n, np.inf), high], points)),
            "lbg": ca.DM(row_low),
            "ubg": ca.DM.zeros(len(row_low)),
        }

    def __call__(self, problem: Problem) -> float:
        """The optimal objective of a `with_values` copy of the problem that it was built for."""
        found = self._solver(p=value_vector(problem), **self._arguments)
        return self._unit * float(found["f"]) if self._solver.stats()["success"] else np.nan


def tuned_for(problems: tuple[Problem, ...]) -> Baseline:
    """On the smallest mesh, and then the loosest IPOPT tolerance, that reach TOL on them all."""

    def reaches(baseline: Baseline) -> bool:
        return all(worst_error([baseline(problem)], [problem]) <= TOL for problem in problems)

    for cells in _MESHES:
        if reaches(Baseline(problems[0], cells, _IPOPT_TOLERANCES[-1])):
            return next(filter(reaches, (Baseline(problems[0], cells, t) for t in _IPOPT_TOLERANCES)))
    raise AssertionError(f"The baseline does not reach {TOL:g} on {_MESHES[-1]} cells.")


@cache
def tuned(name: str) -> Baseline:
    return tuned_for(variants(name))
