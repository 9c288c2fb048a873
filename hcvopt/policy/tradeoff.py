"""trade_off: the most health that each level of cost can buy."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hcvopt.analysis.arguments import number_list, whole_number
from hcvopt.errors import ProblemError, SolveError
from hcvopt.model.economics import discounted, total_cost, units_of
from hcvopt.model.problem import Problem
from hcvopt.policy.accounts import increments, with_economics
from hcvopt.policy.arguments import unused_name
from hcvopt.solvers.batch.batch import solve_batch
from hcvopt.solvers.results.solution import Solution

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Points nearer than this share of the curve's extent are one.
_DISTINCT = 1e-3


@dataclass(frozen=True, eq=False)
class TradeOff:
    """`table` has the cost and effect, against no intervention, of the best policy at each `wtp`.

    `solutions` holds those policies, in the same order.
    """

    table: pd.DataFrame
    solutions: list[Solution] = field(repr=False)

    def plot(self, axes: Any = None) -> "Figure":
        """The curve on the cost-effectiveness plane."""
        from hcvopt.policy.plots import plot_trade_off

        return plot_trade_off(self.table, units_of(self.solutions[0].problem), axes)

    def __repr__(self) -> str:
        return repr(self.table)


def trade_off(
    problem: Problem,
    cost: str | None = None,
    effect: str | None = None,
    *,
    wtp: Any = None,
    points: int = 17,
    method: str = "auto",
    tol: float = 1e-6,
    periods: Any = None,
    threads: int | None = None,
    executor: Any = None,
) -> TradeOff:
    """Maximise `wtp * effect - cost` at each willingness to pay, under the problem's constraints.

    `cost` and `effect` are rates, by default those under [economics]. Without `wtp`, up to so many
    `points` are spread from the cheapest policy to the healthiest, where `wtp` is infinite.
    """
    problem, points = with_economics(problem, cost, effect), whole_number(points, "points", 2)
    weighted, weights = _weighted(problem)
    settings = {"method": method, "tol": tol, "periods": periods, "trajectories": True}

    def optima(values: np.ndarray) -> pd.DataFrame:
        finite = np.isfinite(values)
        table = {weights[0]: 1.0 * finite, weights[1]: np.where(finite, values, 1.0)}
        found = solve_batch(weighted, table, threads, executor, **settings)
        for value, status in zip(values, found["status"], strict=True):
            if status != "converged":
                cause = f"The optimum at wtp = {value:.6g} has the status '{status}'."
                raise SolveError(cause, "Give other values as wtp.", status)
        policies = dict(zip(values, found["solution"], strict=True))
        return increments(problem, policies).assign(solution=list(policies.values()))

    if wtp is not None:
        if (values := number_list(wtp, "wtp"))[0] < 0:
            raise ProblemError(f"wtp: cannot be negative, but is {values[0]:g}.")
        curve = optima(values)
    else:
        curve = optima(np.array([0.0, np.inf]))
        while len(values := _next_slopes(curve, points - len(_distinct(curve)))):
            curve = pd.concat([curve, optima(values)]).sort_index()
        curve = _distinct(curve)
    table = curve[["cost", "effect"]].rename_axis("wtp").reset_index()
    return TradeOff(table, list(curve["solution"]))


def _weighted(problem: Problem) -> tuple[Problem, list[str]]:
    """The problem of maximising net benefit, and its weights on cost and on effect."""
    weights = [unused_name(problem, f"{name}_weight") for name in ("cost", "effect")]
    cost = discounted(problem, "cost", total_cost(problem))
    effect = discounted(problem, "effect", problem.economics["effect"])
    benefit = f"{weights[1]}*{effect} - {weights[0]}*{cost}"
    weighted = problem.replace(
        parameters={**problem.parameters, **dict.fromkeys(weights, 1)},
        objective={"sense": "maximize", "running": benefit},
    )
    return weighted, weights


def _lengths(curve: pd.DataFrame) -> np.ndarray:
    """Of the chords between neighbours, on a plane scaled to the curve's extent."""
    places = curve[["cost", "effect"]].to_numpy()
    return np.hypot(*(np.diff(places, axis=0) / (np.ptp(places, axis=0) + 1e-300)).T)


def _distinct(curve: pd.DataFrame) -> pd.DataFrame:
    """Each policy once, at the least willingness to pay that was tried and chose it."""
    return curve[np.append(True, _lengths(curve) > _DISTINCT)]


def _next_slopes(curve: pd.DataFrame, wanted: int) -> np.ndarray:
    """The slopes of the longest chords. The optimum at such a slope lies furthest below it."""
    with np.errstate(all="ignore"):
        slopes = np.diff(curve["cost"]) / np.diff(curve["effect"])
    tried, lengths = curve.index.to_numpy(), _lengths(curve)
    # A slope that was tried and led back to one end marks a straight stretch.
    fresh = (slopes > tried[:-1] * 1.001) & (slopes < tried[1:] / 1.001) & (lengths > _DISTINCT)
    longest = np.argsort(-lengths[fresh])[: max(wanted, 0)]
    return slopes[fresh][longest[lengths[fresh][longest] >= 0.6 * lengths[fresh].max(initial=0)]]
