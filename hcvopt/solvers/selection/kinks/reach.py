"""Which kinks are in an optimiser's way? A slack for any other would only cost time."""

from contextlib import suppress
from functools import lru_cache
from itertools import product

import casadi as ca
import numpy as np

from hcvopt.codegen.vectorised import Vectorised
from hcvopt.errors import ProblemError
from hcvopt.model.core import Core
from hcvopt.model.derivation import Derivation
from hcvopt.model.graph import Graph, per_graph
from hcvopt.model.pointwise import Pointwise
from hcvopt.solvers.optimality.hamiltonian import levels_within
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
# At the start there is no such error, only this share of rounding.
_ROUNDING = 1e-12


def within_reach(core: Core) -> set[int]:
    """The kinks that constant policies cross or lie astride, and those of controls near to one."""
    bounds = (tuple(side.tolist()) for side in (*core.bounds, *core.decision_bounds))
    (levels, choices), found = _trials(*bounds), []
    for decisions in choices:
        with suppress(ProblemError):  # There is no steady start under these.
            found.append(_along_policies(core.with_decisions(decisions), levels))
    if not found:
        return set()
    apart = np.concatenate(found)
    first, last = _range(np.concatenate([each[: len(levels)] for each in found]))
    (least, most), steered = _range(apart), _differences(core.graph, core.derivation)[1]
    span = most - least
    below = (least < -_CLEARLY * span) | (first < -_ROUNDING * span)
    above = (most > _CLEARLY * span) | (last > _ROUNDING * span)
    distance = _distance(least, most)
    near = steered & (distance > _CLEARLY) & (distance < _NEAR)
    return set(np.flatnonzero(below & above | near).tolist())


def _along_policies(core: Core, levels: np.ndarray) -> np.ndarray:
    """The branches' differences (points, kinks): at each policy's start, then after each step."""
    plan, n = plan_segments(core, None), len(core.states)
    steps = _TRAIL + 2 * len(plan.segments)
    runs = integrate(core, plan, scenario_rows(core, levels), _TOL, trail=steps)
    trails = np.zeros((1 + min(int(runs.steps.max()), steps), len(levels), n + 2))
    trails[0, :, :n], trails[1:] = core.x0, runs.trails[:, : len(trails) - 1].swapaxes(0, 1)
    step, policy = np.isfinite(trails[..., -1]).nonzero()
    points = trails[step, policy]
    return _apart(core, points[:, -1], points[:, :n], levels[policy])


def met_by(core: Core, path: Path) -> set[int]:
    """The kinks that a failed iterate is near, and all those that are met at a single point."""
    times, core = points_in(path.edges, SIMPSON).ravel(), core.with_decisions(path.decisions)
    apart = _apart(core, times, path.states(times), path.controls(times).clip(*core.bounds))
    at_points = [kink.kind != "path" for kink in kinks_of(core)]
    return set(np.flatnonzero(~(_distance(*_range(apart)) >= _NEAR) | at_points).tolist())


@lru_cache
def _trials(*bounds: tuple[float, ...]) -> tuple[np.ndarray, np.ndarray]:
    """The constant policies to try and the decisions, given the low and high ends of each."""
    low, high, least, most = map(np.array, bounds)
    levels = levels_within(low, high)
    if 1 < len(low) <= _FEW_CONTROLS:
        corners = product(*zip(levels.min(axis=0), levels.max(axis=0), strict=True))
        levels = np.unique(np.vstack([levels, *corners]), axis=0)
    return levels, levels_within(least, most)


@per_graph
def _differences(graph: Graph, derivation: Derivation) -> tuple[Pointwise, np.ndarray]:
    """That of each kink's branches, and whether a control enters it."""
    apart = ca.vertcat(
        *(pair[0] - pair[1] for pair in template_of(graph, derivation).filled({})[1])
    )
    steered = np.isin(range(apart.numel()), ca.jacobian_sparsity(apart, graph.u).row())
    return Vectorised([graph.t, graph.x, graph.u, graph.w, graph.p], [apart]), steered


def _apart(core: Core, t: np.ndarray, x: np.ndarray, u: np.ndarray) -> np.ndarray:
    return _differences(core.graph, core.derivation)[0](*arguments(core, t, x, u))[0]


def _range(apart: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return np.fmin.reduce(apart, initial=np.nan), np.fmax.reduce(apart, initial=np.nan)


def _distance(least: np.ndarray, most: np.ndarray) -> np.ndarray:
    """How far 0 lies outside each range, as a share of it. Negative if it lies inside."""
    return np.maximum(least, -most) / (most - least)
