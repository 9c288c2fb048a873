"""Decide into how many pieces each cell of a mesh is cut."""

from functools import cache
from typing import NamedTuple

import numpy as np

from hcvopt.errors import SolveError
from hcvopt.model.core import Core
from hcvopt.solvers.optimality.arcs import FINE, INTERIOR, kinds_of
from hcvopt.solvers.optimality.error_estimate import Audit, audit
from hcvopt.solvers.refinement.initial_guess import InitialGuess
from hcvopt.solvers.refinement.scaling import compartments
from hcvopt.solvers.simulation.replay import replay
from hcvopt.solvers.trajectories.curve import GAUSS
from hcvopt.solvers.trajectories.mesh import Mesh
from hcvopt.solvers.trajectories.path import Path

MAX_PIECES = 8
# Path constraints hold everywhere to this many times `tol`, relative to their size.
PATH_SLACK = 10
# A singular arc is drawn in steps no longer than this share of the horizon.
_SINGULAR_STEP = 1 / 100
# Constraints wait until the objective is within so many times `tol`.
_NEARLY = 100


class Attempt(NamedTuple):
    """A solve on one mesh, and its errors relative to the `size` of the objective."""

    mesh: Mesh
    path: Path
    report: Audit
    size: float
    errors: np.ndarray  # by cell, of the discretisation
    missed: np.ndarray  # by cell, what a restart from another control would gain
    slack: float  # what the optimiser left
    lost: str  # a state that dies out here, but returns when the policy is carried out

    @classmethod
    def of(cls, core: Core, mesh: Mesh, path: Path, tol: float, initial: InitialGuess) -> "Attempt":
        report = audit(core, path, mesh.period is None, 1e-6 * initial.peaks)
        size = max(abs(path.cost), 1e-5 * report.turnover, 1e-6 * initial.size) or 1.0
        errors = (np.abs(report.drift) + 1.5 * report.gap + report.violation_gain) / size
        replayed_miss = cache(lambda: _replayed_miss(core, path, tol, size))
        # Priced errors may cancel in the objective, but the constraints must hold too. Small
        # lasting errors imply that. So does a replay: sharper, but it fails on an unstable model.
        if core.graph.constraints and errors.sum() < _NEARLY * tol:
            lasting = 0.5 * report.lasting_error
            if np.maximum(errors, lasting).sum() > tol:
                lasting *= np.fmin(replayed_miss() / lasting.sum(), 1)
            errors = np.maximum(errors, lasting)
        if lost := _faded(core, path, initial):
            unseen = replayed_miss()
            if unseen > 30 * max(errors.sum(), tol):
                errors = np.maximum(errors, min(unseen, 10 * tol) * mesh.widths / path.horizon)
            else:
                lost = ""
        errors, mesh = np.nan_to_num(errors, nan=1e9, posinf=1e9), mesh._replace(edges=path.edges)
        missed, slack = report.missed / size, 2 * path.slack / size
        return cls(mesh, path, report, size, errors, missed, slack, lost)

    def checked_against(self, earlier: "Attempt") -> "Attempt":
        """With larger errors, if the cost has moved further than the last estimate allowed."""
        surprise = abs(self.path.cost - earlier.path.cost) / (earlier.error * earlier.size)
        return self._replace(errors=self.errors * np.clip(surprise, 1, 10))

    @property
    def error(self) -> float:
        return float(self.errors.sum() + self.missed.sum() + self.slack + 1e-15)

    @property
    def true_cost(self) -> float:
        """The cost of the local optimum that the path approximates."""
        return self.path.cost + self.report.drift.sum() - self.report.gap.sum()


def _faded(core: Core, path: Path, initial: InitialGuess) -> str:
    """A compartment that falls so low that an implicit method could lose it for good, if any.

    An epidemic would return from there, and no residual shows that it has not.
    """
    nodes = path.states.coefficients[:, 0]
    faded = (nodes < 1e-6 * np.maximum.accumulate(nodes)).any(axis=0)
    faded &= nodes.max(axis=0) > 1e-6 * initial.peaks
    if faded.any():
        faded &= compartments(core, initial)
    return core.states[faded.argmax()] if faded.any() else ""


def _replayed_miss(core: Core, path: Path, tol: float, size: float) -> float:
    """How far the policy misses its cost or constraints when carried out, against `tol`."""
    try:
        objective, misses = replay(core, path, tol / 100)
    except SolveError:
        return np.inf
    slacks = [PATH_SLACK if c.kind == "path" else 1 for c in core.graph.constraints]
    excesses = (miss.excess / slack for miss, slack in zip(misses, slacks, strict=True))
    return max([abs(core.graph.sign * objective - path.cost) / size, *excesses])


def pieces_for(core: Core, attempt: Attempt, tol: float, order: int) -> np.ndarray:
    """Enough for the objective, the states, the path constraints and the times of switches."""
    mesh, path, report = attempt[:3]
    pieces, junction = (
        (report.state_error / np.sqrt(tol)) ** (1 / 4),
        np.zeros(len(mesh.held), bool),
    )
    if mesh.period is None and core.controls:
        kinds = kinds_of(path.controls.within(GAUSS), *core.bounds)
        kinds = np.where(report.active[:, None, None], kinds + 4, kinds)
        changes = _beside_changes(kinds[:, 0], kinds[:, -1]) | (np.ptp(kinds, axis=1) > 0)
        junction, shares = changes.any(axis=1), mesh.widths / path.horizon
        singular = (report.flat & (kinds == INTERIOR).all(axis=1) & ~changes).any(axis=1)
        switching = (changes & report.flat).any(axis=1)
        pieces = np.fmax(pieces, np.minimum(switching * shares / FINE, 4) - 1e-6)
        pieces = np.fmax(pieces, singular * shares / _SINGULAR_STEP - 1e-6)
    # At a junction, every error is of lower order.
    boost = np.where(junction, 1.5, 1.0)
    violation = report.violation.max(axis=1, initial=0) / (PATH_SLACK * tol)
    pieces = np.fmax(pieces, np.where(violation > 0.8, (3 * violation) ** (boost / 3), 1))
    if attempt.error > tol:
        improvable = attempt.missed > 1e-3 * tol / len(junction)
        errors = attempt.errors + attempt.missed * (
            junction | _beside_changes(improvable, improvable)
        )
        # The fewest cells for a total error have equal errors. While some are gross, they taint
        # the estimates of the rest, which can wait.
        roots, goal = errors ** (1 / (order + 1)), max(0.4 * tol, 1e-4 * errors.sum())
        pieces = np.fmax(pieces, (roots * (roots.sum() / goal) ** (1 / order)) ** boost)
    return np.ceil(pieces).clip(1, MAX_PIECES).astype(int)


def _beside_changes(firsts: np.ndarray, lasts: np.ndarray) -> np.ndarray:
    """The cells on either side of an edge across which a value changes."""
    beside = np.zeros(firsts.shape, bool)
    beside[1:] = firsts[1:] != lasts[:-1]
    beside[:-1] |= beside[1:].copy()
    return beside
