"""Solve, audit, and cut the cells where the error is: the loop that both methods share."""

import statistics
import sys
from functools import cached_property

import numpy as np

from hcvopt.errors import SolveError
from hcvopt.model.core import Core
from hcvopt.solvers.optimality.error_estimate import audit, costate_error
from hcvopt.solvers.optimality.gradient import gradient_along
from hcvopt.solvers.optimality.hamiltonian import shape_of
from hcvopt.solvers.optimality.smoothing import smoothed
from hcvopt.solvers.refinement.diagnosis import (
    diagnosed,
    stalled,
    state_lost,
    too_coarse,
    unresolved,
)
from hcvopt.solvers.refinement.initial_guess import InitialGuess, another_guess, initial_guess
from hcvopt.solvers.refinement.local_minima import Restarts, period_restarts
from hcvopt.solvers.refinement.marking import Attempt, pieces_for, pricing_cells, top_up
from hcvopt.solvers.refinement.method import Method, MethodClass, RadauMethod
from hcvopt.solvers.refinement.sliding import slide_switches, switches_creep
from hcvopt.solvers.trajectories.curve import Curve, merged
from hcvopt.solvers.trajectories.mesh import Mesh, Stretch, mesh_on, period_edges, required_edges
from hcvopt.solvers.trajectories.optimum import BarePath, Optimum, Source
from hcvopt.solvers.trajectories.options import Allowance, Effort, Options, is_limit
from hcvopt.solvers.trajectories.path import Path
from hcvopt_kernels.refinement.marking import LOCAL_ORDER, MAX_PIECES, PATH_SLACK

# Each round may cut a cell eightfold, so far fewer than these reach any tolerance.
MAX_ROUNDS = 30
# A slide may leave switches that creep on, but seldom more often than this.
_MOST_SLIDES = 8
# Failed meshes allowed: enough to try the initial guess again, then both ramps.
MAX_SETBACKS = 3
# A failure that a few unresolved cells explain counts as this share of a setback.
_LOCAL_SETBACK = 0.34
# They explain it if they are less than this share of the cells.
_FEW = 1 / 4
# After any other failure the cells are halved, while they are below this share of the limit.
_CHEAP = 1 / 8
# However low the method's limit on cells, a first mesh may grow by this factor.
_LEAST_GROWTH = 4
# A cell beside a required edge is a sliver if it is under this share of its neighbours.
_SLIVER = 0.25
# No cell starts out shorter than this share of its period, as rounding would blur it.
_BRIEFEST = 1e-9
# The gradient feels the square root of the gap in H, so it needs one below this share of `tol`.
_GRADIENT_GAP = 1e-3
# A sharper mesh may move the objective by this share of `tol`, which keeps the reported one true.
_SAME_OPTIMUM = 0.7
# Around switches and junctions, a cell is cut for the costates only if it wants so many pieces.
_WORTH_CUTTING = 1.5
# `tol` places a touch or a switch to its square root, and prices need a finer place.
_PRICING_PIECES = 16
# A restart is worth a round if H promises this share of `tol`.
_WORTH_RESTARTING = 0.1
# On a given mesh, restarts end once they replace less than this share of each stretch.
_LEAST_RESTART = 0.1
# States with a larger local error than this have not been resolved at all.
_WILD = 0.02
# Trajectories and gradients aim at this share of the tolerance.
_SHARPER = 0.03


def refine(
    method: MethodClass,
    core: Core,
    options: Options,
    start: Curve | None,
    allowance: Allowance,
    stretch: Stretch | None = None,
) -> Optimum:
    """One solve, from the initial guess to an Optimum or a SolveError."""
    initial = initial_guess(core, start)
    return Refinement(
        core, options, initial, method(core, options, initial, stretch), allowance
    ).run()


