"""Decisions that move a steady start, by a sequence of quadratic models in a trust region.

To impose that the rates vanish would let the optimiser choose any equilibrium, an unstable one free
of disease above all. Each model is taken where the flow really settles.
"""

import casadi as ca
import numpy as np

from hcvopt.errors import SolveError
from hcvopt.model.core import Core
from hcvopt.model.derivation import Derivation, derivation
from hcvopt.model.graph import Graph, per_graph
from hcvopt.solvers.refinement.initial_guess import initial_guess
from hcvopt.solvers.selection.restatement import (
    Solve,
    core_on,
    extended,
    failing_as_original,
    restored,
)
from hcvopt.solvers.trajectories.curve import Curve
from hcvopt.solvers.trajectories.optimum import Optimum
from hcvopt.solvers.trajectories.options import Options

# The first trust region reaches this share of each decision's range.
_FIRST_RADIUS = 0.25
# Once a decision turns back, as at the kink of an epidemic's threshold, its region halves with each
# solve. It doubles instead after so many moves to the edge in one direction.
_STREAK = 4
# Second derivatives are differences of the first over this share of the region.
_DIFFERENCE = 1e-3
# A decision that has moved this share of the way to the region's edge is held by it.
_AT_EDGE = 0.99
# The model's error, and the objective's change at a kink, must fall below this share of `tol`.
_MODEL_SHARE = 0.25
# A state's error is measured against at least this share of the largest state.
_LEAST_STATE = 1e-3
# Enough to close in on a kink to ten digits.
_MAX_SOLVES = 100


@per_graph
def _movers(graph: Graph, derived: Derivation) -> list[int]:
    """Which decisions reach the steady start."""
    slots, stated = ca.vertcat(graph.x, graph.p), derived.expressions()
    n = len(graph.states)
    reached = ca.vertcat(stated[:n], ca.substitute(graph.resting_rates, graph.p, stated[n:]))
    return np.flatnonzero(ca.which_depends(reached, slots[graph.decision_slots])).tolist()


@per_graph
def _modelled(graph: Graph, derived: Derivation) -> Graph:
    """The graph whose start is a quadratic in the movers. Its centre and terms are parameters."""
    movers, n = _movers(graph, derived), len(graph.states)
    k = len(movers)
    new, given, _ = extended(graph, [f"start {i}" for i in range(k + n * (1 + k + k * k))], [])
    step = ca.vertcat(graph.x, graph.p)[graph.decision_slots][movers, 0] - given[:k, 0]
    powers = ca.vertcat(1, step, ca.vec(step @ step.T) / 2)
    starts = ca.reshape(given[k:], powers.numel(), n).T @ powers
    new.formulas = {slot: formula for slot, formula in graph.formulas.items() if slot >= n}
    new.formulas |= dict(enumerate(starts.elements()))
    new.steady_start = False
    return new


def with_steady_start(solve: Solve, core: Core, options: Options, start: Curve | None) -> Optimum:
    """If no decision moves it, the start is settled once and one solve is enough."""
    movers = _movers(core.graph, core.derivation)
    if not movers:
        return _solved(solve, _around(core, movers, np.empty(0)), start)
    initial = initial_guess(core, start)
    core, start, moved = core.with_decisions(initial.decisions), initial.controls, np.zeros(1)
    low, high = np.array(core.decision_bounds)[:, movers]
    sizes = np.maximum(np.abs(core.decisions[movers]), 1.0)
    radii = _FIRST_RADIUS * np.where(high - low < np.inf, high - low, sizes)
    earlier, streaks = np.inf, np.full(len(movers), _STREAK)
    for _ in range(_MAX_SOLVES):
        found = _solved(solve, _around(core, movers, radii), start)
        path = found.source.path
        last, moved = moved, (path.decisions - core.decisions)[movers]
        core, start = core.with_decisions(path.decisions), path.controls
        held, turned = np.abs(moved) > _AT_EDGE * radii, moved * last < 0
        errors = np.abs(path.states.coefficients[0, 0] - core.x0)
        doubt = errors @ np.abs(path.costates.coefficients[0, 0])
        doubt += abs(path.cost - earlier) if held.any() else 0.0
        doubt /= max(abs(path.cost), path.size)
        scales = np.maximum(np.abs(core.x0), _LEAST_STATE * np.abs(core.x0).max())
        faithful = not core.graph.constraints or (errors <= options.tol * scales).all()
        if faithful and doubt <= _MODEL_SHARE * options.tol:
            return found._replace(error_estimate=min(found.error_estimate + doubt, options.tol))
        streaks, earlier = np.where(turned, 0, streaks + held), path.cost
        radii = radii * np.select([turned, held & (streaks < _STREAK), held], [0.5, 0.5, 2.0], 1.0)
    cause = f"The decisions that set the steady start still move after {_MAX_SOLVES} solves."
    advice = "The start may jump between two equilibria. Narrow the decisions' bounds."
    raise SolveError(cause, advice, "not converged", found._replace(converged=False))


def _solved(solve: Solve, core: Core, start: Curve | None) -> Optimum:
    """The paths need no change, but their gradients must come from the original."""
    with failing_as_original(lambda path: path):
        return restored(solve(core, start), lambda path: path)


def _around(core: Core, movers: list[int], radii: np.ndarray) -> Core:
    """The model at the core's own decisions, with their bounds narrowed to the trust region."""
    n, centre = len(core.states), core.decisions
    low, high = np.array(core.decision_bounds)
    terms = [core.x0[:, None]]
    if movers:
        terms.append(slopes := core.by_decisions()[:n, movers])
    for mover, radius in zip(movers, radii, strict=True):
        inward = 1 if high[mover] - centre[mover] > centre[mover] - low[mover] else -1
        step = inward * _DIFFERENCE * radius
        nudged = core.with_decisions(centre + step * (np.arange(len(centre)) == mover))
        terms.append((nudged.by_decisions()[:n, movers] - slopes) / (step or 1.0))
    low[movers] = np.maximum(low[movers], centre[movers] - radii)
    high[movers] = np.minimum(high[movers], centre[movers] + radii)
    graph, given = (
        _modelled(core.graph, core.derivation),
        np.append(centre[movers], np.hstack(terms)),
    )
    overridden = frozenset(slot for slot in core.derivation.overridden if slot >= n)
    modelled = core_on(core, graph, given, [], 0, 0)
    return modelled._replace(decision_bounds=(low, high), derivation=derivation(graph, overridden))
