"""Carry a Path's controls out by an independent integrator, and see what really happens."""

from typing import NamedTuple

import numpy as np

from hcvopt.codegen.array_kernels import array_kernel
from hcvopt.model.core import Core
from hcvopt.solvers.simulation.integrate import integrate_once
from hcvopt.solvers.trajectories.curve import GAUSS, GAUSS_WEIGHTS, points_in
from hcvopt.solvers.trajectories.instance import constraints_of, instance_of
from hcvopt.solvers.trajectories.path import Path
from hcvopt.solvers.trajectories.rows import can_be_missed, owners_of, row_labels
from hcvopt_kernels.refinement.violations import misses_of

# A steep kink magnifies the integrator's error, so this share of `tol` is used, down to rounding.
_KINK_SHARE, _TIGHTEST = 0.01, 1e-14
CHECKED = (*GAUSS, 1.0)
_FRACTIONS = np.array(CHECKED)
_misses_of = array_kernel(misses_of, "the solver")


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
    reported = points_in(path.edges, CHECKED)
    reported[:, -1] = path.edges[1:]
    run = integrate_once(core, path.controls, tol, reported.ravel())
    states = run.reports[0].reshape(*reported.shape, -1)
    given = constraints_of(graph), instance_of(core), path.trajectory()
    found = _misses_of(*given, states, _FRACTIONS, GAUSS_WEIGHTS).tolist()
    kinds = [graph.constraints[owner].kind for owner in owners_of(core).tolist()]
    return run.objective[0], [
        Miss(excess, label, kind, left, right, time + graph.start_time)
        for (excess, left, right, time), label, kind in zip(
            found, row_labels(core), kinds, strict=True
        )
    ]
