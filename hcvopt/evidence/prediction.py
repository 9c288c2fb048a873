"""A model's predictions for many values of its unknowns at once, and their derivatives."""

from collections.abc import Callable
from copy import copy
from functools import cached_property
from typing import NamedTuple

import casadi as ca
import numpy as np

from hcvopt.codegen.entries import LANES, Pinned, address, entry, workspace
from hcvopt.codegen.observation import Directions, Readings, observed_model
from hcvopt.model.core import Core
from hcvopt.model.derivation import Derivation
from hcvopt.model.graph import Graph, per_graph
from hcvopt.solvers.simulation.integrate import plan_segments
from hcvopt.solvers.trajectories.curve import Curve, merged, subdivided
from hcvopt.solvers.trajectories.forcing import forcing
from hcvopt.solvers.trajectories.timeline import timeline
from hcvopt_kernels.fits.layout import OBSERVATION
from hcvopt_kernels.layout import Status

# A lane carries all the tangents unless they would have more entries than this. Then it carries
# one, and its neighbours the others: compiling would cost more than the shared work saves.
_MOST_TANGENTS = 200
# Explicit steps give way to implicit ones, which cost more in a larger model, at a pace of
# so many and so many more for each entry of the Jacobian.
_EXPLICIT_STEPS, _STEPS_PER_ENTRY = 3000, 2
_IMPLICIT_STEPS = 20_000
# Where pulses move with the unknowns, a grid of at most so many cells keeps them in sight.
_MOST_CELLS = 1000
_JUMPS = ca.OP_LE, ca.OP_LT, ca.OP_FLOOR, ca.OP_CEIL, ca.OP_TAN


class Influence(NamedTuple):
    """What some slots of the value vector move."""

    directions: Directions
    timeline: bool
    jumps: bool  # whether a jump of the rates moves, which tangents cannot see


class Predictor:
    """The `readings` at these `times`, as a function of some `slots` of the core's values.

    The core's derivation takes those slots as given, and applies to the `stated` values. Results
    are (rows, times, 1 + directions, columns), and NaN in a row that cannot be integrated.
    """

    def __init__(
        self,
        core: Core,
        stated: np.ndarray,
        schedule: Curve | None,
        readings: Readings,
        slots: list[int],
        times: np.ndarray,
    ) -> None:
        self.core, self.schedule, self.readings, self.slots = core, schedule, readings, slots
        self.times, self.stated = times, stated.copy()
        self.stated[-1] = times[-1] or core.horizon
        self._moved, self.moves_timeline, jumps = _influence(
            core.graph, core.derivation, readings, tuple(slots)
        )
        self._derivation, self._is_derived = core.derivation, bool(core.derivation)
        self._is_narrow = len(slots) * (len(core.states) + readings.total_count) <= _MOST_TANGENTS
        self.is_smooth, self.is_direct = not jumps, self._is_narrow and not self._is_derived
        self._segments = self._plan(core.with_horizon(self.stated[-1]))

    def at(self, times: np.ndarray) -> "Predictor":
        other = Predictor(self.core, self.stated, self.schedule, self.readings, self.slots, times)
        other._derivation = self._derivation
        return other

    def around(self, values: np.ndarray) -> "Predictor":
        """The same, for values near these: steps end on their jumps, and a start settles sooner."""
        if not (self.moves_timeline or self.core.graph.steady_start):
            return self
        other, whole = copy(self), self._stack(values[None], False)[0, 0, :-1]
        if np.isfinite(whole).all():
            other.core = self.core._replace(values=whole)
            other._segments, other._derivation = (
                other._plan(other.core),
                self._derivation.near(whole),
            )
        return other

    def shape(self, rows: int, directions: int) -> tuple[int, int, int, int]:
        return rows, len(self.times), 1 + directions, self.readings.count

    def predict(self, values: np.ndarray, tol: float) -> np.ndarray:
        """From values (rows, slots)."""
        if self._is_derived:
            return self._integrate(self._stack(values, False), (), tol)
        found, update = self._updater(values, (), tol)
        update()
        return found

    def linearise(self, values: np.ndarray, tol: float) -> np.ndarray:
        """As `predict`, with a direction for each slot."""
        count, k, stack = len(values), len(self.slots), self._stack(values, True)
        if self._is_narrow:
            return self._integrate(stack, self._moved, tol)
        pairs = np.stack([stack[:, :1].repeat(k, axis=1), stack[:, 1:]], axis=2)
        moved = tuple(sorted(set().union(*self._moved)))
        found = self._integrate(pairs.reshape(count * k, 2, -1), (moved,), tol)
        found = found.reshape(count, k, *found.shape[1:]).swapaxes(1, 2)
        return np.concatenate([found[:, :, :1, 0], found[:, :, :, 1]], axis=2)

    def lineariser(self, values: np.ndarray, tol: float) -> tuple[np.ndarray, Callable[[], None]]:
        """If `is_direct`: a result of `linearise`, and what updates it as the values change."""
        return self._updater(values, self._moved, tol)

    def _updater(
        self, values: np.ndarray, directions: Directions, tol: float
    ) -> tuple[np.ndarray, Callable[[], None]]:
        blank = self._blank.take(_places(self.core.graph, self.readings, directions))
        places = _places_of_slots(self.core.graph, self.readings, directions, tuple(self.slots))
        rows = blank[None].repeat(len(values), axis=0)
        found, run = self._runner(rows, directions, tol)

        def update() -> None:
            rows[:, places] = values
            run()

        return found, update

    def _plan(self, core: Core) -> np.ndarray:
        schedule, core = self.schedule, core._replace(graph=_timed(core.graph, self.readings))
        if self.moves_timeline:
            ends = np.array([0.0, core.horizon])
            cells = min(2 * ends[1] / np.diff(timeline(core).edges).min(), _MOST_CELLS)
            schedule = schedule or Curve.constant(ends, core.rest)
            schedule = schedule.on(merged(subdivided(ends, int(cells)), schedule.edges))
        return plan_segments(core, schedule, self.times).segments

    @cached_property
    def _blank(self) -> np.ndarray:
        """A stack for one row, as it is if nothing is derived."""
        blank = np.zeros((1, 1 + len(self.slots), len(self.stated) + 1))
        blank[0, 0, :-1] = self.stated
        for direction, slot in enumerate(self.slots, 1):
            blank[0, direction, slot] = 1.0
        return blank

    def _stack(self, values: np.ndarray, with_tangents: bool) -> np.ndarray:
        """(rows, 1 or 1 + slots, values + 1): the value vector, and its derivatives. Then a 0."""
        stack = self._blank[:, : None if with_tangents else 1].repeat(len(values), axis=0)
        stack[:, 0, self.slots] = values
        if self._is_derived:
            stack[:, 0, :-1] = whole = self._derivation.apply(stack[:, 0, :-1])
            if with_tangents:
                stack[:, 1:, :-1] = self._derivation.jacobian(whole, self.slots).swapaxes(1, 2)
        return stack

    def _rows(self, stack: np.ndarray, directions: Directions) -> np.ndarray:
        places = _places(self.core.graph, self.readings, directions)
        return stack.reshape(len(stack), -1).take(places, axis=1)

    def _integrate(self, stack: np.ndarray, directions: Directions, tol: float) -> np.ndarray:
        found, run = self._runner(self._rows(stack, directions), directions, tol)
        run()
        return found

    def _runner(
        self, rows: np.ndarray, directions: Directions, tol: float, stiff: bool = False
    ) -> tuple[np.ndarray, Callable[[], None]]:
        """A result, and what fills it from the rows as they then are."""
        model = observed_model(self.core.graph, self.readings, directions, stiff)
        found, status = np.empty(self.shape(len(rows), len(directions))), np.empty(len(rows))
        steps = _EXPLICIT_STEPS + _STEPS_PER_ENTRY * len(self.core.states) ** 2
        limits = _IMPLICIT_STEPS if stiff else steps, not stiff, self.stated[-1], tol
        plan = address(self._segments), *self._segments.shape, len(self.times)
        record = np.array([(*plan, *limits)], OBSERVATION)
        kernel = entry("observe stiff" if stiff else "observe", LANES)
        arguments = address(rows), len(rows), address(found), address(status)
        pinned = Pinned(address(record), record)

        def run() -> None:
            kernel(model.at, pinned.at, workspace(LANES * model.rows), *arguments)
            if np.count_nonzero(status):
                found[status != 0] = np.nan
                if not stiff and (slow := status == Status.UNRESOLVED).any():
                    again, rerun = self._runner(rows[slow], directions, tol, stiff=True)
                    rerun()
                    found[slow] = again

        return found, run


