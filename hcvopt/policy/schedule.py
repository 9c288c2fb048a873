"""ScheduleObjective: the objective and its gradient in the levels of a control schedule."""

import threading
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from hcvopt.errors import ProblemError, SolveError
from hcvopt.model.problem import Problem
from hcvopt.policy.arguments import finite_array, refuse
from hcvopt.solvers.entry.solve import require_solvable
from hcvopt.solvers.simulation.lowering import core_of, lowered, require_problem
from hcvopt.solvers.sweep.mesh_sequence import graded
from hcvopt.solvers.sweep.reduced.shooting import Shooting
from hcvopt.solvers.sweep.reduced.transcription import Transcription
from hcvopt.solvers.trajectories.mesh import mesh_on, required_edges
from hcvopt.solvers.trajectories.options import MAX_CELLS, Options, checked

# Fourth order leaves a fifteenth of the last change, so that may be so many times `tol`.
_LAST_CHANGE = 4
# An objective that cancels is measured against this share of its terms.
_LEAST_SIZE = 1e-4
_OF_THIS_PROCESS = ("_core", "_lock", "_shooting")


class ScheduleObjective:
    """The objective of controls that are constant over `periods`: a count, or times of change.

    A call takes levels of `shape` (periods, controls), or those flattened, and returns the
    objective and its gradient in the same shape. Steps are halved until `tol` is met and then
    stay that short, so an optimiser sees one smooth function.
    """

    def __init__(self, problem: Problem, periods: Any = None, *, tol: float = 1e-8) -> None:
        require_problem(problem)
        periods = (problem.periods or 1) if periods is None else periods
        options = checked(Options("auto", tol, periods=periods))
        require_solvable(problem, options)
        refuse(problem, "ScheduleObjective", "path constraints", "a free horizon", "decisions")
        core, options = lowered(problem, options)
        edges = graded(required_edges(core, options))
        self.problem, self._tol = problem, options.tol
        self._mesh = mesh_on(core, options, edges, np.array(True))
        firsts = np.unique(np.asarray(self._mesh.period), return_index=True)[1]
        self.times = np.append(edges[firsts], edges[-1]) + problem.start_time
        self.shape = len(firsts), len(problem.controls)
        self._halvings = 1
        self.__setstate__({})

    @property
    def x0(self) -> np.ndarray:
        """Flat levels with every control at rest."""
        return np.tile(self._core.rest, self.shape[0])

    @property
    def bounds(self) -> list[tuple[float, float]]:
        """Of each flat level."""
        return list(self.problem.controls.values()) * self.shape[0]

    def __call__(self, levels: Any) -> tuple[float, np.ndarray]:
        rows, jacobian = self._differentiated(self._checked(levels), slice(1))
        sign = self.problem.graph.sign
        return sign * float(rows[0]), sign * jacobian.reshape(np.shape(levels))

    def slack(self, levels: Any) -> tuple[np.ndarray, np.ndarray]:
        """The room left in each row of the constraints, and its flat Jacobian.

        The rows are those of a Solution's shadow prices. An inequality holds where this is not
        negative, and an equality where it is 0.
        """
        rows, jacobian = self._differentiated(self._checked(levels), slice(1, None))
        return -rows, -jacobian

    def table(self, levels: Any) -> pd.DataFrame:
        """The schedule as `simulate` takes it, with each change of level at a repeated time."""
        index = pd.Index(np.repeat(self.times, 2)[1:-1], name="time")
        return pd.DataFrame(self._checked(levels).repeat(2, 0), index, list(self.problem.controls))

    def _checked(self, given: Any) -> np.ndarray:
        levels, size = finite_array(given, "levels"), self.shape[0] * self.shape[1]
        if levels.shape not in (self.shape, (size,)):
            raise ProblemError(
                f"levels: expected the shape {self.shape}, a row for each period, or {size} "
                f"in one row, not {levels.shape}."
            )
        if list(getattr(given, "columns", self.problem.controls)) != list(self.problem.controls):
            raise ProblemError(f"levels: expected the columns {', '.join(self.problem.controls)}.")
        levels = levels.reshape(self.shape)
        inside = levels.clip(*self._core.bounds)
        # Interior-point optimisers step a hair outside their bounds.
        for period, column in np.argwhere(np.abs(levels - inside) > 1e-7 * (1 + np.abs(inside))):
            name, (low, high) = list(self.problem.controls.items())[column]
            raise ProblemError(
                f"levels: {name} = {levels[period, column]:g} from t = {self.times[period]:g} "
                f"is outside [{low:g}, {high:g}]."
            )
        return inside

    def _differentiated(self, levels: np.ndarray, wanted: slice) -> tuple[np.ndarray, np.ndarray]:
        """These of the cost and the constraints' rows, and their gradients."""
        with self._lock, np.errstate(all="ignore"):
            shooting, rows = self._resolved(np.ascontiguousarray(levels).ravel())
            gradients = [shooting.gradient(unit) for unit in np.eye(len(rows))[wanted]]
        return rows[wanted], np.reshape(gradients, (-1, levels.size))

    def _resolved(self, levels: np.ndarray) -> tuple[Shooting, np.ndarray]:
        halvings = self._halvings
        coarse = self._shooting(halvings - 1).rows(levels)[0]
        while True:
            fine, sizes = self._shooting(halvings).rows(levels)
            sizes[0] = max(abs(fine[0]), _LEAST_SIZE * sizes[0])
            if (
                np.abs(fine - coarse) <= _LAST_CHANGE * self._tol * sizes
            ).all() and sizes.max() < np.inf:
                self._halvings = halvings
                return self._shooting(halvings), fine
            if len(self._mesh.held) * 2**halvings > MAX_CELLS:
                advice = "Simulate the table of these levels to see why."
                if np.isfinite(fine).all():
                    cause = f"The objective is not resolved by {MAX_CELLS:,} steps."
                    raise SolveError(cause, "Loosen tol.", "unresolved")
                raise SolveError("The objective is not finite.", advice, "not finite")
            coarse, halvings = fine, halvings + 1

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key not in _OF_THIS_PROCESS}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A Shooting holds addresses and its last run, so each process makes its own."""
        self.__dict__.update(state)
        core = core_of(self.problem, tuple(self.times - self.problem.start_time))
        mesh, self._core, self._lock = self._mesh, core, threading.Lock()
        self._shooting = lru_cache(4)(lambda k: Transcription(core, mesh.split(2**k)).shooting)
