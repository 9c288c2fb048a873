"""Solve, audit, and cut the cells where the error is: the loop that both methods share."""

import sys
from collections.abc import Callable
from typing import Protocol

import numpy as np

from hcvopt.errors import SolveError
from hcvopt.model.problem import Problem, control_bounds
from hcvopt.solvers.arcs import FINE, INTERIOR, kinds_of
from hcvopt.solvers.audit import Audit, audit, scan
from hcvopt.solvers.curve import GAUSS, Curve, merged
from hcvopt.solvers.diagnosis import diagnosed
from hcvopt.solvers.hamiltonian import Along, shape_of
from hcvopt.solvers.mesh import Mesh, mesh_on, required_edges
from hcvopt.solvers.options import Allowance, Options
from hcvopt.solvers.path import Path
from hcvopt.solvers.pilot import Pilot
from hcvopt.solvers.solution import Detail, Solution
from hcvopt.solvers.tidy import tidied

MAX_ROUNDS, MAX_SETBACKS, MAX_PIECES = 30, 3, 8
# Path constraints hold everywhere to this many times `tol`, relative to their size.
PATH_SLACK = 10
# A singular arc is drawn in steps no longer than this share of the horizon.
_SINGULAR_STEP = 1 / 100


class Method(Protocol):
    """A way to solve a problem on one mesh."""

    name: str
    order: int
    max_cells: int

    def first_edges(self) -> np.ndarray: ...

    def rounded(self, cells: int) -> int:
        """The count of cells to use when at least so many are needed."""

    def solve(self, mesh: Mesh, guess: Path, size: float, allowance: Allowance) -> Path:
        """A SolveError's `last_iterate` is a Path here."""


