"""Decisions that date a jump or a kink, by the time-scaling transformation.

No derivative sees a step move, and no mesh follows it. So the dates stay where they are on the
solver's clock, and real time stretches between them. That holds while they keep their order. If
the optimum presses against that, it is solved again from beyond.
"""

from dataclasses import dataclass
from functools import partial

import casadi as ca
import numpy as np

from hcvopt.errors import ProblemError, SolveError
from hcvopt.model.core import Core, InputTable
from hcvopt.model.derivation import Derivation
from hcvopt.model.graph import Graph, per_graph
from hcvopt.model.pointwise import Pointwise
from hcvopt.solvers.optimality.hamiltonian import levels_within
from hcvopt.solvers.refinement.initial_guess import initial_guess
from hcvopt.solvers.refinement.time_scaling import in_real_time, scale_time
from hcvopt.solvers.selection.restatement import (
    Solve,
    core_on,
    extended,
    failing_as_original,
    restored,
    with_conditions,
)
from hcvopt.solvers.trajectories.curve import Curve, merged
from hcvopt.solvers.trajectories.forcing import forcing
from hcvopt.solvers.trajectories.mesh import period_edges
from hcvopt.solvers.trajectories.optimum import Optimum
from hcvopt.solvers.trajectories.options import Options
from hcvopt.solvers.trajectories.path import Path
from hcvopt.solvers.trajectories.rows import rows_of
from hcvopt.solvers.trajectories.timeline import timeline

# In one solve, a stretch between two dates may shrink to this share of its length.
_SHRINK = 0.1
# The next solve starts further on by this share of the last move: enough to pass what was left.
_ONWARD = 0.25
# Dates nearer than this share of the horizon coincide.
_COINCIDENT = 1e-9
# The first decisions move this share of the way to a point at which no dates coincide by design.
_NUDGE = 0.05
# Each solve may pass one date, such as the start of a period.
_MAX_SOLVES = 60


@dataclass(frozen=True, eq=False)
class _Dates:
    formulas: ca.SX  # in `p`
    values: Pointwise


@per_graph
def moving_dates(graph: Graph, derivation: Derivation) -> _Dates | None:
    """The times of the switches that decisions move, if there are any."""
    slots, dates = ca.vertcat(graph.x, graph.p), []
    decisions = slots[graph.decision_slots]
    for triggers, jumps, straight in forcing(graph).switches:
        for trigger, jump in zip(triggers.formulas.elements(), jumps, strict=True):
            if not (straight or jump):  # Such a kink gets a slack.
                continue
            if not ca.depends_on(ca.substitute(trigger, slots, derivation.chosen), decisions):
                continue
            if not straight:
                raise ProblemError(
                    "decisions: one can date a step only if its argument is "
                    "linear in t, as in step(t - start). Write it so, or smooth it with tanh."
                )
            dates.append(-ca.substitute(trigger, graph.t, 0) / ca.jacobian(trigger, graph.t))
    return _Dates(ca.vertcat(*dates), Pointwise([graph.p], [ca.vertcat(*dates)])) if dates else None


def with_moving_dates(
    solve: Solve,
    core: Core,
    options: Options,
    start: Curve | None,
    dates: _Dates,
) -> Optimum:
    (low, high), generic = core.decision_bounds, _generic(core, 0)
    initial = initial_guess(core, start)
    start, decisions = initial.controls, initial.decisions
    if not (places := _distinct(core, dates)):
        return solve(core.with_decisions(decisions), start)
    decisions = decisions + _NUDGE * (generic - decisions)
    for _ in range(_MAX_SOLVES):
        clock = _Clock(core.with_decisions(decisions), options, dates, places)
        with failing_as_original(clock.real):
            found = solve(clock.core, start)
        path, optimum = found.source.path, restored(found, clock.real)
        if clock.withheld(path) <= options.tol * max(abs(path.cost), path.size) / 2:
            return optimum
        # Never quite onto a bound, which may well be the start or the horizon.
        reached, start = path.decisions, optimum.source.path.controls
        room = (1 - _SHRINK) * (np.array([low, high]) - reached)
        decisions = reached + (_ONWARD * (reached - decisions)).clip(*room)
    cause = f"The dates that the decisions set still move after {_MAX_SOLVES} solves."
    last = optimum._replace(converged=False)
    raise SolveError(cause, "Narrow the decisions' bounds.", "not converged", last)


def _generic(core: Core, seed: int) -> np.ndarray:
    corners = levels_within(*core.decision_bounds)
    return np.random.default_rng(seed).uniform(corners.min(axis=0), corners.max(axis=0))


