"""allocate: split one budget across regions, each with its own optimal control problem."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import pandas as pd

from hcvopt.errors import ProblemError
from hcvopt.model import sections
from hcvopt.model.problem import Problem
from hcvopt.policy.knapsack import searched
from hcvopt.policy.market import Market
from hcvopt.policy.regions import Regions, named_regions
from hcvopt.solvers.entry.solve import solve
from hcvopt.solvers.results.solution import Solution
from hcvopt.solvers.trajectories.options import tolerance

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False)
class Allocation:
    """`table` has each region's budget, objective and status: funded, unfunded or saturated.

    `shadow_price` is d `objective` / d total, and that of every funded region. `unspent` is what
    is left if all are saturated.
    """

    table: pd.DataFrame
    objective: float
    shadow_price: float
    unspent: float
    _problems: Mapping[Any, Problem] = field(repr=False)
    _parameter: str = field(repr=False)
    _options: Mapping[str, Any] = field(repr=False)

    @cached_property
    def solutions(self) -> dict[Any, Solution]:
        """Each region's optimal policy within its budget."""
        return {
            name: solve(problem.with_values(**{self._parameter: budget}), **self._options)
            for (name, problem), budget in zip(
                self._problems.items(), self.table["budget"], strict=True
            )
        }

    def plot(self, axes: Any = None) -> "Figure":
        """Each region's budget, marked by its status."""
        from hcvopt.model.description import label
        from hcvopt.policy.plots import plot_budgets

        first = next(iter(self._problems.values()))
        return plot_budgets(self.table, label(first, self._parameter), axes)

    def __repr__(self) -> str:
        return f"{self.table}\nobjective {self.objective:.9g}, shadow price {self.shadow_price:.5g}"


def allocate(
    regions: Mapping[Any, Problem] | Sequence[Problem],
    total: float,
    parameter: str = "budget",
    *,
    method: str = "auto",
    tol: float = 1e-6,
    periods: Any = None,
    threads: int | None = None,
    executor: Any = None,
) -> Allocation:
    """The split of `total` that optimises the sum of the regions' objectives.

    Each region has an integral constraint `spending <= budget`, where `parameter` names the
    budget. Regions may have different models. Those that share one are solved side by side.
    """
    problems, total = named_regions(regions), sections.number(total, "total")
    if total <= 0:
        raise ProblemError(f"total: expected a number above 0, not {total:g}.")
    options = {"method": method, "tol": tolerance(tol), "periods": periods}
    batches = Regions(problems, str(parameter), threads=threads, executor=executor, **options)
    market = Market(batches, total, tol)
    price, costs, budgets = split = market.cleared() or searched(market)

    sign, status = next(iter(problems.values())).graph.sign, market.statuses(split)
    columns = {"budget": budgets + 0.0, "objective": sign * costs, "status": status}
    return Allocation(
        pd.DataFrame(columns, pd.Index(list(problems), name="region", tupleize_cols=False)),
        float(sign * costs.sum()),
        -sign * price + 0.0,
        0.0 if price else max(total - float(budgets.sum()), 0.0),
        problems,
        str(parameter),
        options,
    )
