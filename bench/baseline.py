"""The baseline: direct collocation in CasADi, as someone who knows it well would write it."""

import casadi as ca
import numpy as np

from bench.first_guess import equations, excesses, first_guess
from bench.tuning import IPOPT, Setting
from hcvopt import Problem
from hcvopt.model.problem import control_bounds, value_vector

DEGREE = 3
_POINTS = ca.collocation_points(DEGREE, "radau")
_SLOPES, _, _WEIGHTS = ca.collocation_coeff(_POINTS)


class Baseline:
    """Radau collocation, built once and then called with any values.

    The graph is SX, with exact derivatives. Controls are free at every collocation point, which
    needs a far coarser mesh than one level a cell. It takes integral constraints and path limits.
    """

    def __init__(self, problem: Problem, setting: Setting) -> None:
        graph, n, points = problem.graph, len(problem.states), setting.cells * DEGREE
        edges = setting.edges
        fractions = (edges[:-1, None] + np.outer(np.diff(edges), _POINTS)).ravel()
        first = first_guess(problem, fractions)

        values = ca.SX.sym("values", len(value_vector(problem)))
        p, horizon = values[n:-1], values[-1]
        z, u = ca.SX.sym("z", n, points), ca.SX.sym("u", len(first.controls), points)
        along = horizon * ca.DM(fractions).T, ca.diag(first.scale) @ z, u, p
        rates, running, terminal = equations(problem).map(points)(*along)
        nodes, steps = ca.horzcat(values[:n] / first.scale, z), np.diff(edges).repeat(DEGREE)
        slopes = [nodes[:, k : k + DEGREE + 1] @ _SLOPES for k in range(0, points, DEGREE)]
        rows = [ca.vec(ca.horzcat(*slopes) - horizon * np.outer(1 / first.scale, steps) * rates)]
        weights = horizon * (steps * ca.repmat(_WEIGHTS, setting.cells))

        rows.append(excesses(problem, first, "integral").map(points)(*along, horizon) @ weights)
        rows.append(ca.vec(excesses(problem, first, "path").map(points)(*along)))
        row_low = [0.0 if limit.equality else -np.inf for limit in graph.of_kind("integral")]
        row_low = np.r_[np.zeros(n * points), row_low, np.full(rows[-1].numel(), -np.inf)]

        self._unit = graph.sign * first.cost
        program = {
            "x": ca.vec(ca.vertcat(z, u)),
            "p": values,
            "f": (running @ weights + terminal[-1]) / first.cost,
            "g": ca.vertcat(*rows),
        }
        options = {"print_time": False, "calc_lam_p": False, "no_nlp_grad": True}
        ipopt = IPOPT | {"tol": setting.tolerance}
        self._solver = ca.nlpsol("baseline", "ipopt", program, options | {"ipopt": ipopt})

        low, high = control_bounds(problem)
        floor = np.full(n, 0.0 if setting.nonnegative else -np.inf)
        guess = first.states / first.scale[:, None], np.tile(first.controls[:, None], points)
        self._arguments = {
            "x0": ca.DM(np.vstack(guess).ravel("F")),
            "lbx": ca.DM(np.tile(np.r_[floor, low], points)),
            "ubx": ca.DM(np.tile(np.r_[np.full(n, np.inf), high], points)),
            "lbg": ca.DM(row_low),
            "ubg": ca.DM.zeros(len(row_low)),
        }

    def __call__(self, values: np.ndarray) -> float:
        found = self._solver(p=values, **self._arguments)
        return self._unit * float(found["f"]) if self._solver.stats()["success"] else np.nan
