"""compare_controls: optimise every subset of the controls, and rank the subsets by ICER."""

from dataclasses import dataclass, field
from functools import partial
from itertools import combinations
from typing import TYPE_CHECKING, Any

import pandas as pd

from hcvopt.analysis.icer import icer, threshold
from hcvopt.analysis.plots import plot_plane
from hcvopt.errors import ProblemError, SolveError
from hcvopt.model.problem import Problem
from hcvopt.policy.accounts import increments, with_economics
from hcvopt.solvers.batch.batch import solve_job
from hcvopt.solvers.batch.workers import WORTH_PROCESSES, in_order
from hcvopt.solvers.entry.solve import require_solvable, solve_from
from hcvopt.solvers.results.solution import Solution
from hcvopt.solvers.simulation.lowering import core_of
from hcvopt.solvers.trajectories.options import Options, checked

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MAX_CONTROLS = 10


@dataclass(frozen=True, eq=False)
class Comparison:
    """`table` is that of `icer`, by rising cost, with each strategy's optimal objective.

    Cost and effect are against no intervention. A subset that cannot meet the constraints has the
    status infeasible, and is missing from `solutions`.
    """

    table: pd.DataFrame
    solutions: dict[str, Solution] = field(repr=False)

    def plot(self, axes: Any = None) -> "Figure":
        """The strategies on the cost-effectiveness plane."""
        return plot_plane(self.table.dropna(subset="cost"), axes)

    def __repr__(self) -> str:
        return self.table.to_string()


def compare_controls(
    problem: Problem,
    cost: str | None = None,
    effect: str | None = None,
    *,
    wtp: float | None = None,
    method: str = "auto",
    tol: float = 1e-6,
    periods: Any = None,
    threads: int | None = None,
    executor: Any = None,
) -> Comparison:
    """Optimise the problem's objective with each subset of its controls, the others at rest.

    `cost` and `effect` are the rates to rank by, by default those under [economics].
    """
    problem = with_economics(problem, cost, effect)
    options = checked(Options(method, tol, periods=periods))
    require_solvable(problem, options)
    wtp, names = None if wtp is None else threshold(wtp, "wtp"), list(problem.controls)
    if len(names) > MAX_CONTROLS:
        raise ProblemError(
            f"controls: {len(names)} have {2 ** len(names):,} subsets. The limit is {MAX_CONTROLS}."
        )
    subsets = [subset for size in range(len(names) + 1) for subset in combinations(names, size)]
    slow = not solve_job(problem, options, False, False).in_lanes
    threads = 1 if slow and len(subsets) < WORTH_PROCESSES else threads
    found = in_order(partial(_optimum, problem, options), subsets, threads, executor, slow)
    optima = dict(zip(map(partial(_label, names), subsets), found, strict=True))
    solutions = {label: best for label, best in optima.items() if best is not None}
    if not solutions:
        raise SolveError("No subset of the controls meets the constraints.", "", "infeasible")

    table = increments(problem, solutions).rename_axis("strategy").reset_index()
    table.insert(1, "objective", [best.objective for best in solutions.values()])
    table = icer(table.sort_values("cost", kind="stable"), wtp=wtp)
    if unmet := [label for label in optima if label not in solutions]:
        rest = {"strategy": unmet, "status": "infeasible"} | (
            {} if wtp is None else {"optimal": False}
        )
        table = pd.concat([table, pd.DataFrame(rest)])
    return Comparison(table.reset_index(drop=True), solutions)


def _label(names: list[str], subset: tuple[str, ...]) -> str:
    return " + ".join(subset) or ("no control" if "none" in names else "none")


def _optimum(problem: Problem, options: Options, subset: tuple[str, ...]) -> Solution | None:
    pairs = zip(problem.controls.items(), core_of(problem).rest, strict=True)
    bounds = {name: own if name in subset else (rest, rest) for (name, own), rest in pairs}
    try:
        return solve_from(problem.replace(controls=bounds), options, None)
    except SolveError as error:
        if error.status == "infeasible":
            return None
        cause = f"Strategy '{_label(list(bounds), subset)}': {error.cause}"
        raise SolveError(cause, error.advice, error.status, error.last_iterate) from None