@per_graph
def _timed(graph: Graph, readings: Readings) -> Graph:
    """The graph whose timeline counts. Its running cost is what the totals integrate."""
    if not ca.depends_on(readings.integrands, ca.vertcat(graph.t, graph.w)):
        return graph
    other = copy(graph)
    other.running, other.derived = ca.sum1(readings.integrands), {}
    return other


@per_graph
def _places(graph: Graph, readings: Readings, directions: Directions) -> np.ndarray:
    """Where each of the kernel's values stands in a flat stack."""
    n, width = len(graph.states), len(graph.slot_names) + 2
    state = [*range(n), *[width - 1] * readings.total_count]
    starts = [width * j + i for j in range(1 + len(directions)) for i in state]
    moves = [width * j + n + i for j, moved in enumerate(directions, 1) for i in moved]
    return np.array([*starts, *range(n, width - 2), *moves, width - 2])


@per_graph
def _places_of_slots(
    graph: Graph, readings: Readings, directions: Directions, slots: tuple[int, ...]
) -> np.ndarray:
    """Where each of these stands among the kernel's values."""
    places = _places(graph, readings, directions).tolist()
    return np.array([places.index(slot) for slot in slots])


@per_graph
def _influence(
    graph: Graph, derivation: Derivation, readings: Readings, slots: tuple[int, ...]
) -> Influence:
    n, symbols = len(graph.states), ca.vertcat(graph.x, graph.p)
    pattern = ca.jacobian_sparsity(derivation.expressions()[n:, 0], symbols[list(slots)])
    # A steady start may move every initial(...).
    moved = [{slot - n for slot in graph.initials if graph.steady_start} for _ in slots]
    for row, column in zip(*pattern.get_triplet(), strict=True):
        moved[column].add(row)
    every, force = sorted(set().union(*moved)), forcing(_timed(graph, readings))

    rates = ca.vertcat(graph.rates, readings.integrands)
    function = ca.Function("f", ca.symvar(rates), [rates])
    nodes = enumerate(function.instructions_sx().elements())
    jumps = ca.vertcat(ca.SX(0, 1), *(x for k, x in nodes if function.instruction_id(k) in _JUMPS))
    return Influence(
        tuple(tuple(sorted(each)) for each in moved),
        force.present and any(n + i in force.slots for i in every),
        ca.depends_on(jumps, ca.vertcat(graph.x, *(graph.p[i] for i in every))),
    )