class Refinement:
    """One solve, from the pilot's flight to a Solution or a SolveError."""

    def __init__(
        self, problem: Problem, options: Options, pilot: Pilot, method: Method, allowance: Allowance
    ) -> None:
        self.problem, self.options, self.pilot = problem, options, pilot
        self.method, self.allowance = method, allowance
        self.path: Path | None = None
        self.error = np.inf

    def run(self) -> Solution:
        try:
            with np.errstate(all="ignore"):
                detail = self._converge()
        except SolveError as error:
            path = error.last_iterate or self.path or self.pilot.path(self.problem)
            explained = diagnosed(error, self.problem, path, self.pilot)
            explained.last_iterate = self._solution(path, Detail.of(path), False)
            raise explained from None
        assert self.path is not None
        return self._solution(self.path, detail, True)

    def _solution(
        self, path: Path, detail: Detail | Callable[[], Detail], converged: bool
    ) -> Solution:
        objective, iterations = self.problem.graph.sign * path.cost, self.allowance.iterations
        facts = objective, float(self.error), self.method.name, iterations
        return Solution(self.problem, *facts, self.options, detail, converged)

    def _converge(self) -> Callable[[], Detail]:
        problem, options, tol = self.problem, self.options, self.options.tol
        mesh, guess, size = self._first_mesh(), self.pilot.path(problem), self.pilot.size or 1.0
        limit = max(self.method.max_cells, 4 * len(mesh.held))
        setbacks, caution, before_leap = 0, 0.0, None
        for _ in range(MAX_ROUNDS):
            try:
                path = self.method.solve(mesh, guess, size, self.allowance)
            except SolveError as error:
                setbacks += 1
                final = error.status.endswith("limit") or setbacks >= MAX_SETBACKS
                if final or options.mesh or 3 * len(mesh.held) > limit:
                    raise
                # A coarse mesh can have no solution, or a false one, where the problem has a true.
                mesh, guess = mesh.split(3), self.pilot.path(problem)
                continue
            mesh, report = (
                mesh._replace(edges=path.edges),
                audit(problem, path, mesh.period is None),
            )
            if before_leap is not None and path.cost > before_leap[0].cost + tol * size:
                mesh, (path, report) = before_leap[2], before_leap[:2]
                caution = (1 + caution) / 2
            self.path, before_leap = path, None
            size = max(abs(path.cost), 1e-5 * report.turnover, 1e-6 * self.pilot.size) or 1.0
            errors = np.nan_to_num(np.abs(report.drift) + 1.5 * report.gap, nan=np.inf) / size
            missed, slack = report.missed / size, 2 * path.slack / size
            self.error = errors.sum() + missed.sum() + slack + 1e-15
            if options.verbose:
                print(
                    f"{self.method.name}: {len(errors)} cells, {self.allowance.iterations} "
                    f"iterations, objective {problem.graph.sign * path.cost:.10g}, "
                    f"relative error {self.error:.1e}",
                    file=sys.stderr,
                )
            pieces = self._pieces(mesh, path, report, errors, missed)
            if self.error <= tol and (pieces.max() == 1 or (options.mesh and self._holds(report))):
                allowed = min(0.3 * tol, max(tol - self.error, 0.05 * tol)) * size
                if mesh.period is not None:
                    return lambda: Detail.of(path)
                return lambda: Detail.of(tidied(problem, path, report, allowed, tol))
            if slack > tol / 2 and slack > errors.sum():
                setbacks += 1
                if setbacks > MAX_SETBACKS or options.relaxation:
                    raise self._stalled()
            leaps = missed.sum() > 0.1 * tol
            if options.mesh and not (slack > tol / 2 or (leaps and caution < 0.9)):
                raise self._too_coarse(report)
            if pieces.sum() > limit:
                break
            if leaps:
                before_leap = path, report, mesh
            if not options.mesh:
                mesh = self._reheld(mesh, report).split(self._rounded(pieces, errors))
            guess = self._leapt(path.on(mesh.edges), caution) if leaps else path
        raise self._unresolved(path, report, errors)

    def _first_mesh(self) -> Mesh:
        problem, graph = self.problem, self.problem.graph
        edges = required_edges(problem, self.options)
        if not self.options.mesh:
            wanted = self.method.first_edges()
            # Drop those that would leave a sliver beside a required edge.
            nearest = edges[np.rint(np.interp(wanted, edges, range(len(edges)))).astype(int)]
            edges = merged(edges, wanted[np.abs(wanted - nearest) > 0.25 * np.gradient(wanted)])
        held = shape_of(graph).affine & (not graph.of_kind("path"))
        return mesh_on(problem, self.options, edges, held)

    def _reheld(self, mesh: Mesh, report: Audit) -> Mesh:
        """Three values to a cell ring where H is flat, unless a path constraint steadies them."""
        if mesh.period is not None:
            return mesh
        return mesh._replace(held=report.flat & ~report.pressed[:, None])

    def _holds(self, report: Audit) -> bool:
        violation = report.violation.max(initial=0)
        return bool(violation <= PATH_SLACK * self.options.tol and report.wobble.max() < 0.05)

    def _pieces(
        self, mesh: Mesh, path: Path, report: Audit, errors: np.ndarray, missed: np.ndarray
    ) -> np.ndarray:
        """How many pieces each cell needs."""
        tol, order, shares = self.options.tol, self.method.order, mesh.widths / path.horizon
        pieces = (report.wobble / np.sqrt(tol)) ** (1 / 4)
        violation = report.violation.max(axis=1, initial=0) / (PATH_SLACK * tol)
        pieces = np.fmax(pieces, np.where(violation > 0.8, np.sqrt(3 * violation), 1))
        junction = np.zeros(len(errors), bool)
        if mesh.period is None and self.problem.controls:
            kinds = kinds_of(path.controls.within(GAUSS), *control_bounds(self.problem))
            kinds = kinds + 4 * report.pressed[:, None, None]
            changes = _beside_changes(kinds[:, 0], kinds[:, -1]) | (np.ptp(kinds, axis=1) > 0)
            junction = changes.any(axis=1)
            singular = (report.flat & (kinds == INTERIOR).all(axis=1) & ~changes).any(axis=1)
            switching = (changes & report.flat).any(axis=1)
            pieces = np.fmax(pieces, np.minimum(switching * shares / FINE, 4) - 1e-6)
            pieces = np.fmax(pieces, singular * shares / _SINGULAR_STEP - 1e-6)
        if self.error > tol:
            leaping = missed > 1e-3 * tol / len(missed)
            errors = errors + missed * (junction | _beside_changes(leaping, leaping))
            # The fewest cells for a total error have equal errors.
            roots = np.minimum(errors, 1e3) ** (1 / (order + 1))
            wanted = roots * (roots.sum() / (0.4 * tol)) ** (1 / order)
            # At a junction the error is of lower order.
            pieces = np.fmax(pieces, np.where(junction, wanted**1.5, wanted))
        return np.ceil(pieces).clip(1, MAX_PIECES).astype(int)

    def _rounded(self, pieces: np.ndarray, errors: np.ndarray) -> np.ndarray:
        """Give the cells that the method adds to those with the most error left."""
        for _ in range(self.method.rounded(pieces.sum()) - pieces.sum()):
            pieces[(errors / pieces**4).argmax()] += 1
        return pieces

    def _leapt(self, path: Path, caution: float) -> Path:
        """Move the controls to the minimum of H over the box, where that gains the most."""
        best, gain = scan(self.problem, Along(self.problem, path, (0.5,)))
        coefficients, moved = path.controls.coefficients.copy(), gain[:, 0] > caution * gain.max()
        coefficients[moved] = 0.0
        coefficients[moved, 0] = best[moved, 0]
        return path._replace(controls=Curve(path.edges, coefficients))

    def _stalled(self) -> SolveError:
        if self.options.relaxation:
            return SolveError(
                f"The textbook sweep with weight {self.options.relaxation:g} does not converge.",
                "Leave out `relaxation` for safeguarded steps, or try a smaller weight.",
                "not converged",
            )
        return SolveError(
            f"The {self.method.name} stalls with a relative error near {self.error:.1e}.",
            "Try the other method, or smooth any abs, min or max of a control.",
            "not converged",
        )

    def _too_coarse(self, report: Audit) -> SolveError:
        fault = f"the objective's relative error is about {self.error:.1e}"
        if self.error <= self.options.tol:
            fault = "the states or the path constraints are not resolved"
        return SolveError(
            f"The mesh of {len(report.drift)} cells is too coarse for tol = {self.options.tol:g}: "
            f"{fault}.",
            "Leave out `mesh`, give a finer one, or loosen tol.",
            "unresolved",
        )

    def _unresolved(self, path: Path, report: Audit, errors: np.ndarray) -> SolveError:
        if report.missed.sum() > np.abs(report.drift).sum() + report.gap.sum():
            return SolveError(
                "The control does not minimise the Hamiltonian near "
                f"t = {path.edges[report.missed.argmax()]:.6g}, and no nearby policy does.",
                "The optimum may chatter: make the cost convex in the controls, or give `periods`.",
                "not minimal",
            )
        worst = (errors if self.error > self.options.tol else report.wobble).argmax()
        return SolveError(
            f"The {self.method.name} cannot meet tol = {self.options.tol:g}: on {len(errors)} "
            f"cells the error is about {self.error:.1e}, mostly near t = {path.edges[worst]:.6g}.",
            "Loosen tol, or try the other method.",
            "unresolved",
        )


def _beside_changes(firsts: np.ndarray, lasts: np.ndarray) -> np.ndarray:
    """The cells on either side of an edge across which a value changes."""
    beside = np.zeros(firsts.shape, bool)
    beside[1:] = firsts[1:] != lasts[:-1]
    beside[:-1] |= beside[1:].copy()
    return beside
