"""Decide into how many pieces each cell of a mesh is cut."""

from typing import NamedTuple

import numpy as np

from hcvopt.codegen.array_kernels import array_kernel
from hcvopt.errors import SolveError
from hcvopt.model.core import Core
from hcvopt.solvers.optimality.arcs import kinds_of, runs_of
from hcvopt.solvers.optimality.error_estimate import WHAT, Audit, audit
from hcvopt.solvers.optimality.hamiltonian import shape_of
from hcvopt.solvers.refinement.initial_guess import InitialGuess
from hcvopt.solvers.refinement.objective_size import objective_size
from hcvopt.solvers.refinement.scaling import compartments
from hcvopt.solvers.simulation.replay import replay
from hcvopt.solvers.trajectories.curve import GAUSS
from hcvopt.solvers.trajectories.forcing import forcing
from hcvopt.solvers.trajectories.instance import instance_of
from hcvopt.solvers.trajectories.mesh import Mesh
from hcvopt.solvers.trajectories.path import Path
from hcvopt_kernels.refinement import marking
from hcvopt_kernels.refinement.cell_errors import (
    AT_REST,
    LEAST_ERROR,
    MOST_SURPRISE,
    NEARLY,
    REPLAY_SHARE,
    SLACK_MARGIN,
    cell_errors,
    faded_state,
    surprise,
)
from hcvopt_kernels.refinement.marking import PATH_SLACK

# A replay that misses by this share of the objective shows an unstable model, and no mesh's fault.
_UNSTABLE = 1.0
# A state is lost if a replay misses by so many times the estimate.
_UNEXPLAINED = 30
# Stands for an error that is not a number, and outweighs all that are.
_NOT_A_NUMBER = 1e9
# A touch has its multiplier on at most so many cells, each with this share of the constraint's.
_TOUCH_CELLS, _PRICED = 2, 1e-4
_FRACTIONS = np.array(GAUSS)
_cell_errors, _faded_state = array_kernel(cell_errors, WHAT), array_kernel(faded_state, WHAT)
_pieces_for, top_up = array_kernel(marking.pieces_for, WHAT), array_kernel(marking.top_up, WHAT)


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
        report = audit(core, path, mesh.period is None, AT_REST * initial.peaks)
        size = objective_size(core, path, report.gross_cost, initial)
        misses: list[float] = []

        def replayed_miss() -> float:
            misses[:] = misses or [_replayed_miss(core, path, tol, size)]
            return misses[0]

        errors, doubtful = _cell_errors(
            report, size, tol, np.inf if core.graph.constraints else 0.0
        )
        if doubtful:
            errors, _ = _cell_errors(report, size, tol, replayed_miss())
        # Costates weigh an error by a blend of a kink's slopes, but a replay may meet the steeper.
        if core.graph.prices_kinks or forcing(core.graph).feedback_kink:
            near = (
                errors.sum() < NEARLY * tol and report.violation.max(initial=0) <= PATH_SLACK * tol
            )
            if near and errors.sum() < replayed_miss() < _UNSTABLE:
                unseen = min(replayed_miss(), MOST_SURPRISE * tol)
                errors = np.maximum(errors, unseen * _error_shares(report))
        if lost := _nearly_extinct(core, path, initial):
            unseen = replayed_miss()
            if unseen > _UNEXPLAINED * max(errors.sum(), tol):
                spread = min(unseen, MOST_SURPRISE * tol) * mesh.widths / path.horizon
                errors = np.maximum(errors, spread)
            else:
                lost = ""
        errors = np.fmin(errors, _NOT_A_NUMBER)
        mesh = mesh._replace(edges=path.edges)
        missed, slack = report.missed / size, SLACK_MARGIN * path.slack / size
        return cls(mesh, path, report, size, errors, missed, slack, lost)

    def checked_against(self, earlier: "Attempt") -> "Attempt":
        """With larger errors, if the cost has moved further than the last estimate allowed."""
        factor = surprise(self.path.cost - earlier.path.cost, earlier.error * earlier.size)
        return self if factor == 1 else self._replace(errors=self.errors * factor)

    @property
    def error(self) -> float:
        return float((self.errors + self.missed).sum() + self.slack + LEAST_ERROR)

    @property
    def true_cost(self) -> float:
        """The cost of the local optimum that the path approximates."""
        return self.path.cost + self.report.drift.sum() - self.report.gap.sum()


def _error_shares(report: Audit) -> np.ndarray:
    """Each cell's share of the states' errors: half as they are priced, and half as they last."""
    errors = np.abs([report.drift, report.lasting_error]) + np.finfo(float).tiny
    return (errors / errors.sum(axis=1, keepdims=True)).mean(axis=0)


def _nearly_extinct(core: Core, path: Path, initial: InitialGuess) -> str:
    """Only a state that fades is worth the test for compartments."""
    given = path.states.coefficients, initial.peaks
    if _faded_state(*given, np.ones(len(core.states), bool)) < 0:
        return ""
    state = _faded_state(*given, compartments(core, initial))
    return core.states[state] if state >= 0 else ""


def _replayed_miss(core: Core, path: Path, tol: float, size: float) -> float:
    """How far the policy misses its cost or constraints when carried out, against `tol`."""
    try:
        objective, misses = replay(core, path, REPLAY_SHARE * tol)
    except SolveError:
        return np.inf
    excesses = (miss.excess / (PATH_SLACK if miss.kind == "path" else 1) for miss in misses)
    return max([abs(core.graph.sign * objective - path.cost) / size, *excesses])


def pieces_for(core: Core, attempt: Attempt, tol: float, order: int) -> np.ndarray:
    """Enough for the objective, the states, the path constraints and the times of switches."""
    mesh, path, report = attempt[:3]
    fractions = _FRACTIONS if mesh.period is None else _FRACTIONS[:0]
    given = instance_of(core), path.controls, fractions, report, attempt.errors, attempt.missed
    return _pieces_for(*given, tol, order, attempt.error <= tol)


def pricing_cells(core: Core, attempt: Attempt) -> np.ndarray:
    """The cells whose width the prices feel at first order, though the objective does not.

    There a path constraint only touches its limit, or a control switches as a priced row dictates.
    """
    mesh, path, report = attempt[:3]
    masses = np.abs(path.path_prices.means()) * mesh.widths[:, None]
    found, least = np.zeros(len(masses), bool), _PRICED * masses.sum(axis=0)
    if mesh.period is not None and shape_of(core.graph).mixed_constraints:
        # A touch as a period begins or ends is on an edge already.
        turns = np.flatnonzero(np.diff(mesh.period, prepend=-1))
        masses[turns] = masses[turns - 1] = 0.0
    for priced in (masses > least).T:
        for first, stop in runs_of(priced):
            if priced[first] and stop - first <= _TOUCH_CELLS:
                found[first : stop + 1] = True
    if path.prices.any() and mesh.period is None and core.controls:
        kinds = kinds_of(path.controls.means(), *core.bounds)
        found |= (_beside_changes(kinds) & report.flat).any(axis=1)
    return found


def _beside_changes(values: np.ndarray) -> np.ndarray:
    """The cells on either side of an edge across which a value changes."""
    beside = np.zeros(values.shape, bool)
    beside[1:] = values[1:] != values[:-1]
    beside[:-1] |= beside[1:].copy()
    return beside
