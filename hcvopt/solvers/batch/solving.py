"""Solve one chunk of a batch: in SIMD lanes or a kernel call each, and singly where those fail."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from hcvopt.codegen.rk4 import sweep_lanes
from hcvopt.errors import STATUSES, ProblemError, SolveError
from hcvopt.model.core import Core
from hcvopt.model.problem import Problem, settled_at
from hcvopt.solvers.batch.scenarios import Changes, alike_in_time
from hcvopt.solvers.entry.solve import solve_from
from hcvopt.solvers.optimality.gradient import needs_path
from hcvopt.solvers.results.remarks import negative_compartments
from hcvopt.solvers.results.solution import Solution
from hcvopt.solvers.simulation.lowering import core_of, lowered
from hcvopt.solvers.sweep.mesh_sequence import LevelOptimum, sequence_for, suits_sequence
from hcvopt.solvers.trajectories.curve import Curve
from hcvopt.solvers.trajectories.forcing import forcing
from hcvopt.solvers.trajectories.options import Options
from hcvopt.solvers.trajectories.signs import negative_mark, nodes_of
from hcvopt_kernels.layout import ERROR, LEVEL, NEGATIVE, OBJECTIVE, PASSES, STATUS, Status

if TYPE_CHECKING:
    from hcvopt.solvers.sweep.newton.scenarios import Rounds

SOLVERS = ("sweep", "collocation")
# So many rows are solved first, to foresee the work of the others.
_FIRST_FEW, _BAND = 256, 128
# A finer mesh is as much work as so many passes on the coarser ones.
_PASSES_A_LEVEL = 3


class Solved(NamedTuple):
    """An entry for each row."""

    objective: np.ndarray
    status: np.ndarray  # its place in STATUSES
    method: np.ndarray  # its place in SOLVERS
    error: np.ndarray
    iterations: np.ndarray
    negative: np.ndarray  # the compartment that turns negative, or -1
    decisions: np.ndarray  # (rows, decisions)
    gradient: np.ndarray  # (rows, values), or no columns
    solutions: np.ndarray  # of objects, or empty


@np.errstate(all="ignore")
def _in_order_of_work(
    solve: Callable[[np.ndarray], np.ndarray], members: np.ndarray, numbers: np.ndarray
) -> None:
    """Lanes wait for their slowest, so put rows side by side that look alike in their work.

    A linear fit to the first few foresees it. Within each band of it, rows go by the error that
    their coarsest mesh is foreseen to have. No answer depends on the order.
    """
    if len(members) >= 3 * _FIRST_FEW:
        first, members = members[:_FIRST_FEW], members[_FIRST_FEW:]
        signs, known = np.nan_to_num(solve(first), posinf=0, neginf=0), numbers[first]
        spreads = np.ptp(known, axis=0) + 1e-300
        scaled = np.nan_to_num((known - known.mean(axis=0)) / spreads, posinf=0, neginf=0)
        slopes = np.linalg.lstsq(scaled, signs, rcond=1e-8)[0].T / spreads
        work, roughness = (np.einsum("ij,j", numbers, own)[members] for own in slopes)
        bands = np.empty(len(members), np.int16)
        bands[work.argsort()] = np.arange(len(members)) // _BAND
        order = roughness.argsort()
        members = members[order[bands[order].argsort(kind="stable")]]
    solve(members)


class SolveJob(NamedTuple):
    """What every chunk of one batch shares."""

    problem: Problem
    options: Options
    gradient: bool
    trajectories: bool
    own_bounds: bool = False  # whether rows differ in their bounds, which lanes share

    @property
    def in_lanes(self) -> bool:
        """Whether rows are solved side by side in the kernel, rather than one by one."""
        core, options = lowered(self.problem, self.options)
        if options.method == "collocation" or self.own_bounds:
            return False
        unseen = self.gradient and needs_path(core.graph)
        return suits_sequence(core, options) and not unseen

    def rounds(self) -> "Rounds | None":
        """What solves a row in one call, where lanes cannot."""
        if self.in_lanes or self.own_bounds or self.gradient or self.trajectories:
            return None
        # Imported late, as most batches run in lanes.
        from hcvopt.solvers.selection.adaptive import suits_rounds
        from hcvopt.solvers.sweep.newton.scenarios import rounds_for

        core, options = lowered(self.problem, self.options)
        with suppress(SolveError):  # Each row then meets it again, singly.
            return rounds_for(core, options) if suits_rounds(core, options) else None
        return None

    def holds_lock(self, changes: Changes) -> bool:
        """Whether rows are likely to be solved singly, which threads could not share."""
        retimed = "horizon" in changes.names or len(forcing(self.problem.graph).slots)
        return not self.in_lanes and bool(retimed or not self.rounds())

    def run(self, changes: Changes) -> Solved:
        (core, options), in_lanes = lowered(self.problem, self.options), self.in_lanes
        rows = np.ascontiguousarray(changes.rows(self.problem))
        found = self._blank(len(rows), in_lanes)
        dated = bool(core.tables) or isinstance(options.periods, tuple)
        for alike, members in alike_in_time(core, rows, dated) if in_lanes and len(rows) else ():
            with suppress(SolveError):  # Each row then meets it again, singly.
                solve = partial(self._side_by_side, alike, options, rows, changes, found)
                _in_order_of_work(solve, np.arange(len(rows))[members], changes.numbers)
        if len(rows) and (rounds := self.rounds()):
            _in_rounds(rounds, core, rows, found)
        limits = np.isnan(found.gradient).any(axis=1)
        for i in np.flatnonzero((found.status != Status.CONVERGED) | limits).tolist():
            tried = in_lanes and found.status[i] != Status.CONVERGED
            self._singly(changes.of_row(i), rows[i], tried, found, i)
        starts = rows[:, : len(core.states)]
        return found._replace(negative=negative_compartments(self.problem, starts, found.negative))

    def _blank(self, count: int, in_lanes: bool) -> Solved:
        graph = self.problem.graph
        objective, error = np.full((2, count), np.nan)
        status = np.full(count, STATUSES.index("failed"), np.int8)
        method = np.full(count, not in_lanes, np.int8)
        iterations, marks = np.zeros((2, count), int)
        gradient = np.full((count, len(graph.slot_names) * self.gradient), np.nan)
        decisions = np.full((count, len(graph.decisions)), np.nan)
        solutions = np.full(count * self.trajectories, None)
        return Solved(
            objective, status, method, error, iterations, marks, decisions, gradient, solutions
        )

    @np.errstate(all="ignore")  # A row that has no value gets a status.
    def _side_by_side(
        self,
        core: Core,
        options: Options,
        rows: np.ndarray,
        changes: Changes,
        found: Solved,
        members: np.ndarray,
    ) -> np.ndarray:
        """Fill in what is `found` for these members, and return their work and roughness."""
        sequence, values, sign = sequence_for(core, options), rows.take(members, 0), core.graph.sign
        sweeper, count = sequence.fine if self.gradient else sequence.plain, len(values)
        results = np.empty((count, sweeper.columns))
        gradients = np.empty((count, found.gradient.shape[1]))
        policies = np.empty((count, sweeper.stride * self.trajectories))
        sweeper.run(values, results, policies, gradients if self.gradient else None, sweep_lanes())
        found.objective[members] = sign * results[:, OBJECTIVE]
        found.status[members], found.error[members] = results[:, STATUS], results[:, ERROR]
        found.iterations[members], found.negative[members] = results[:, [PASSES, NEGATIVE]].T
        if self.gradient:
            totals = core.derivation.pull_back(values[:, :-1], gradients)
            found.gradient[members] = sign * totals + 0.0
        for at, i in enumerate(members) if self.trajectories else ():
            if results[at, STATUS]:
                continue
            own = settled_at(self.problem.with_values(**changes.of_row(i)), rows[i])
            level = LevelOptimum(core_of(own), sequence, results[at], policies[at]).trimmed()
            found.solutions[i] = Solution.of(own, self.options, level.optimum())
        work = results[:, PASSES] + _PASSES_A_LEVEL * results[:, LEVEL]
        return np.column_stack([work, np.log2(results[:, ERROR]) + 4 * results[:, LEVEL]])

    def _singly(
        self, values: dict[str, float], row: np.ndarray, sequence_tried: bool, found: Solved, i: int
    ) -> None:
        for column in found.objective, found.error, found.gradient:
            column[i] = np.nan
        found.iterations[i] = found.negative[i] = 0
        try:
            problem = settled_at(self.problem.with_values(**values), row)
            core_of(problem)
        except (ProblemError, SolveError):  # A formula or the steady start has no value here.
            found.status[i] = Status.NOT_FINITE
            return
        try:
            solution = solve_from(problem, self.options, None, sequence_tried)
        except SolveError as error:
            solution, found.status[i] = error.last_iterate, STATUSES.index(error.status)
        else:
            found.objective[i], found.status[i] = solution.objective, Status.CONVERGED
            found.negative[i] = negative_mark(nodes_of(solution._outline, len(problem.states)))
            found.decisions[i] = solution.decisions if problem.decisions else ()
            found.gradient[i] = solution._gradient if self.gradient else ()
        if solution is not None:
            found.method[i] = SOLVERS.index(solution.method)
            found.error[i], found.iterations[i] = solution.error_estimate, solution.iterations
        if self.trajectories:
            found.solutions[i] = solution


def _in_rounds(rounds: "Rounds", core: Core, rows: np.ndarray, found: Solved) -> None:
    timed = [*forcing(core.graph).slots, -1]
    for i in np.flatnonzero((rows[:, timed] == core.values[timed]).all(axis=1)).tolist():
        cost, error, iterations, states = rounds.solve(rows[i])
        if error < np.inf:
            found.objective[i], found.error[i] = core.graph.sign * cost, error
            found.status[i], found.method[i] = Status.CONVERGED, SOLVERS.index("sweep")
            found.iterations[i], nodes = iterations, nodes_of(Curve(*states), len(core.states))
            found.negative[i] = negative_mark(nodes) if nodes.min() < 0 else 0
