"""Stiff models, by SciPy's LSODA with CasADi's exact Jacobian."""

import threading
import warnings
from typing import Any

import casadi as ca
import numpy as np

from hcvopt.codegen.programs import simulation_routines
from hcvopt.model.core import Core
from hcvopt.model.graph import SYMBOLIC_LOCK, Graph, per_graph
from hcvopt.solvers.trajectories.signs import negative_mark
from hcvopt_kernels.layout import Status

_MAX_STEPS, _PATIENCE = 200_000, 300
# Before SciPy 1.17, LSODA keeps its state in globals.
_lock = threading.Lock()


@per_graph
def _functions(graph: Graph) -> dict[str, ca.Function]:
    values, routines = simulation_routines(graph, True)
    inputs, (rates,) = routines["rates"]
    outputs = {
        "rates": rates,
        "jacobian": ca.jacobian(rates, inputs[-1]).T,
        "finish": routines["finish"].outputs[0],
    }
    return {k: ca.Function(k, [values, *inputs], [ca.densify(v)]) for k, v in outputs.items()}


class Rates:
    """One scenario's rates, or another of its functions of time and state, within `segment`."""

    def __init__(self, core: Core, row: np.ndarray, name: str = "rates") -> None:
        with SYMBOLIC_LOCK:
            function = _functions(core.graph)[name]
            self._buffer, self._run = function.buffer()
            self._arguments = [np.zeros(function.nnz_in(i)) for i in range(4)]
            self._result = np.zeros(
                function.size_out(0) if name == "jacobian" else function.nnz_out()
            )
        self._arguments[0][:], self.segment = row, self._arguments[1]
        for i, argument in enumerate(self._arguments):
            self._buffer.set_arg(i, argument.data)
        self._buffer.set_res(0, self._result.data)

    def __call__(self, time: float, state: np.ndarray) -> np.ndarray:
        self._arguments[2][0], self._arguments[3][:] = time, state
        self._run()
        return self._result.copy()


def _stepped(solver: Any) -> bool:
    """Take a step, and say whether all stayed finite."""
    try:
        solver.step()
    except ValueError:  # Radau's linear algebra refuses NaN and infinity.
        return False
    return bool(np.isfinite(solver.y).all())


def integrate_implicitly(
    core: Core,
    segments: np.ndarray,
    row: np.ndarray,
    tol: float,
    reports: np.ndarray,
    trail: np.ndarray,
) -> np.ndarray:
    """As the compiled integrator does for one scenario: fill the outputs, and return its ending."""
    from scipy.integrate import LSODA, Radau

    n, horizon = len(core.states), row[-1]
    rates, jacobian, finish = (Rates(core, row, name) for name in _functions(core.graph))
    time, state, status = 0.0, np.append(row[:n], 0.0), Status.CONVERGED
    lows, peaks = state.copy(), state.copy()
    steps: list[tuple[float, ...]] = []
    # Its multistep formulas need a tighter tolerance for the same global error.
    relative = max(tol / 10, 3e-14)
    absolute = relative * 1e-10 * (np.abs(state).max() or 1.0)
    reports[:], outputs = np.nan, iter(reports)
    with _lock, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "lsoda")
        for segment in segments[segments[:, 0] < horizon]:
            rates.segment[:] = jacobian.segment[:] = finish.segment[:] = segment
            end = min(segment[1], horizon)
            settings = {"t_bound": end, "rtol": relative, "atol": absolute, "jac": jacobian}
            solver, begun = LSODA(rates, time, state, **settings), len(steps)
            while time < end and not status:
                # LSODA starts explicitly, and on a slow manifold may never notice the stiffness.
                if len(steps) == begun + _PATIENCE and not solver.njev:
                    solver = Radau(rates, time, state, **settings)
                if not _stepped(solver):
                    status = Status.NOT_FINITE
                elif solver.status == "failed" or len(steps) > _MAX_STEPS + 100 * len(segments):
                    status = Status.UNRESOLVED
                else:
                    time, state = solver.t, solver.y.copy()
                    lows, peaks = np.minimum(lows, state), np.maximum(peaks, state)
                    steps.append((*state, time) if len(trail) else ())
            if segment[2] and time >= segment[1]:
                next(outputs)[:] = state
    if len(trail) and steps:
        kept = steps[:: -(-len(steps) // len(trail))]
        trail[:], trail[: len(kept)], trail[len(kept) - 1] = np.nan, kept, steps[-1]
    objective = np.nan if status else finish(time, state)[0]
    if not (status or np.isfinite(objective)):
        status = Status.NOT_FINITE
    mark = negative_mark(np.array([row[:n], lows[:n], peaks[:n]]))
    return np.array([*state[:n], mark, objective, status, time, len(steps)])
