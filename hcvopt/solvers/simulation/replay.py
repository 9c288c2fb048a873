"""Carry a Path's controls out by an independent integrator, and see what really happens."""

from typing import NamedTuple

import numpy as np

from hcvopt.model.core import Core
from hcvopt.solvers.simulation.integrate import integrate_once
from hcvopt.solvers.trajectories.curve import GAUSS, GAUSS_WEIGHTS, points_in
from hcvopt.solvers.trajectories.path import Path
from hcvopt.solvers.trajectories.sampling import arguments, rates_and_sides


class Miss(NamedTuple):
    excess: float  # relative to the constraint's size, and negative if there is room
    label: str
    detail: str


def replay(core: Core, path: Path, tol: float) -> tuple[float, list[Miss]]:
    """Simulate a path's controls: the true objective, and how far each constraint is missed."""
    graph, core = core.graph, core.with_horizon(path.horizon)
    times = points_in(path.edges, GAUSS) if graph.constraints else np.empty(0)
    run = integrate_once(core, path.controls, tol, times.ravel())
    n, at, misses = len(core.states), np.append(times, path.horizon), []
    states = np.vstack([run.reports[0, :, :n], run.endings[0, :n]])
    inputs = arguments(core, at, states, path.controls(at).clip(*core.bounds))
    *_, lefts, rights = rates_and_sides(graph)(*inputs)
    for constraint, left, right in zip(graph.constraints, lefts.T, rights.T, strict=True):
        size, where = max(np.abs(left).max(), np.abs(right).max()), -1
        if constraint.kind == "integral":
            shares = (np.diff(path.edges)[:, None] * GAUSS_WEIGHTS).ravel()
            size = max(shares @ np.abs(left[:-1]), abs(right[-1]))
            left = np.full_like(left, shares @ left[:-1])
        if constraint.kind == "path" and constraint.equality and not right.any():
            size = max(size, 1.0)
        excess = (
            np.abs(left - right) if constraint.equality else constraint.direction * (left - right)
        )
        if constraint.kind == "path":
            where = int(excess.argmax())
        detail = f"{left[where]:.6g} against {right[where]:.6g}"
        detail += f" at t = {at[where]:.6g}" * (constraint.kind == "path")
        misses.append(Miss(excess[where] / (size or 1.0), constraint.label, detail))
    return run.objective[0], misses
