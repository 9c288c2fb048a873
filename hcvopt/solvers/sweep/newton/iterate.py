"""Between a Path, in the problem's units, and the scaled points of a Program."""

import math
from collections.abc import Callable

import casadi as ca
import numpy as np

from hcvopt.model.core import Core
from hcvopt.model.derivation import Derivation
from hcvopt.model.graph import Graph, per_graph
from hcvopt.model.pointwise import Pointwise
from hcvopt.solvers.refinement.scaling import Scales
from hcvopt.solvers.sweep.newton.program import Origin, Program
from hcvopt.solvers.sweep.newton.routines import Data, Outcome, Values, newton_model
from hcvopt.solvers.trajectories.curve import Curve, points_in
from hcvopt.solvers.trajectories.mesh import Mesh, Stretch
from hcvopt.solvers.trajectories.path import Path
from hcvopt.solvers.trajectories.radau import NODES, RADAU, SLOPES, WEIGHTS, clock_of, costates_from
from hcvopt.solvers.trajectories.rows import rows_of

# From the rates at a cell's points, times its width, to their integrals up to each point.
_INTEGRALS = np.linalg.inv(SLOPES[:, 1:])
# A guess moves inside its bounds by at most this share of their range.
_MOST_ROOM = 0.25
# A slack vanishes if the barrier's last fall shrank it so many times more than its multiplier.
_CLEARLY = 10.0
# A constant moves to its bound only from this near, as the states do not follow it there.
_HAIR = 1e-7
# An empty compartment starts with this trace, as a root has no slope at zero.
_TRACE = 1e-6
_TINY = np.finfo(float).tiny


