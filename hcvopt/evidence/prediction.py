"""A model's predictions for many values of its unknowns at once, and their derivatives."""

from functools import cached_property

import casadi as ca
import numpy as np

from hcvopt.codegen.entries import LANES, address, entry, workspace
from hcvopt.codegen.observation import Directions, Readings, observed_model
from hcvopt.model.core import Core
from hcvopt.model.derivation import Derivation
from hcvopt.model.graph import Graph, per_graph
from hcvopt.solvers.simulation.integrate import plan_segments
from hcvopt.solvers.trajectories.curve import Curve, merged, subdivided
from hcvopt.solvers.trajectories.forcing import forcing
from hcvopt.solvers.trajectories.timeline import timeline
from hcvopt_kernels.layout import OBSERVATION, Status

# A lane carries all the tangents unless they would have more entries than this. Then it carries
# one, and its neighbours the others: compiling would cost more than the shared work saves.
_MOST_TANGENTS = 200
# Explicit steps give way to implicit ones, which cost more in a larger model, at a pace of
# so many and so many more for each entry of the Jacobian.
_EXPLICIT_STEPS, _STEPS_PER_ENTRY = 3000, 2
_IMPLICIT_STEPS = 20_000
# Where pulses move with the unknowns, a grid of at most so many cells keeps them in sight.
_MOST_CELLS = 1000


