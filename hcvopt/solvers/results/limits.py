"""How a policy stands against each budget, cap and target of its problem."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from hcvopt.model.constraints import Constraint
from hcvopt.model.problem import Problem
from hcvopt.model.wording import time_word, total_unit, unit_of

if TYPE_CHECKING:
    import pandas as pd

# A limit is met, or reached, to this share of its size: the last digit that a report shows.
NEAR = 1e-4
# A target holds under the controls that lead up to it, so it is read this share of the span early.
_JUST_BEFORE = 1e-9


# A Solution. Its module imports this one, so the class cannot be named here.
Course = Any


class Standing(NamedTuple):
    """One constraint: an entry for each period or date, or for each time of a path constraint."""

    constraint: Constraint
    unit: str
    start: np.ndarray
    end: np.ndarray
    value: np.ndarray  # (..., entries), with a leading axis if there are draws
    limit: np.ndarray

    @property
    def size(self) -> float:
        """The limit's own size. One of 0 has that of its value, and failing that 1."""
        sizes = np.nanmax(np.abs(self.limit)), np.nanmax(np.abs(self.value))
        return float(sizes[0] or (sizes[1] if sizes[1] > NEAR else 1.0))

    @property
    def excess(self) -> np.ndarray:
        """How far each entry lies beyond the limit, as a share of its size."""
        gap = self.constraint.direction * (self.value - self.limit) / self.size
        return np.abs(gap) if self.constraint.equality else gap

    @property
    def met(self) -> np.ndarray:
        return self.excess <= NEAR

    @property
    def reached(self) -> np.ndarray:
        return np.abs(self.excess) <= NEAR

    @property
    def worst(self) -> int:
        return int(self.excess.argmax())


def standings(solution: Course, edges: np.ndarray | None = None) -> list[Standing]:
    """Of every constraint. `edges` are the periods' dates, by default the solution's own."""
    problem, found = solution.problem, []
    edges = period_dates(solution) if edges is None else edges
    for constraint in problem.graph.constraints:
        left, right = constraint.left_text, constraint.right_text
        start, end = entries_of(problem, constraint, edges, solution.states.index.to_numpy())
        times = None if constraint.kind == "path" else just_before(problem, end, edges[-1])
        limit = solution.sample(right, times).to_numpy().ravel()
        if constraint.kind == "integral":
            dates = np.append(start, end[-1])
            value = solution._integrals(left, dates - problem.start_time).ravel()
        else:
            value = solution.sample(left, times).to_numpy().ravel()
        found.append(
            Standing(constraint, limit_unit(problem, constraint), start, end, value, limit)
        )
    return found


def prices_of(solution: Course) -> list[np.ndarray]:
    """Each constraint's shadow prices: one for each period, or else one."""
    count = len(period_dates(solution)) - 1
    sizes = [count if c.per_period else 1 for c in solution.problem.graph.constraints]
    return np.split(solution.shadow_prices.to_numpy(), np.cumsum(sizes))[:-1]


def period_dates(solution: Course) -> np.ndarray:
    return solution.problem.start_time + solution._period_edges()


def entries_of(
    problem: Problem, constraint: Constraint, edges: np.ndarray, times: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """When each entry starts and ends. A path constraint has one at each of the `times`."""
    if constraint.kind == "path":
        return times, times
    if constraint.kind == "integral":
        return (edges[:-1], edges[1:]) if constraint.per_period else (edges[:1], edges[-1:])
    dated = constraint.place.startswith("constraints.at.")
    date = np.array([problem.start_time + (constraint.time or 0.0) if dated else edges[-1]])
    return date, date


def just_before(problem: Problem, dates: np.ndarray, horizon: float) -> np.ndarray:
    start = problem.start_time
    return np.maximum(dates - _JUST_BEFORE * (horizon - start), start)


def limit_unit(problem: Problem, constraint: Constraint) -> str:
    of_left = total_unit if constraint.kind == "integral" else unit_of
    return of_left(problem, constraint.left_text) or unit_of(problem, constraint.right_text)


def each_period(problem: Problem, standing: Standing) -> str:
    yearly = time_word(problem) == "year" and np.allclose(standing.end - standing.start, 1)
    return "each year" if yearly else "in each period"


def as_series(standing: Standing, values: np.ndarray) -> "pd.Series":
    """Values by entry, as a line to draw: level over each period."""
    import pandas as pd

    if standing.constraint.kind != "integral":
        return pd.Series(values, standing.end)
    return pd.Series(values.repeat(2), np.column_stack([standing.start, standing.end]).ravel())