def _distinct(core: Core, dates: _Dates) -> tuple[int, ...]:
    """One of each set of formulas that give the same date, and none that the bounds fix."""
    one, two = (dates.values(core.with_decisions(_generic(core, seed)).p)[0] for seed in (0, 1))
    near = _COINCIDENT * core.horizon
    repeated = np.tril(np.abs(one[:, None] - one) < near, -1).any(axis=1)
    return tuple(np.flatnonzero(~repeated & (np.abs(one - two) > near)).tolist())


@per_graph
def _stretched(graph: Graph, moving: _Dates, places: tuple[int, ...]) -> Graph:
    """The graph on the solver's clock.

    Its new inputs are a hat function around each date, then the slopes of those and of the old
    inputs. Its new parameters are where the dates stand, then the linear conditions on their order.
    """
    dates, count = moving.formulas[list(places)], len(places)
    new, given, _ = extended(graph, [f"clock {i}" for i in range(count * (2 * count + 3))], [])
    anchors, limits, order = ca.vertsplit(given, [0, count, 3 * count, given.numel()])
    hats, slopes, drifts = (ca.SX.sym("w", size) for size in (count, count, graph.w.numel()))
    new.w = ca.vertcat(graph.w, hats, slopes, drifts)
    new.inputs += tuple(f"clock {i}" for i in range(new.w.numel() - graph.w.numel()))
    delay, pace = ca.dot(hats, dates - anchors), 1 + ca.dot(slopes, dates - anchors)
    clock = ca.vertcat(graph.t, graph.w)
    scale_time(new, clock, clock + delay * ca.vertcat(1, drifts), pace)
    gaps = ca.reshape(order, count, 2 * count).T @ dates
    return with_conditions(new, gaps, ">=", limits, "the order of the dates")


class _Clock:
    """The transformation around the dates that a core's own decisions set."""

    def __init__(
        self, core: Core, options: Options, dates: _Dates, places: tuple[int, ...]
    ) -> None:
        self._original, self._dates = core, partial(_values, core, dates, places)
        anchors, horizon = self._dates(core.decisions), core.horizon
        knots = timeline(core).knots
        own = np.abs(knots[:, None] - anchors).min(axis=1, initial=np.inf) < _COINCIDENT * horizon
        changes = np.empty(0) if options.periods is None else period_edges(core, options.periods)
        fixed = merged(np.array([0.0, horizon]), knots[~own], rows_of(core).end, changes)
        # A date beyond either end has a neighbour out there too, which it never reaches.
        far = horizon + 2 * np.abs(anchors).max(initial=0)
        times = np.concatenate([anchors, fixed, [-far / _SHRINK, far / _SHRINK]])
        order = times.argsort()
        self._times, self._hats = times[order], np.eye(len(times), len(anchors))[order]
        self._anchors = anchors

        # The stretches before and after each date. One between two dates is limited only once.
        after = order.argsort()[: len(anchors)]
        stretches = np.append(after - 1, after)
        lengths, signs = np.diff(self._times)[stretches], np.diff(self._hats, axis=0)[stretches]
        self._least = _SHRINK * lengths
        twice = np.append(np.zeros(len(after), bool), np.isin(after + 1, after))
        limits = signs @ anchors - lengths + self._least - twice * horizon
        graph = _stretched(core.graph, dates, places)
        given = np.concatenate([anchors, limits, signs.ravel()])
        self.core = core_on(core, graph, given, [], 0, 0)._replace(tables=self._tables())

    def _tables(self) -> tuple[InputTable, ...]:
        hats = [InputTable(self._times, levels, False) for levels in self._hats.T]
        old = self._original.tables
        return (*old, *hats, *map(_slope, (*hats, *old)))

    def withheld(self, path: Path) -> float:
        """What the conditions on the order cost, if each stretch could shrink to nothing."""
        return float(path.prices[len(path.prices) - len(self._least) :] @ self._least)

    def real(self, path: Path) -> Path:
        """The path in real time, without the conditions on the order."""
        times = self._times + self._hats @ (self._dates(path.decisions) - self._anchors)
        edges = path.edges + np.interp(path.edges, self._times, times - self._times)
        prices = path.prices[: len(path.prices) - len(self._least)]
        return in_real_time(path._replace(prices=prices), edges)


def _values(
    core: Core, dates: _Dates, places: tuple[int, ...], decisions: np.ndarray
) -> np.ndarray:
    return dates.values(core.with_decisions(decisions).p)[0][list(places)]


def _slope(table: InputTable) -> InputTable:
    slopes = np.diff(table.levels) / np.diff(table.times) * (not table.stepped)
    return InputTable(table.times, np.append(slopes, 0.0), True)