class Predictor:
    """The `readings` at these `times`, as a function of some `slots` of the core's values.

    The core's derivation takes those slots as given, and applies to the `stated` values.
    """

    def __init__(
        self,
        core: Core,
        stated: np.ndarray,
        schedule: Curve,
        readings: Readings,
        slots: list[int],
        times: np.ndarray,
    ) -> None:
        self.core, self.schedule, self.readings, self.slots = core, schedule, readings, slots
        self.times, self.columns = times, readings.formulas.numel()
        self._moved = _moved_by(core.graph, core.derivation, tuple(slots))
        self._span = core.with_horizon(times[-1] or core.horizon)
        self.stated = np.append(stated[:-1], self._span.horizon)
        self._states = len(core.states) + readings.totals.numel()
        self._segments = self._plan()
        self._layouts: dict[Directions, np.ndarray] = {}

    def at(self, times: np.ndarray) -> "Predictor":
        return Predictor(self.core, self.stated, self.schedule, self.readings, self.slots, times)

    def around(self, values: np.ndarray) -> "Predictor":
        """The same, with its steps ending on the jumps that these values of the unknowns give."""
        core = self.core._replace(values=self._whole(values[None])[0])
        return Predictor(core, self.stated, self.schedule, self.readings, self.slots, self.times)

    @cached_property
    def moves_timeline(self) -> bool:
        force, n = forcing(self.core.graph), len(self.core.states)
        return force.present and any(n + i in force.slots for moved in self._moved for i in moved)

    @cached_property
    def is_smooth(self) -> bool:
        """Whether the tangents are the derivatives. They miss a jump that moves."""
        return not _moves_jumps(self.core.graph, self.readings, self._moved)

    def predict(self, values: np.ndarray, tol: float) -> np.ndarray:
        """(rows, times*columns) from values (rows, slots). A row that fails is NaN."""
        return self._integrate(self._stack(values, False), (), tol)

    def linearise(self, values: np.ndarray, tol: float) -> np.ndarray:
        """(rows, 1 + slots, times*columns): the predictions, then their derivatives."""
        count, k, stack = len(values), len(self.slots), self._stack(values, True)
        if k * self._states <= _MOST_TANGENTS:
            found = self._integrate(stack, self._moved, tol)
            by_time = found.reshape(count, len(self.times), 1 + k, self.columns)
            return by_time.swapaxes(1, 2).reshape(count, 1 + k, -1)
        pairs = np.stack([stack[:, :1].repeat(k, axis=1), stack[:, 1:]], axis=2)
        moved = tuple(sorted(set().union(*self._moved)))
        found = self._integrate(pairs.reshape(count * k, 2, -1), (moved,), tol)
        found = found.reshape(count, k, len(self.times), 2, self.columns)
        whole = np.concatenate([found[:, :1, :, 0], found[:, :, :, 1]], axis=1)
        return whole.reshape(count, 1 + k, -1)

    def _plan(self) -> np.ndarray:
        schedule = self.schedule
        if self.moves_timeline:
            ends = np.array([0.0, self._span.horizon])
            cells = min(2 * ends[1] / np.diff(timeline(self._span).edges).min(), _MOST_CELLS)
            schedule = schedule.on(merged(subdivided(ends, int(cells)), schedule.edges))
        elif not self.core.controls:
            return plan_segments(self._span, None, self.times).segments
        return plan_segments(self._span, schedule, self.times).segments

    def _whole(self, values: np.ndarray) -> np.ndarray:
        whole = self.stated[None].repeat(len(values), axis=0)
        whole[:, self.slots] = values
        return self.core.derivation.apply(whole) if self.core.derivation else whole

    @cached_property
    def _blank(self) -> np.ndarray:
        """A stack for one row, as it is if nothing is derived."""
        blank = np.zeros((1, 1 + len(self.slots), len(self.core.values) + 1))
        blank[0, 0, :-1] = self.stated
        blank[0, 1 + np.arange(len(self.slots)), self.slots] = 1.0
        return blank

    def _stack(self, values: np.ndarray, with_tangents: bool) -> np.ndarray:
        """(rows, 1 or 1 + slots, values + 1): the value vector, and its derivatives. Then a 0."""
        stack = self._blank[:, : None if with_tangents else 1].repeat(len(values), axis=0)
        if not self.core.derivation:
            stack[:, 0, self.slots] = values
            return stack
        stack[:, 0, :-1] = whole = self._whole(values)
        if with_tangents:
            stack[:, 1:, :-1] = self.core.derivation.jacobian(whole, self.slots).swapaxes(1, 2)
        return stack

    def _layout(self, directions: Directions) -> np.ndarray:
        """Where each of the kernel's values stands in a flat stack."""
        if directions not in self._layouts:
            n, width = len(self.core.states), len(self.core.values) + 1
            state = [*range(n), *[width - 1] * (self._states - n)]
            starts = [width * j + i for j in range(1 + len(directions)) for i in state]
            moves = [width * j + n + i for j, moved in enumerate(directions, 1) for i in moved]
            self._layouts[directions] = np.array([*starts, *range(n, width - 2), *moves, width - 2])
        return self._layouts[directions]

    def _integrate(self, stack: np.ndarray, directions: Directions, tol: float) -> np.ndarray:
        rows = stack.reshape(len(stack), -1).take(self._layout(directions), axis=1)
        found, status = self._kernel(rows, directions, tol, stiff=False)
        if status.any():
            if (slow := status == Status.UNRESOLVED).any():
                found[slow], status[slow] = self._kernel(rows[slow], directions, tol, stiff=True)
            found[status != 0] = np.nan
        return found

    def _kernel(
        self, rows: np.ndarray, directions: Directions, tol: float, stiff: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        model = observed_model(self.core.graph, self.readings, directions, stiff)
        count, segments, times = len(rows), self._segments, len(self.times)
        found = np.empty((count, times * self.columns * (1 + len(directions))))
        steps = _IMPLICIT_STEPS if stiff else _EXPLICIT_STEPS + _STEPS_PER_ENTRY * self._states**2
        limits = steps, not stiff, self._span.horizon, tol
        run = np.array([(address(segments), *segments.shape, times, *limits)], OBSERVATION)
        status = np.empty(count)
        entry("observe stiff" if stiff else "observe", LANES)(
            address(model.record),
            address(run),
            workspace(LANES * model.rows),
            address(rows),
            count,
            address(found),
            address(status),
        )
        return found, status


@per_graph
def _moved_by(graph: Graph, derivation: Derivation, slots: tuple[int, ...]) -> Directions:
    """For each slot, the entries of `p` that follow it."""
    n, symbols = len(graph.states), ca.vertcat(graph.x, graph.p)
    pattern = ca.jacobian_sparsity(derivation.expressions()[n:, 0], symbols[list(slots)])
    moved: list[set[int]] = [set() for _ in slots]
    for row, column in zip(*pattern.get_triplet(), strict=True):
        moved[column].add(row)
    settled = {slot - n for slot in graph.initials} if graph.steady_start else set()
    return tuple(tuple(sorted(each | settled)) for each in moved)


@per_graph
def _moves_jumps(graph: Graph, readings: Readings, moved: Directions) -> bool:
    """Whether a step depends on a state, or on both the time and an unknown."""
    unknown = ca.vertcat(ca.SX(0, 1), *(graph.p[i] for i in set().union(*moved)))
    rates = ca.vertcat(graph.rates, readings.integrands)
    function = ca.Function("f", ca.symvar(rates), [rates])
    nodes = function.instructions_sx()
    jumps = (ca.OP_LE, ca.OP_LT, ca.OP_FLOOR, ca.OP_CEIL, ca.OP_TAN)
    found = [
        nodes[k] for k in range(function.n_instructions()) if function.instruction_id(k) in jumps
    ]
    return bool(found) and ca.depends_on(ca.vertcat(*found), ca.vertcat(graph.x, unknown))
