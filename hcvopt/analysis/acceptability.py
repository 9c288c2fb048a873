"""Which strategy to choose when costs and effects are uncertain."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hcvopt.analysis import plots
from hcvopt.analysis.arguments import number_list
from hcvopt.analysis.icer import ROUNDING, icer, outcomes, threshold
from hcvopt.errors import ProblemError
from hcvopt.io import html
from hcvopt.model.economics import Units

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False)
class Acceptability:
    """The result of `acceptability`. Tables are indexed by the willingness to pay.

    `curves` has the share of draws in which each strategy is best, and `net_benefit` its mean net
    benefit. `frontier` has the `strategy` with the best mean, its `probability` of being best, and
    the expected value of perfect information, `evpi`. `means` is the ICER table of the means.
    """

    curves: pd.DataFrame
    net_benefit: pd.DataFrame
    frontier: pd.DataFrame
    means: pd.DataFrame
    units: Units = Units()  # noqa: RUF009

    def plot(self, axes: Any = None) -> "Figure":
        """The curves with their frontier, and the EVPI beside them if there are two axes."""
        return plots.plot_acceptability(self.curves, self.frontier, axes, self.units)

    def _repr_html_(self) -> str:
        changes = self.frontier[self.frontier["strategy"] != self.frontier["strategy"].shift()]
        tables = {"Means": self.means, "Best on average, from each willingness to pay": changes}
        return html.summary("Acceptability", {}, tables)


def acceptability(draws: Any, wtp: Any = None) -> Acceptability:
    """Acceptability curves, their frontier and the EVPI at each willingness to pay.

    `draws` is a table or file with the columns strategy, cost and effect. Rows are paired by a
    `draw` column, or else by their order within each strategy. A strategy with one row is certain.
    Strategies that tie in a draw share it. By default `wtp` runs from 0 to past the highest ICER.
    """
    table = outcomes(draws)
    names = pd.Index(table["strategy"].unique(), name="strategy")
    cost, effect = _by_draw(table, names)
    means = icer({"strategy": names, "cost": cost.mean(axis=0), "effect": effect.mean(axis=0)})
    levels = _levels(means) if wtp is None else number_list(wtp, "wtp")
    threshold(levels[0], "wtp")
    wins, benefits, chosen, evpi = [], [], [], []
    for level in levels:
        benefit = level * effect - cost
        noise = ROUNDING * (np.abs(level * effect) + np.abs(cost)).max(axis=1, keepdims=True)
        # Regrets stay accurate where the benefits are huge and their differences small.
        regret = benefit.max(axis=1, keepdims=True) - benefit
        best = regret <= noise
        wins.append((best / best.sum(axis=1, keepdims=True)).mean(axis=0))
        benefits.append(benefit.mean(axis=0))
        chosen.append(regret.mean(axis=0).argmin())
        evpi.append(regret.mean(axis=0).min())
    index = pd.Index(levels, name="wtp")
    probability = [shares[i] for shares, i in zip(wins, chosen, strict=True)]
    frontier = {"strategy": list(names[chosen]), "probability": probability, "evpi": evpi}
    return Acceptability(
        curves=pd.DataFrame(wins, index, names),
        net_benefit=pd.DataFrame(benefits, index, names),
        frontier=pd.DataFrame(frontier, index),
        means=means,
        units=Units(*table.attrs.get("units", ())),
    )


def _by_draw(table: pd.DataFrame, names: pd.Index) -> tuple[np.ndarray, np.ndarray]:
    """Costs and effects as (draw, strategy)."""
    column = names.get_indexer(table["strategy"])
    labels = table["draw"] if "draw" in table else table.groupby(column).cumcount()
    row, draws = pd.factorize(labels, use_na_sentinel=False)
    counts = np.zeros((len(draws), len(names)), dtype=int)
    np.add.at(counts, (row, column), 1)
    certain = counts.sum(axis=0) == 1
    for i, j in np.argwhere((counts != 1) & ~certain):
        raise ProblemError(
            f"Strategy '{names[j]}' has {counts[i, j]} rows for draw {draws[i]}. Every strategy "
            "needs one row for each draw, or one row in all."
        )
    values = np.zeros((2, *counts.shape))
    values[:, row, column] = table[["cost", "effect"]].to_numpy().T
    values[:, :, certain] = values[:, :, certain].sum(axis=1, keepdims=True)
    return values[0], values[1]


def _levels(means: pd.DataFrame) -> np.ndarray:
    """Even steps to twice the highest ICER, and one between any two ICERs that those miss."""
    icers = np.unique(means["icer"].dropna())
    top = icers[-1] if icers.size else (np.ptp(means["cost"]) or 1) / (np.ptp(means["effect"]) or 1)
    even = np.linspace(0, float(f"{2 * top:.1g}"), 201)
    missed = np.diff(np.searchsorted(even, icers)) == 0
    return np.union1d(even, (icers[:-1] + icers[1:])[missed] / 2)
