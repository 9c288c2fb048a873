"""The forward-backward sweep as papers in this field write it, in NumPy."""

from collections.abc import Callable

import casadi as ca
import numpy as np
from scipy.integrate import simpson

from bench.peers.formulas import formulas
from bench.tuning import Setting
from hcvopt import Problem
from hcvopt.model.problem import control_bounds

_MAX_PASSES = 60


class Textbook:
    """RK4 each way, values at half steps by averaging, and half old and half new controls.

    The control law holds for costs that are quadratic in each control, with no terminal cost.
    The objective is summed by Simpson's rule.
    """

    def __init__(self, problem: Problem, setting: Setting) -> None:
        graph, costate = problem.graph, ca.SX.sym("costate", len(problem.states))
        x, u, p = graph.x, graph.u, graph.p
        hamiltonian = graph.running + ca.dot(costate, graph.rates)
        curvature, slope = ca.hessian(hamiltonian, u)
        self._rates = formulas([x, u, p], graph.rates)
        self._adjoint = formulas([costate, x, u, p], -ca.gradient(hamiltonian, x))
        self._law = formulas([costate, x, u, p], u - slope / ca.diag(curvature))
        self._running = formulas([x, u, p], graph.running)
        self._setting, self._bounds, self._states = setting, control_bounds(problem), x.numel()

    def __call__(self, values: np.ndarray) -> float:
        n, times = self._states, self._setting.edges * values[-1]
        p, steps = values[n:-1].tolist(), np.diff(times)
        u = np.zeros((len(times), len(self._bounds[0])))
        for _ in range(_MAX_PASSES):
            x = _rk4(self._rates, values[:n], steps, [u], p)
            costate = _rk4(self._adjoint, np.zeros(n), -steps[::-1], [x[::-1], u[::-1]], p)[::-1]
            change = (np.transpose(self._law(costate.T, x.T, u.T, p)).clip(*self._bounds) - u) / 2
            if not np.abs(change).sum() > self._setting.tolerance * np.abs(u).sum():
                return float(simpson(self._running(x.T, u.T, p)[0], x=times))
            u += change
        return np.nan


def _rk4(
    rates: Callable, start: np.ndarray, steps: np.ndarray, given: list[np.ndarray], p: list[float]
) -> np.ndarray:
    nodes = list(zip(*(values.tolist() for values in given), strict=True))
    halves = zip(*(((values[1:] + values[:-1]) / 2).tolist() for values in given), strict=True)
    path = [start]
    for i, (h, half) in enumerate(zip(steps, halves, strict=True)):
        y = path[-1]
        k1 = np.array(rates(y.tolist(), *nodes[i], p))
        k2 = np.array(rates((y + h / 2 * k1).tolist(), *half, p))
        k3 = np.array(rates((y + h / 2 * k2).tolist(), *half, p))
        k4 = np.array(rates((y + h * k3).tolist(), *nodes[i + 1], p))
        path.append(y + h / 6 * (k1 + 2 * (k2 + k3) + k4))
    return np.array(path)