class Refinement:
    """The rounds of one solve. Afterwards it is the Source of its Optimum."""

    def __init__(
        self,
        core: Core,
        options: Options,
        initial: InitialGuess,
        method: Method,
        allowance: Allowance,
    ) -> None:
        self.core, self.options, self.initial = core, options, initial
        self.method, self.allowance = method, allowance
        self.last: Attempt | None = None
        self.setbacks, self.effort = 0.0, allowance.effort
        self.lost_states: list[str] = []
        self.failures: list[SolveError] = []
        # In a chain of warm starts, how many cells the first optimum had.
        self.first_cells = 0

    def run(self) -> Optimum:
        return self._run(self.first_mesh(), self.initial.path(self.core), self.initial.size or 1.0)

    def resume(self, mesh: Mesh, guess: Path, size: float) -> Optimum:
        """From an earlier optimum. Its initial guess may not be this core's, so none is retried."""
        self.setbacks = MAX_SETBACKS
        return self._run(mesh, guess, size)

    def _run(self, mesh: Mesh, guess: Path, size: float) -> Optimum:
        core = self.core
        with np.errstate(all="ignore"):
            try:
                attempt = self._converge(mesh, guess, size)
                self.last = attempt if attempt.mesh.period is None else self._best_near(attempt)
            except SolveError as error:
                path = error.last_iterate or (self.last.path if self.last else self._first_guess())
                plain = is_limit(error) or self.options.relaxation
                explained = error if plain else diagnosed(error, core, path, self.initial)
                if self.lost_states and explained.status in ("not converged", "unresolved"):
                    explained = state_lost(self.lost_states[-1])
                explained.last_iterate = self._optimum(path, BarePath(path), False)
                raise explained from None
        return self._optimum(self.last.path, self, True)

    @cached_property
    def path(self) -> Path:
        """The trajectories, which take more care than the objective and so wait until asked for."""
        if Effort.ROUGH in self.effort:
            return self.answer.path._replace(size=self.answer.size)
        mesh, path, report, size = self._sharpened[:4]
        if mesh.period is None:
            path = smoothed(self.core, path, report, size, self.options.tol)
        return path._replace(size=size)

    def gradient(self) -> np.ndarray:
        answer = self.answer
        # The gradient feels the square root of the gap.
        exact = answer.report.gap.sum() <= _GRADIENT_GAP * self.options.tol * answer.size
        exact = exact and not pricing_cells(self.core, answer).any()
        return gradient_along(self.core, (answer if exact else self._sharpened).path)

    @property
    def answer(self) -> Attempt:
        assert self.last is not None
        return self.last

    @cached_property
    @np.errstate(all="ignore")
    def _sharpened(self) -> Attempt:
        """The optimum after one more round, as the objective hardly feels a policy's error."""
        attempt, tol = self.answer, self.options.tol
        mesh, path, report, size = attempt[:4]
        rough = np.nan_to_num(costate_error(self.core, path) / np.sqrt(tol)) ** (1 / LOCAL_ORDER)
        pieces = np.ceil(rough).clip(1, MAX_PIECES).astype(int)
        if report.active.any() or (mesh.period is None and report.flat.any()):
            # Switches are fine already, and multipliers are rough at junctions on any mesh.
            pieces[report.active | (rough < _WORTH_CUTTING)] = 1
        else:
            pieces = pieces.clip(pieces_for(self.core, attempt, _SHARPER * tol, self.method.order))
        pieces[pricing_cells(self.core, attempt)] = _PRICING_PIECES
        if self.options.mesh or pieces.max() == 1:
            return attempt
        mesh = mesh.split(self._rounded(pieces, attempt.errors))
        self.method.options = self.options._replace(verbose=False, time_limit=None)
        try:
            finer = self._assessed(mesh, self.method.solve(mesh, path, size, Allowance(Options())))
        except SolveError:
            return attempt
        same = abs(finer.path.cost - path.cost) <= _SAME_OPTIMUM * tol * size
        return finer if same and finer.error <= tol else attempt

    def _optimum(self, path: Path, source: Source, converged: bool) -> Optimum:
        error = self.last.error if self.last and self.last.path is path else np.inf
        facts = self.core.graph.sign * path.cost, error, self.method.name
        return Optimum(*facts, self.allowance.iterations, source, converged, outline=path.states)

    def _best_near(self, best: Attempt) -> Attempt:
        """Over whole periods H only hints at a better policy, so each hint is solved from."""
        hints = period_restarts(self.core, best, self.options.tol)
        while hints:
            try:
                self.setbacks = 0.0
                found = self._converge(best.mesh, hints.pop(0), best.size)
            except SolveError as error:
                if is_limit(error):
                    raise
                continue
            if found.path.cost < best.path.cost - self.options.tol * best.size:
                best, hints = found, period_restarts(self.core, found, self.options.tol)
        return best

    def _converge(self, mesh: Mesh, guess: Path, size: float) -> Attempt:
        """Each round solves and audits. Then it ends, slides the switches, or cuts cells."""
        core, options, tol = self.core, self.options, self.options.tol
        earlier: Attempt | None = None
        slides = _MOST_SLIDES if isinstance(self.method, RadauMethod) and not options.mesh else 0
        limit, restarts = max(self.method.max_cells, _LEAST_GROWTH * len(mesh.held)), Restarts(core)
        for _ in range(MAX_ROUNDS):
            try:
                path = self.method.solve(mesh, guess, size, self.allowance)
            except SolveError as error:
                mesh, guess = self._after_setback(error, mesh, limit)
                continue
            attempt = self._assessed(mesh, path)
            attempt = self.last = restarts.better(
                attempt.checked_against(earlier) if earlier else attempt
            )
            mesh, size = attempt.mesh, attempt.size
            self._print_progress(attempt)
            pieces = pieces_for(core, attempt, tol, self.method.order)
            if attempt.error <= tol and self._is_resolved(attempt, pieces):
                return attempt
            self.lost_states += [attempt.lost] * bool(attempt.lost)
            if len(self.lost_states) > MAX_SETBACKS:
                raise state_lost(attempt.lost)
            unsettled = attempt.slack > max(tol / 2, attempt.errors.sum())
            self.setbacks += unsettled
            if unsettled and (self.setbacks > MAX_SETBACKS or options.relaxation):
                raise stalled(attempt, self.method.name, options)
            may_slide = slides and attempt.error > tol
            if may_slide and earlier and (moved := self._slid_if_creeping(attempt, earlier)):
                (mesh, guess), earlier, slides = moved, None, slides - 1
                continue
            promising = attempt.error > tol and attempt.missed.sum() > _WORTH_RESTARTING * tol
            restart = promising and restarts.is_due()
            if options.mesh:
                if not (unsettled or (restart and restarts.share > _LEAST_RESTART)):
                    raise too_coarse(attempt, tol)
            elif pieces.sum() > limit:
                break
            else:
                mesh = self._held_where_flat(attempt).split(self._rounded(pieces, attempt.errors))
            guess = restarts.restart(attempt, mesh.edges) if restart else attempt.path
            earlier = None if restart else attempt
        raise unresolved(core, self.last, self.method.name, tol)

    def _slid_if_creeping(self, attempt: Attempt, earlier: Attempt) -> tuple[Mesh, Path] | None:
        if not switches_creep(self.core, attempt, earlier):
            return None
        return slide_switches(type(self.method), self.core, self.options, attempt, self.allowance)

    def _assessed(self, mesh: Mesh, path: Path) -> Attempt:
        return Attempt.of(self.core, mesh, path, self.options.tol, self.initial)

    def _after_setback(self, error: SolveError, mesh: Mesh, limit: int) -> tuple[Mesh, Path]:
        """A mesh and a guess to try next. A coarse mesh can fail where the problem is sound."""
        if is_limit(error) or self.options.mesh or self.options.relaxation:
            raise error
        self.failures.append(error)
        path, cells = error.last_iterate, len(mesh.held)
        wild = audit(self.core, path, False).state_error > _WILD
        if 0 < wild.sum() < _FEW * cells and cells + MAX_PIECES * wild.sum() < limit:
            self.setbacks += _LOCAL_SETBACK
            pieces, guess = np.where(wild, MAX_PIECES, 1), path._replace(cost=np.nan)
        else:
            self.setbacks += 1
            pieces = np.full(cells, 2 if cells < _CHEAP * self.method.max_cells else 1)
            another = another_guess(self.core, self.initial, int(self.setbacks) - 1)
            if another.failure and self.setbacks > 1:
                raise error  # No policy tried can even be simulated.
            guess = another.path(self.core)
        if Effort.HASTY in self.effort and (error.status == "infeasible" or self.setbacks > 1):
            raise error
        if self.setbacks > MAX_SETBACKS:
            usual = statistics.mode(failure.status for failure in reversed(self.failures))
            raise next(failure for failure in reversed(self.failures) if failure.status == usual)
        return mesh.split(pieces), guess

    def _first_guess(self) -> Path:
        return self.initial.path(self.core)._replace(cost=self.initial.cost)

    def first_mesh(self) -> Mesh:
        core = self.core
        edges = required_edges(core, self.options)
        if not self.options.mesh:
            wanted = self.method.first_edges()
            # Drop those that would leave a sliver beside a required edge.
            nearest = edges[np.rint(np.interp(wanted, edges, range(len(edges)))).astype(int)]
            apart = np.abs(wanted - nearest)[1:-1] > _SLIVER * (wanted[2:] - wanted[:-2]) / 2
            edges = merged(edges, wanted[1:-1][apart], self._period_openings())
        shape = shape_of(core.graph)
        return mesh_on(core, self.options, edges, shape.affine & ~shape.steering)

    def _period_openings(self) -> np.ndarray:
        """No cell has a point at its start, so a limit on held controls needs a cell of an instant.

        It is often tightest just as a period begins, which halving would approach at first order.
        """
        core, periods = self.core, self.options.periods
        if periods is None or not shape_of(core.graph).mixed_constraints:
            return np.empty(0)
        changes = period_edges(core, periods)
        return changes[:-1] + max(self.options.tol, _BRIEFEST) * np.diff(changes)

    def _held_where_flat(self, attempt: Attempt) -> Mesh:
        """Three values to a cell ring where H is flat, unless a path constraint steadies them."""
        mesh, _, report = attempt[:3]
        if mesh.period is not None:
            return mesh
        return mesh._replace(held=report.flat & ~report.steered)

    def _is_resolved(self, attempt: Attempt, pieces: np.ndarray) -> bool:
        """Whether the trajectories are good enough, given that the objective is."""
        if not (self.options.mesh or Effort.ROUGH in self.effort):
            return pieces.max() == 1
        report = attempt.report
        holds = report.violation.max(initial=0) <= PATH_SLACK * self.options.tol
        return (holds or Effort.ROUGH in self.effort) and report.state_error.max() < _WILD

    def _rounded(self, pieces: np.ndarray, errors: np.ndarray) -> np.ndarray:
        """Give the cells that the method adds to those with the most error left."""
        cells = int(pieces.sum())
        top_up(pieces, errors, self.method.rounded(cells) - cells)
        return pieces

    def _print_progress(self, attempt: Attempt) -> None:
        if self.options.verbose:
            print(
                f"{self.method.name}: {len(attempt.errors)} cells, {self.allowance.iterations} "
                f"iterations, objective {self.core.graph.sign * attempt.path.cost:.10g}, "
                f"relative error {attempt.error:.1e}",
                file=sys.stderr,
            )
