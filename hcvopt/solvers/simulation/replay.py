"""Carry a Path's controls out by an independent integrator, and see what really happens."""

from typing import Any, NamedTuple

import numpy as np

from hcvopt.model.constraints import Constraint
from hcvopt.model.core import Core
from hcvopt.solvers.simulation.integrate import integrate_once
from hcvopt.solvers.trajectories.curve import GAUSS, GAUSS_WEIGHTS, points_in
from hcvopt.solvers.trajectories.path import Path
from hcvopt.solvers.trajectories.rows import can_be_missed, row_labels, rows_of
from hcvopt.solvers.trajectories.sampling import arguments, sides_of

# A steep kink magnifies the integrator's error, so this share of `tol` is used, down to rounding.
_KINK_SHARE, _TIGHTEST = 0.01, 1e-14
_CHECKED = (*GAUSS, 1.0)


class Miss(NamedTuple):
    """One row of a constraint, or a path constraint where it is worst."""

    excess: float  # relative to the constraint's size, and negative if there is room
    label: str
    kind: str
    left: float
    right: float
    time: float  # the user's

    @property
    def detail(self) -> str:
        when = f" at t = {self.time:.6g}" * (self.kind == "path")
        return f"{self.left:.6g} against {self.right:.6g}{when}"


def replay(core: Core, path: Path, tol: float) -> tuple[float, list[Miss]]:
    """Simulate a path's policy: the true objective, and how far each row is missed."""
    graph, core = core.graph, core.with_horizon(path.horizon).with_decisions(path.decisions)
    if graph.prices_kinks:
        tol = max(_KINK_SHARE * tol, _TIGHTEST)
    if not can_be_missed(graph):
        return integrate_once(core, path.controls, tol, np.empty(0)).objective[0], []
    # Each cell's end is where a row may be dated, and is seen from within the cell.
    times = points_in(path.edges, _CHECKED)
    reported = times.copy()
    reported[:, -1] = path.edges[1:]
    run = integrate_once(core, path.controls, tol, reported.ravel())
    states = run.reports[0, :, : len(core.states)].reshape(*times.shape, -1)
    controls = (
        path.controls.within(_CHECKED)
        if path.controls.edges is path.edges
        else path.controls(times)
    )
    lefts, rights = sides_of(graph)(*arguments(core, times, states, controls.clip(*core.bounds)))

    rows, labels, misses = rows_of(core), iter(row_labels(core)), []
    firsts, lasts = rows.edges_in(path.edges)
    for i, constraint in enumerate(graph.constraints):
        left, right = lefts[..., i], rights[..., i]
        size = max(np.abs(left).max(), np.abs(right).max())
        if constraint.kind == "path":
            worst = _excess(constraint, left, right).argmax()
            size = max(size, float(constraint.equality and not right.any()))
            found = [(left.flat[worst], right.flat[worst], times.flat[worst], size)]
        else:
            found = []
            for row in np.flatnonzero(rows.constraint == i):
                cells, end = slice(firsts[row], lasts[row]), (lasts[row] - 1, -1)
                value = left[end]
                if constraint.kind == "integral":
                    parts = np.diff(path.edges)[cells, None] * GAUSS_WEIGHTS * left[cells, :-1]
                    value, size = parts.sum(), max(np.abs(parts).sum(), abs(right[end]))
                found.append((value, right[end], rows.end[row], size))
        for value, limit, time, size in found:
            excess = float(_excess(constraint, value, limit) / (size or 1.0))
            when = time + graph.start_time
            misses.append(Miss(excess, next(labels), constraint.kind, value, limit, when))
    return run.objective[0], misses


def _excess(constraint: Constraint, left: Any, right: Any) -> np.ndarray:
    return np.abs(left - right) if constraint.equality else constraint.direction * (left - right)
