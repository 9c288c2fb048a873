"""CasADi's Fatrop, on multiple shooting written by hand."""

from typing import Any

import casadi as ca
import numpy as np

from bench.first_guess import FirstGuess, equations, excesses, first_guess
from bench.tuning import Setting
from hcvopt import Problem
from hcvopt.model.problem import control_bounds, value_vector

_FATROP = {"print_level": 0, "max_iter": 100, "mu_init": 0.1}
_TIGHTEST = 1e-8  # It never meets a tighter tolerance.
# A step that misses the simulation by this share of a state is hopeless, and Fatrop may hang on it.
_HOPELESS = 0.1


class Fatrop:
    """An SX program, scaled, started from a simulation, built once and called with any values.

    A stage is one RK4 step, with controls free at its start, middle and end: for an error, that
    is faster than linear controls over one step or two. With periods, a stage is a period, in as
    many steps as the mesh allows. Integral constraints are states. It takes no equalities.
    """

    def __init__(self, problem: Problem, setting: Setting) -> None:
        given, n, periods = value_vector(problem), len(problem.states), problem.periods
        edges = np.linspace(0, 1, periods + 1) if periods else setting.edges
        first, count = first_guess(problem, edges[1:]), len(edges) - 1
        stage = _stage(problem, first, -(-setting.cells // count))
        size, width = stage.numel_in(0), stage.numel_in(1)

        values = ca.SX.sym("values", len(given))
        z, u = ca.SX.sym("z", size, count + 1), ca.SX.sym("u", width, count)
        spans = np.array([edges[:-1], np.diff(edges)])
        ends, costs, limits = stage.map(count)(z[:, :-1], u, spans, values)
        ending = values[-1], first.scale * z[:n, -1], first.controls, values[n:-1]
        start = z[:, 0] - ca.vertcat(values[:n] / first.scale, np.zeros(size - n))
        final = ca.vertcat(z[n:, -1], excesses(problem, first, "terminal")(*ending))
        # Fatrop wants each stage's gap, then its other rows. Each block is held to zero or below.
        blocks = [(z[:, 1] - ends[:, 0], True), (start, True), (limits[:, 0], False)]
        for k in range(1, count):
            blocks += [(z[:, k + 1] - ends[:, k], True), (limits[:, k], False)]
        blocks.append((final, False))
        equality = [equal for rows, equal in blocks for _ in range(rows.numel())]
        program = {
            "x": ca.vertcat(ca.vec(ca.vertcat(z[:, :-1], u)), z[:, -1]),
            "p": values,
            # Each stage costs about 1, or the barrier's bias would grow with the mesh.
            "f": count * (ca.sum2(costs) + equations(problem)(*ending)[2] / first.cost),
            "g": ca.vertcat(*(rows for rows, _ in blocks)),
        }
        options = {
            "structure_detection": "manual",
            "N": count,
            "nx": [size] * (count + 1),
            "nu": [width] * count + [0],
            "ng": [size + limits.size1(), *[limits.size1()] * (count - 1), final.numel()],
            "equality": equality,
            "print_time": False,
            "calc_lam_p": False,
            "fatrop": _FATROP | {"tol": max(setting.tolerance, _TIGHTEST)},
        }
        self._solver = ca.nlpsol("shooting", "fatrop", program, options)
        self._unit = problem.graph.sign * first.cost / count

        def by_stage(states: Any, controls: np.ndarray, others: float) -> ca.DM:
            table = np.full((count + 1, size + width), others)
            table[:, :n], table[:, size:] = states, np.resize(controls, width)
            return ca.DM(table.ravel()[:-width])

        guess, floor = np.vstack([given[:n], first.states.T]), np.full((count + 1, n), -np.inf)
        floor[1:] = 0.0 if setting.nonnegative else -np.inf
        low, high = control_bounds(problem)
        self._arguments = {
            "x0": by_stage(guess / first.scale, first.controls, 0.0),
            "lbx": by_stage(floor, low, -np.inf),
            "ubx": by_stage(np.inf, high, np.inf),
            "lbg": ca.DM(np.where(equality, 0.0, -np.inf)),
            "ubg": 0.0,
        }
        defects = ca.Function("defects", [program["x"], values], [(z[:, 1:] - ends)[:n, :]])
        self._hopeless = not np.abs(defects(self._arguments["x0"], given).full()).max() < _HOPELESS

    def __call__(self, values: np.ndarray) -> float:
        if self._hopeless:
            return np.nan
        # It may stall at the optimum, so its objective counts whatever its status.
        return self._unit * float(self._solver(p=values, **self._arguments)["f"])


def _stage(problem: Problem, first: FirstGuess, steps: int) -> ca.Function:
    """(scaled states, controls, start and length, values) -> (states, cost, path constraints)."""
    graph, n, model = problem.graph, len(problem.states), equations(problem)
    path, integral = (excesses(problem, first, kind) for kind in ("path", "integral"))
    values, span = ca.SX.sym("values", len(value_vector(problem))), ca.SX.sym("span", 2)
    z = ca.SX.sym("z", n + integral.numel_out())
    u = ca.SX.sym("u", len(problem.controls), 1 if problem.periods else 3)
    h = values[-1] * span[1] / steps

    def point(step: float, y: ca.SX) -> tuple[ca.SX, ...]:
        control = u if problem.periods else u[:, round(2 * step)]
        return values[-1] * span[0] + step * h, first.scale * y[:n], control, values[n:-1]

    def rates(step: float, y: ca.SX) -> ca.SX:
        change, running, _ = model(*point(step, y))
        spent = integral(*point(step, y), values[-1])
        return ca.vertcat(change / first.scale, spent, running / first.cost)

    y, rows = ca.vertcat(z, 0), []
    if any(ca.depends_on(limit.left - limit.right, graph.u) for limit in graph.of_kind("path")):
        rows.append(path(*point(0, y)))
    for step in range(steps):
        k1 = rates(step, y)
        k2 = rates(step + 0.5, y + h / 2 * k1)
        k3 = rates(step + 0.5, y + h / 2 * k2)
        k4 = rates(step + 1, y + h * k3)
        rows.append(path(*point(step + 0.5, y + h / 24 * (5 * k1 + 4 * (k2 + k3) - k4))))
        y += h / 6 * (k1 + 2 * (k2 + k3) + k4)
        rows.append(path(*point(step + 1, y)))
    outputs = [y[:-1], y[-1], ca.vertcat(*rows)]
    return ca.Function("stage", [z, ca.vec(u), span, values], outputs, {"cse": True})
