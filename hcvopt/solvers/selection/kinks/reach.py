"""Which kinks are in an optimiser's way? A slack for any other would only cost time."""

from itertools import product

import casadi as ca
import numpy as np

from hcvopt.errors import ProblemError
from hcvopt.model.core import Core
from hcvopt.model.derivation import Derivation
from hcvopt.model.graph import Graph, per_graph
from hcvopt.model.pointwise import Pointwise
from hcvopt.solvers.optimality.hamiltonian import levels_within, trial_levels
from hcvopt.solvers.selection.kinks.template import kinks_of, template_of
from hcvopt.solvers.simulation.integrate import integrate, plan_segments, scenario_rows
from hcvopt.solvers.trajectories.curve import SIMPSON, points_in
from hcvopt.solvers.trajectories.path import Path
from hcvopt.solvers.trajectories.sampling import arguments

# Constant policies are simulated to few digits, and at most so many of their steps are kept.
_TOL, _TRAIL = 1e-4, 1024
# With up to so many controls, every corner of their box is tried.
_FEW_CONTROLS = 3
# Shares of the range of the branches' difference. Less than the first may be the integrator's
# error, as at a guard such as max(S, 0). A Newton step may well go as far as the second.
_CLEARLY, _NEAR = 1e-3, 0.25


def within_reach(core: Core) -> set[int]:
    """The kinks that constant policies cross or lie astride, and those of controls near to one."""
    levels, n, found = _policies(core), len(core.states), []
    for decisions in levels_within(*core.decision_bounds):
        try:
            each = core.with_decisions(decisions)
        except ProblemError:  # There is no steady start under these.
            continue
        plan = plan_segments(each, None)
        steps = _TRAIL + 2 * len(plan.segments)
        runs = integrate(each, plan, scenario_rows(each, levels), _TOL, trail=steps)
        trails = runs.trails[:, : int(runs.steps.max())]
        policy, step = np.nonzero(np.isfinite(trails[..., -1]))
        found.append(
            _apart(each, trails[policy, step, -1], trails[policy, step, :n], levels[policy])
        )
    if not found:
        return set()
    distance, steered = _distance(np.vstack(found)), _differences(core.graph, core.derivation)[1]
    near = steered & (distance > _CLEARLY) & (distance < _NEAR)
    return set(np.flatnonzero((distance < -_CLEARLY) | near).tolist())


def met_by(core: Core, path: Path) -> set[int]:
    """The kinks that a failed iterate is near, and all those that are met at a single point."""
    times, core = points_in(path.edges, SIMPSON).ravel(), core.with_decisions(path.decisions)
    apart = _apart(core, times, path.states(times), path.controls(times).clip(*core.bounds))
    at_points = [kink.kind != "path" for kink in kinks_of(core)]
    return set(np.flatnonzero(~(_distance(apart) >= _NEAR) | at_points).tolist())


def _policies(core: Core) -> np.ndarray:
    levels = trial_levels(core)
    if not 1 < len(core.controls) <= _FEW_CONTROLS:
        return levels
    corners = product(*zip(levels.min(axis=0), levels.max(axis=0), strict=True))
    return np.unique(np.vstack([levels, *corners]), axis=0)


@per_graph
def _differences(graph: Graph, derivation: Derivation) -> tuple[Pointwise, np.ndarray]:
    """That of each kink's branches, and whether a control enters it."""
    apart = ca.vertcat(
        *(pair[0] - pair[1] for pair in template_of(graph, derivation).filled({})[1])
    )
    steered = np.isin(range(apart.numel()), ca.jacobian_sparsity(apart, graph.u).row())
    return Pointwise([graph.t, graph.x, graph.u, graph.w, graph.p], [apart]), steered


def _apart(core: Core, t: np.ndarray, x: np.ndarray, u: np.ndarray) -> np.ndarray:
    return _differences(core.graph, core.derivation)[0](*arguments(core, t, x, u))[0]


def _distance(apart: np.ndarray) -> np.ndarray:
    """How far 0 lies outside each column's range, as a share of it. Negative if it lies inside."""
    least, most = np.fmin.reduce(apart, initial=np.nan), np.fmax.reduce(apart, initial=np.nan)
    return np.maximum(least, -most) / (most - least)
