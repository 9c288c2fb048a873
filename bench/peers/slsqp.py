"""The rival for large studies: RK4 with adjoints in C, under SciPy's SLSQP."""

import ctypes
import subprocess
from pathlib import Path

import casadi as ca
import numpy as np
from scipy.optimize import minimize

from hcvopt import Problem
from hcvopt.solvers.simulation.lowering import core_of

# Steps in a period: to find the optimum, then to reach the sweep's error from there.
STEPS = 4, 12
_SETTINGS = {"maxiter": 1000, "ftol": 1e-9}


class Slsqp:
    """For equal periods, a running cost, and upper limits for each period or at a period's end.

    The parameters are compiled in as numbers, and each adjoint starts where its row ends.
    """

    def __init__(self, problem: Problem, folder: Path) -> None:
        self._core = core = core_of(problem)
        graph, self._periods = core.graph, int(problem.periods)
        budgets, targets = graph.of_kind("integral"), graph.of_kind("terminal")

        def numeric(*parts: ca.SX) -> ca.SX:
            return ca.cse(ca.substitute(ca.vertcat(*parts), graph.p, ca.SX(core.p)))

        self._integrands = 1 + len(budgets)
        rates = numeric(graph.rates, graph.running, *(c.left / c.right for c in budgets))
        self._library = _compiled([graph.t, graph.x, graph.u], rates, folder)
        shares = numeric(*(c.left / c.right for c in targets))
        self._targets = ca.Function("f", [graph.x], [shares, ca.jacobian(shares, graph.x)])
        self._dates = [round(c.time / core.horizon * self._periods) for c in targets]

    def __call__(self) -> float:
        low, high = (np.tile(side, self._periods) for side in self._core.bounds)
        u = (low + high) / 2
        size = self._rows(u, STEPS[0])[0]
        for steps in STEPS:
            self._at = self._slopes_at = None
            room = {
                "type": "ineq",
                "fun": lambda u, steps: 1 - self._rows(u, steps)[1:],
                "jac": lambda u, steps: -self._slopes(u, steps)[1:],
                "args": (steps,),
            }
            found = minimize(
                lambda u, steps: self._rows(u, steps)[0] / size,
                u,
                (steps,),
                "SLSQP",
                lambda u, steps: self._slopes(u, steps)[0] / size,
                bounds=np.column_stack([low, high]),
                constraints=room,
                options=_SETTINGS,
            )
            u = found.x
        return found.fun * size if found.success else np.nan

    def _call(self, name: str, periods: int, steps: int, *arrays: np.ndarray) -> None:
        width = ctypes.c_double(self._core.horizon / self._periods / steps)
        pointers = (ctypes.c_void_p(array.ctypes.data) for array in arrays)
        getattr(self._library, name)(periods, steps, width, *pointers)

    def _rows(self, u: np.ndarray, steps: int) -> np.ndarray:
        """The cost, then each budget and each target as a share of its limit."""
        if not np.array_equal(u, getattr(self, "_at", None)):
            count, x0 = self._periods, self._core.x0
            self._at, self._points = u.copy(), np.empty((4 * count * steps, len(x0)))
            ends, sums = np.empty((count, len(x0))), np.zeros((count, self._integrands))
            self._call("forward", count, steps, x0, self._at, self._points, ends, sums)
            self._dated = [
                [part.full()[i] for part in self._targets(ends[date - 1])]
                for i, date in enumerate(self._dates)
            ]
            budgets = sums[:, 1:].ravel()
            self._values = np.hstack([sums[:, 0].sum(), budgets, *(d[0] for d in self._dated)])
        return self._values

    def _slopes(self, u: np.ndarray, steps: int) -> np.ndarray:
        if not np.array_equal(u, self._slopes_at):
            self._slopes_at, count = u.copy(), self._periods
            self._jacobian = np.zeros((len(self._rows(u, steps)), len(u)))
            nothing = np.zeros(len(self._core.x0))
            rows = [(count, nothing, np.s_[:, 0])]
            rows += [
                (k + 1, nothing, (k, j)) for k in range(count) for j in range(1, self._integrands)
            ]
            rows += [(k, d[1], np.s_[:0]) for k, d in zip(self._dates, self._dated, strict=True)]
            for (end, last, taken), gradient in zip(rows, self._jacobian, strict=True):
                weights = np.zeros((count, self._integrands))
                weights[taken] = 1
                arrays = self._at, self._points, np.ascontiguousarray(last), weights, gradient
                self._call("backward", end, steps, *arrays)
        return self._jacobian


def _compiled(inputs: list[ca.SX], rates: ca.SX, folder: Path) -> ctypes.CDLL:
    seed, (n, m) = ca.SX.sym("seed", rates.numel()), (part.numel() for part in inputs[1:])
    back = ca.jtimes(rates, ca.vertcat(*inputs[1:]), seed, True)
    functions = [
        ca.Function("rates", inputs, [ca.densify(rates)]),
        ca.Function("pull", [*inputs, seed], [ca.densify(back)], {"cse": True}),
    ]
    generator = ca.CodeGenerator("model")
    for function in functions:
        generator.add(function)
    sizes = f"enum {{ N = {n}, M = {m}, Q = {rates.numel() - n} }};\n"
    sizes += f"static double work[{max(function.sz_w() for function in functions)}];\n"
    source, library = folder / "model.c", folder / "model.so"
    source.write_text(generator.dump() + sizes + Path(__file__).with_suffix(".c").read_text())
    flags = "-O2", "-march=native", "-shared", "-fPIC"
    subprocess.run(["cc", *flags, source, "-o", library, "-lm"], check=True)
    return ctypes.CDLL(str(library))