class Transcribed:
    """One problem on one mesh, with its scales. The `others` are the variables but the states."""

    def __init__(
        self,
        core: Core,
        mesh: Mesh,
        scales: Scales,
        stretch: Stretch | None,
        compartments: np.ndarray,
    ) -> None:
        self.core, self.mesh, self.scales, self.stretch = core, mesh, scales, stretch
        self._compartments = compartments
        graph, end = core.graph, mesh.edges[-1]
        model = newton_model(graph, core.derivation, stretch is not None)
        self._part, integrals = model.point, graph.of_kind("integral")
        self._directions = np.array([constraint.direction for constraint in integrals])
        self._sizes = np.append(scales.states, scales.constraints[: len(integrals)])
        self._first_path = len(graph.of_kind("integral", "terminal"))
        self._spans = mesh.widths[:, None, None] * WEIGHTS[:, None]

        free = np.reshape([[stretch.low - end, stretch.high - end]] if stretch else [], (-1, 2)).T
        self._bounds = np.concatenate([core.decision_bounds, free, core.bounds], axis=1)
        units = np.hstack([scales.decisions, [scales.horizon] * bool(stretch), scales.controls])
        # One that its bounds pin has no interior, so its variable is a dummy.
        pinned = self._bounds[0] == self._bounds[1]
        self._offsets, self._units = np.where(pinned, self._bounds[0], 0.0), units * ~pinned
        self._both_units = np.concatenate([self._units, self._units])
        self._limits = np.where(pinned, [[-1.0], [1.0]], self._bounds / units)
        bounded = np.isfinite(self._limits).ravel()
        values = Values(
            core.values[:-1],
            np.append(np.zeros(len(self._sizes)), self._offsets),
            np.append(self._sizes, self._units),
            np.where(bounded, self._limits.ravel(), 0.0),
            bounded,
            scales.constraints,
            [scales.cost],
            compartments,
        )
        data, keep = self._data()
        self._weights = np.concatenate([data.share * bounded, data.weights], axis=-1)
        self.program = Program(model, mesh, np.concatenate(values), data, keep, self._origin())

    def _data(self) -> tuple[Data, np.ndarray]:
        """Each point's data, and whether each cell keeps the states that enter it."""
        core, edges, cells = self.core, self.mesh.edges, len(self.mesh.held)
        rows, keep = rows_of(core, edges[-1]), np.ones((cells, len(self._sizes)))
        firsts, lasts = rows.edges_in(edges)
        # Where each row is, among the points and the constraints.
        self._rows = lasts - 1, -1, rows.constraint
        summed = rows.constraint < len(self._directions)
        keep[firsts[summed], len(core.states) + rows.constraint[summed]] = 0.0
        self._keep = keep
        # The row to which each cell adds, for each integral constraint.
        self._sums = rows.of_cells(edges) if summed.any() else np.empty((cells, 0), int)
        weights = np.zeros((cells, len(RADAU), len(core.graph.constraints)))
        weights[self._rows] = 1 / np.bincount(rows.constraint)[rows.constraint]
        # Not by time, as a whole price may fall on one point of a short cell.
        weights[..., self._first_path :] = WEIGHTS[:, None] / cells
        final = np.zeros_like(self._spans)
        final[-1, -1] = 1.0
        clock, stretch = clock_of(core, edges, self.stretch)
        quadrature = np.broadcast_to(WEIGHTS[:, None], final.shape)
        return Data(clock, stretch, quadrature, self._spans / edges[-1], final, weights), keep

    def _origin(self) -> np.ndarray | Callable[[np.ndarray], Origin]:
        core, n, count = self.core, len(self.core.states), len(self.core.graph.decisions)
        size, constants = len(self._sizes), count + bool(self.stretch)
        if not core.derivation.decided_states:
            return np.append(core.x0, np.zeros(size - n)) / self._sizes
        function, values = _initial_states(core.graph, core.derivation), core.values[:-1].copy()
        units, sizes = self._units[:count], self._sizes[:n]

        def origin(scaled: np.ndarray) -> Origin:
            values[core.graph.decision_slots] = self._offsets[:count] + units * scaled[:count]
            states, slopes, bends = function(values)
            found = Origin(*(np.zeros((size, *[constants] * order)) for order in range(3)))
            found.states[:n] = states / sizes
            found.jacobian[:n, :count] = (slopes.reshape(count, n) * units[:, None] / sizes).T
            bends = bends.reshape(count, count, n) * np.outer(units, units)[..., None] / sizes
            found.hessians[:n, :count, :count] = bends.T
            return found

        return origin

    def start(self, guess: Path, barrier: float) -> Outcome:
        """Load the iterate on this barrier's central path that is nearest a guess.

        The guess's multipliers are used too, unless it is cold.
        """
        part, scales, n, size = self._part, self.scales, len(self.core.states), len(self._sizes)
        times = points_in(self.mesh.edges, RADAU) * (guess.horizon / self.mesh.edges[-1])
        points = np.zeros((*times.shape, part.cost.stop))
        points[..., :n] = guess.states(times) / scales.states
        if np.isnan(guess.cost):
            points[..., :n] += _TRACE * self._compartments * (points[..., :n] == 0)
        else:
            self._fill_multipliers(points, guess, times)
        # A row that has a price is as near as the barrier allows, and any other has room.
        prices = np.fmax(points[..., part.multipliers] / self._weights, math.sqrt(barrier))
        room = np.where(self._weights > 0, barrier / prices, 1.0)
        (low, high), count = self._limits, len(self._units)
        for side in room[..., :count], room[..., count : 2 * count]:
            np.minimum(side, _MOST_ROOM * (high - low), out=side)
        others = np.zeros((*times.shape, count))
        others[..., : len(guess.decisions)] = guess.decisions
        others[..., count - len(self.core.controls) :] = guess.controls(times)
        others = np.where(self._units > 0, others / self._units, 0.0)
        others = others.clip(low + room[..., :count], high - room[..., count : 2 * count])
        points[..., size : size + count] = others = self._tied(others)
        room[..., : 2 * count] = np.concatenate([others - low, high - others], axis=-1)
        points[..., part.slacks] = np.where(self._weights > 0, room, 1.0)
        now = self.program.settle(points, barrier)
        if size > n:
            points[..., n:size] = self._accumulated(self.program.points()[..., part.defects])
            now = self.program.settle(points, barrier)
        return now

    def _fill_multipliers(self, points: np.ndarray, guess: Path, times: np.ndarray) -> None:
        part, scales, n = self._part, self.scales, len(self.core.states)
        costates, multipliers = points[..., part.costates], points[..., part.multipliers]
        costates[..., :n] = guess.costates(times)
        costates[..., n:] = (guess.prices[self._sums] * self._directions)[:, None]
        costates *= WEIGHTS[:, None] * self._sizes / scales.cost
        count = len(self._both_units)
        bounds, constraints = multipliers[..., :count], multipliers[..., count:]
        if guess.bound_prices and guess.bound_prices.coefficients.shape[-1] == bounds.shape[-1]:
            bounds[...] = guess.bound_prices(times) * self._spans * self._both_units
        constraints[self._rows] = guess.prices
        if constraints.shape[-1] > self._first_path:
            constraints[..., self._first_path :] = guess.path_prices(times) * self._spans
        constraints *= scales.constraints
        multipliers /= scales.cost

    def _tied(self, others: np.ndarray) -> np.ndarray:
        """The mean over time of the values that are one variable."""
        constants = others.shape[-1] - len(self.core.controls)
        spans = self._spans / self.mesh.edges[-1]
        if constants:
            others[..., :constants] = (others[..., :constants] * spans).sum(axis=(0, 1))
        if self.mesh.held.any():
            ties, controls = self.mesh.variables(), others[..., constants:]
            spans = np.broadcast_to(spans, ties.shape).ravel()
            means = np.bincount(ties.ravel(), controls.ravel() * spans)
            controls[...] = (means / np.bincount(ties.ravel(), spans))[ties]
        return others

    def _accumulated(self, defects: np.ndarray) -> np.ndarray:
        """The accumulators, from their defects while they were zero."""
        n = len(self.core.states)
        rises = _INTEGRALS @ defects[..., n:]
        before = np.cumsum(rises[:, -1], axis=0) - rises[:, -1]
        cells = np.arange(len(before))[:, None]
        starts = np.maximum.accumulate(np.where(self._keep[:, n:] == 0, cells, 0))
        return rises + (before - np.take_along_axis(before, starts, axis=0))[:, None]

    def shortfall(self) -> float:
        """How far the controls still are from the bounds that they press on, on average."""
        points, bounds = self.program.points(), slice(2 * len(self._units))
        slacks = points[..., self._part.slacks] * self._activity(points)[0] * self._weights
        return float(slacks[..., bounds].sum())

    def path(self, now: Outcome, reach: float = np.inf) -> Path:
        """The iterate. A control is put on the bound that it presses on, if within `reach`."""
        core, part, scales, edges = self.core, self._part, self.scales, self.mesh.edges
        points, n, size = self.program.points(), len(core.states), len(self._sizes)
        tight, loose = self._activity(points)
        others, count = self._on_bounds(points, tight, reach), len(self._units)
        decisions = others[0, 0, : len(core.graph.decisions)].copy()
        if self.stretch:
            edges = edges + others[0, 0, len(decisions)] * self.stretch.rates(edges)
        spans = np.diff(edges)[:, None, None] * WEIGHTS[:, None]
        multipliers = points[..., part.multipliers] * ~loose * scales.cost
        pressures = multipliers[..., : 2 * count] / spans / np.maximum(self._both_units, _TINY)
        multipliers = multipliers[..., 2 * count :] / scales.constraints
        prices = multipliers[self._rows]

        states = points[..., :size] * self._sizes
        entering = states[np.arange(-1, len(states) - 1), -1] * self._keep
        entering[0, :n] = core.with_decisions(decisions).x0
        accrued = points[..., -1].sum(axis=1) * scales.cost
        accrued += ((states[:, -1] - entering)[:, n:] * prices[self._sums]) @ self._directions
        worth = scales.cost / scales.states
        costates = points[..., part.costates][..., :n] * worth, points[:, -1, part.drops] * worth
        return Path(
            Curve.through(edges, NODES, np.concatenate([entering[:, None], states], 1)[..., :n]),
            Curve.through(edges, RADAU, others[..., count - len(core.controls) :]),
            costates_from(edges, *costates),
            prices,
            Curve.through(edges, RADAU, multipliers[..., self._first_path :] / spans),
            now.cost * scales.cost,
            accrued,
            now.gap * scales.cost,
            decisions=decisions,
            bound_prices=Curve.through(edges, RADAU, pressures),
        )

    def _activity(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Which slacks vanish with the barrier, and which multipliers: Tapia's indicators."""
        part, earlier = self._part, self.program.points("earlier")
        slacks = points[..., part.slacks] / earlier[..., part.slacks]
        multipliers = points[..., part.multipliers] / earlier[..., part.multipliers]
        equalities = points[..., part.slacks] == 1
        return _CLEARLY * slacks < multipliers, (_CLEARLY * multipliers < slacks) & ~equalities

    def _on_bounds(self, points: np.ndarray, tight: np.ndarray, reach: float) -> np.ndarray:
        """The others in the problem's units, and on their bounds where they press on them."""
        size, count = len(self._sizes), len(self._units)
        others = self._offsets + points[..., size : size + count] * self._units
        reaches = np.where(np.arange(count) < count - len(self.core.controls), _HAIR, reach)
        for side, bound in enumerate(self._bounds):
            rows = slice(side * count, (side + 1) * count)
            near = points[..., self._part.slacks][..., rows] < reaches
            others = np.where(tight[..., rows] & near, bound, others)
        return others.clip(*self._bounds)


@per_graph
def _initial_states(graph: Graph, derived: Derivation) -> Pointwise:
    """With their first and second derivatives by the decisions."""
    slots = ca.vertcat(graph.x, graph.p)
    states, decisions = derived.chosen[: len(graph.states)], slots[graph.decision_slots]
    slopes = ca.jacobian(states, decisions)
    return Pointwise([slots], [states, slopes, ca.jacobian(ca.vec(slopes), decisions)])
