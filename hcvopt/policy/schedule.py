"""ScheduleObjective: the objective and its gradient in the levels of a control schedule."""

from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from hcvopt.errors import ProblemError, SolveError
from hcvopt.model.problem import Problem
from hcvopt.policy.arguments import finite_array, require_fixed_steps
from hcvopt.solvers.entry.solve import require_solvable
from hcvopt.solvers.simulation.lowering import core_of, lowered, require_problem
from hcvopt.solvers.sweep.discretisation import OVERWHELMING_PRICE, Discretisation, Evaluation
from hcvopt.solvers.sweep.mesh_sequence import graded
from hcvopt.solvers.trajectories.mesh import mesh_on, required_edges
from hcvopt.solvers.trajectories.options import MAX_CELLS, Options, checked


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
        require_fixed_steps(problem, "ScheduleObjective")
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
        sign, found = self.problem.graph.sign, self._resolved(self._checked(levels))[1]
        gradient = sign * self._by_period(found.gradient).reshape(np.shape(levels))
        return sign * float(found.cost[0]), gradient

    def slack(self, levels: Any) -> tuple[np.ndarray, np.ndarray]:
        """The room left in each integral, then terminal, constraint, and its flat Jacobian.

        An inequality holds where this is not negative, and an equality where it is 0.
        """
        levels = self._checked(levels)
        halvings, found = self._resolved(levels)
        rows = []
        for price in np.eye(found.excesses.shape[1]):
            priced = self._evaluate(halvings, levels, OVERWHELMING_PRICE * price)
            rows.append(self._by_period(priced.gradient).ravel() / OVERWHELMING_PRICE)
        return -found.excesses[0], -np.reshape(rows, (-1, levels.size))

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

    def _by_period(self, variables: np.ndarray) -> np.ndarray:
        return variables.reshape(self.shape[::-1]).T

    def _evaluate(self, halvings: int, levels: np.ndarray, prices: np.ndarray) -> Evaluation:
        policy, values = np.append(levels.T, prices), self._core.values[None]
        return self._level(halvings).evaluate(self._core, policy, values, keep=True)

    def _resolved(self, levels: np.ndarray) -> tuple[int, Evaluation]:
        prices = np.zeros(len(self.problem.graph.of_kind("integral", "terminal")))
        halvings = self._halvings
        coarse = self._evaluate(halvings - 1, levels, prices)
        while True:
            fine = self._evaluate(halvings, levels, prices)
            if _agree(coarse, fine, self._tol):
                self._halvings = halvings
                return halvings, fine
            if len(self._mesh.held) * 2**halvings > MAX_CELLS:
                advice = "Simulate the table of these levels to see why."
                if np.isfinite(fine.cost[0] + fine.gradient.sum()):
                    cause = f"The objective is not resolved by {MAX_CELLS:,} steps."
                    raise SolveError(cause, "Loosen tol.", "unresolved")
                raise SolveError("The objective is not finite.", advice, "not finite")
            coarse, halvings = fine, halvings + 1

    def __getstate__(self) -> dict[str, Any]:
        return {
            key: value for key, value in self.__dict__.items() if key not in ("_core", "_level")
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Discretisations hold addresses, so each process makes its own."""
        self.__dict__.update(state)
        core, mesh = core_of(self.problem), self._mesh
        self._core = core
        self._level = lru_cache(4)(lambda times: Discretisation(core, mesh.split(2**times)))


def _agree(coarse: Evaluation, fine: Evaluation, tol: float) -> bool:
    """Fourth order leaves a fifteenth of the last change, so four times `tol` is safe."""
    with np.errstate(all="ignore"):
        peaks = np.abs(fine.nodes[0]).max(axis=0)
        drift = np.abs(fine.nodes[0, -1] - coarse.nodes[0, -1]) / (peaks + 1e-300)
        # Constraints depend on states and sums that the objective may not feel.
        settled = not fine.excesses.size or (drift <= 4 * tol).all()
        size = max(abs(fine.cost[0]), 1e-4 * peaks[fine.costates.shape[-1]])
        change = abs(fine.cost[0] - coarse.cost[0])
        return bool(
            settled and change <= 4 * tol * size and np.isfinite(fine.gradient + size).all()
        )
