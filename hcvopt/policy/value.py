"""ValueFunction: the optimum as a differentiable function of chosen values."""

import threading
import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from hcvopt.errors import ModelWarning, ProblemError, SolveError
from hcvopt.model.problem import Problem, slot_of, value_vector
from hcvopt.policy.arguments import finite_array
from hcvopt.solvers.entry.solve import require_solvable, solve_from
from hcvopt.solvers.results.remarks import infinite_slope, warn_of_negatives
from hcvopt.solvers.results.solution import Solution
from hcvopt.solvers.trajectories.options import from_keywords


class ValueFunction:
    """The optimal objective as a function of the parameters and initial states in `names`.

    A call returns the objective and its gradient, as `scipy.optimize.minimize(jac=True)` expects.
    `options` are those of `solve`. Each thread starts from its own last solution, so results
    depend on the order of calls within `tol`. `warm=False` makes them repeat exactly.
    """

    def __init__(
        self, problem: Problem, names: str | Iterable[str], *, warm: bool = True, **options: Any
    ) -> None:
        self._options, self._warm = from_keywords(options, "ValueFunction"), warm
        require_solvable(problem, self._options)
        self.problem = problem
        self._slots, self.names = _slots_and_names(problem, names)
        self._local = threading.local()

    @property
    def x0(self) -> np.ndarray:
        """The problem's own values of `names`."""
        return value_vector(self.problem)[self._slots]

    def __call__(self, values: Any) -> tuple[float, np.ndarray]:
        solution = self.solve(values)
        gradient = solution._gradient[self._slots] + 0.0
        for i in np.flatnonzero(~np.isfinite(gradient)):
            warnings.warn(infinite_slope(self.names[i]).text(), ModelWarning, stacklevel=2)
        return solution.objective, gradient

    def solve(self, values: Any) -> Solution:
        """The whole Solution at these values, given in the order of `names` or by name."""
        problem = self.problem.with_values(**self._by_name(values))
        start = getattr(self._local, "last", None)
        try:
            solution = solve_from(problem, self._options, start)
        except SolveError:
            if start is None:
                raise
            # After a long step, the last policy may be a worse start than none.
            solution = solve_from(problem, self._options, None)
        warn_of_negatives(problem, solution._outline, stacklevel=2)
        if self._warm:
            self._local.last = solution
        return solution

    def _by_name(self, values: Any) -> dict[str, Any]:
        if isinstance(values, Mapping) or hasattr(values, "to_dict"):
            given = {slot_of(self.problem, str(key))[1]: value for key, value in values.items()}
            if given.keys() == set(self.names):
                return given
        elif (numbers := finite_array(values, "values").ravel()).size == len(self.names):
            return dict(zip(self.names, numbers.tolist(), strict=True))
        raise ProblemError(f"values: expected one number for each of {', '.join(self.names)}.")

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in self.__dict__.items() if key != "_local"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, _local=threading.local())

    def __repr__(self) -> str:
        return f"<ValueFunction of {', '.join(self.names)} in {self.problem.name or 'a problem'}>"


def _slots_and_names(problem: Problem, names: Any) -> tuple[np.ndarray, tuple[str, ...]]:
    listed = names if isinstance(names, Iterable) and not isinstance(names, str) else [names]
    found: dict[int, str] = {}
    for given in listed:
        slot, name = slot_of(problem, str(given))
        if slot == len(value_vector(problem)) - 1:
            raise ProblemError("names: the horizon has no gradient. To optimise it, make it free.")
        if slot in found:
            raise ProblemError(f"names: '{name}' is listed twice.")
        found[slot] = name
    if not found:
        raise ProblemError("names: give at least one parameter or state.")
    return np.array(list(found)), tuple(found.values())
