"""budget_frontier: the most health that each budget can buy."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hcvopt.analysis.arguments import number_list, whole_number
from hcvopt.analysis.economics import evaluate_strategies
from hcvopt.errors import ProblemError, SolveError, suggestion
from hcvopt.io.quantities import headed
from hcvopt.model.economics import discounted, total_cost, units_of
from hcvopt.model.problem import Problem
from hcvopt.model.wording import meaning_of, unit_of
from hcvopt.policy.accounts import increments, with_economics
from hcvopt.policy.arguments import unused_name
from hcvopt.policy.tradeoff import trade_off
from hcvopt.solvers.entry.solve import solve
from hcvopt.solvers.results.solution import Solution

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False)
class BudgetFrontier:
    """`table` has a row for each `budget`, with the `cost` and `effect` against no intervention.

    `marginal_effect` is what one more unit of budget would buy there. A row whose `status` is not
    converged has no figures, and None among the `solutions`.
    """

    table: pd.DataFrame
    solutions: list[Solution | None] = field(repr=False)
    budget_label: str
    effect_unit: str

    def plot(self, axes: Any = None) -> "Figure":
        """The effect against the budget."""
        from hcvopt.policy.plots import plot_frontier

        return plot_frontier(self.table, self.budget_label, self.effect_unit, axes)

    def __repr__(self) -> str:
        return repr(self.table)


def budget_frontier(
    problem: Problem,
    budgets: Any = None,
    parameter: str | None = None,
    *,
    cost: str | None = None,
    effect: str | None = None,
    points: int = 8,
    method: str = "auto",
    tol: float = 1e-6,
    periods: Any = None,
) -> BudgetFrontier:
    """Maximise the discounted effect at each budget, under the problem's constraints.

    A budget caps the discounted cost beyond that of no intervention, and by default so many
    `points` lead up to the healthiest policy. Or it is the value of a `parameter` that the
    constraints use, by default up to twice its own. Each solve starts from the one before.
    """
    problem, points = with_economics(problem, cost, effect), whole_number(points, "points", 2)
    options: dict[str, Any] = {"method": method, "tol": tol, "periods": periods}
    health = discounted(problem, "effect", problem.economics["effect"])
    sections: dict[str, Any] = {"objective": {"sense": "maximize", "running": health}}
    units, shares, usual = units_of(problem), np.arange(1, points + 1) / points, 0.0
    if parameter is None:
        parameter, label = unused_name(problem, "budget"), headed("total budget", units.cost)
        usual = evaluate_strategies(problem, {"none": {}})["cost"].item()
        sections |= _capped(problem, parameter)
        if budgets is None:
            least, most = trade_off(problem, points=2, **options).table["cost"].iloc[[0, -1]]
            budgets = (
                least + (most - least) * shares**2
            )  # Returns diminish, so the curve bends early.
    elif parameter in problem.parameters:
        label = headed(meaning_of(problem, parameter), unit_of(problem, parameter))
        budgets = 2 * problem.parameters[parameter] * shares if budgets is None else budgets
    else:
        hint = suggestion(parameter, problem.parameters)
        raise ProblemError(f"parameter: '{parameter}' is not a parameter.{hint}")
    levels = number_list(budgets, "budgets")
    found = _in_turn(problem.replace(**sections), parameter, usual + levels, options)
    solved = {i: best for i, best in enumerate(found) if isinstance(best, Solution)}
    table = increments(problem, solved).reindex(range(len(levels)))
    table.insert(0, "budget", levels)
    table["marginal_effect"] = pd.Series({i: s.gradient[parameter] for i, s in solved.items()})
    table["status"] = [best if isinstance(best, str) else "converged" for best in found]
    return BudgetFrontier(table, list(map(solved.get, table.index)), label, units.effect)


def _capped(problem: Problem, name: str) -> dict[str, Any]:
    """The sections that hold the whole discounted cost within a new parameter."""
    stated = problem.to_dict()
    constraints = stated.get("constraints", {})
    cap = f"{discounted(problem, 'cost', total_cost(problem))} <= {name}"
    return {
        "parameters": {**stated.get("parameters", {}), name: 1.0},
        "constraints": constraints | {"integral": [*constraints.get("integral", ()), cap]},
    }


def _in_turn(
    problem: Problem, parameter: str, levels: np.ndarray, options: dict[str, Any]
) -> list[Solution | str]:
    """Each optimum, or the status of its failure. Upwards, each start is within the next budget."""
    found: list[Solution | str] = []
    start = None
    for level in levels:
        try:
            start = solve(problem.with_values(**{parameter: level}), start=start, **options)
            found.append(start)
        except SolveError as error:
            found.append(error.status)
    return found
