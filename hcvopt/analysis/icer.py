"""Rank strategies by incremental cost-effectiveness."""

import os
from typing import Any

import numpy as np
import pandas as pd

from hcvopt.analysis.arguments import as_table, floats, listed
from hcvopt.errors import ProblemError, suggestion
from hcvopt.io.headers import folded
from hcvopt.io.output import beside
from hcvopt.io.tables import read_table
from hcvopt.model import sections

_REQUIRED = ("strategy", "cost", "effect")
ROUNDING = 8 * np.finfo(float).eps


def icer(table: Any, *, wtp: float | None = None, gdp: float | None = None) -> pd.DataFrame:
    """A table or file with the columns strategy, cost and effect, with `status` and `icer` added.

    The status is frontier, dominated or extendedly dominated. Only the frontier has ICERs, each
    against its `comparator`, the next cheaper strategy there, and with its `incremental_cost` and
    `incremental_effect`. Rows keep their order, and strategies that are equal in cost and effect
    share their results.

    A willingness to pay, `wtp`, adds `net_benefit` and `optimal`. The GDP per head, `gdp`, adds a
    `verdict` on each ICER: highly cost-effective below it, and cost-effective up to three times it.
    A column of the table's own that has one of these names is kept, as in `status (given)`.
    """
    table = outcomes(table)
    names, cost, effect = (table[column].to_numpy() for column in _REQUIRED)
    if (repeated := table["strategy"].duplicated().to_numpy()).any():
        raise ProblemError(
            f"strategy: '{names[repeated][0]}' is listed twice. For draws of uncertain costs and "
            "effects, use acceptability(), or give their means."
        )
    status = np.full(len(table), "dominated", dtype=object)
    (dearer, better), comparator = (
        np.full((2, len(table)), np.nan),
        np.full(len(table), None, dtype=object),
    )
    cost, effect = _tied(cost), _tied(effect)
    undominated = _undominated(cost, effect)
    for i in undominated:
        status[(cost == cost[i]) & (effect == effect[i])] = "extendedly dominated"
    frontier = _lower_hull(undominated, cost, effect)
    for before, i in zip([None, *frontier], frontier, strict=False):
        twins = (cost == cost[i]) & (effect == effect[i])
        status[twins] = "frontier"
        if before is not None:
            dearer[twins], better[twins] = cost[i] - cost[before], effect[i] - effect[before]
            comparator[twins] = names[before]
    ratio = dearer / better
    added = {"status": status, "icer": ratio, "comparator": comparator}
    added |= {"incremental_cost": dearer, "incremental_effect": better}
    if wtp is not None:
        wtp = threshold(wtp, "wtp")
        benefit = wtp * effect - cost
        noise = ROUNDING * np.max(np.abs(wtp * effect) + np.abs(cost))
        optimal = (benefit >= benefit.max() - noise) & (status == "frontier")
        added |= {"net_benefit": benefit, "optimal": optimal}
    if gdp is not None:
        gdp = threshold(gdp, "gdp")
        verdicts = ["highly cost-effective", "cost-effective", "not cost-effective"]
        bands = [ratio < gdp, ratio <= 3 * gdp, ratio > 3 * gdp]
        added["verdict"] = np.select(bands, verdicts, "")
    if not {"status", "icer", "comparator"} <= set(table):  # An earlier ranking is replaced.
        table = table.set_axis(beside(table.columns, added, "given"), axis=1)
    return table.assign(**added)


def outcomes(table: Any) -> pd.DataFrame:
    """A table or file of strategies with finite costs and effects, as a new DataFrame."""
    if isinstance(table, str | os.PathLike):
        rows = read_table(table, ("cost", "effect"), labels=("strategy", "draw"))
        try:
            return outcomes(rows)
        except ProblemError as error:
            raise ProblemError(f"{table}: {error}") from None
    table = as_table(table, "table")
    for name in (*_REQUIRED, "draw"):
        alike = [column for column in table.columns if folded(str(column)) == name]
        if len(alike) == 1:
            table = table.rename(columns={alike[0]: name})
        elif name in table.index.names:
            table = table.reset_index(name)
    if "strategy" not in table and not pd.api.types.is_numeric_dtype(table.index):
        table = table.assign(strategy=list(table.index))
    for name in _REQUIRED:
        if name not in table:
            others = [str(column) for column in table.columns if column not in _REQUIRED]
            hint = suggestion(name, others) or f" Its others are {listed(others)}." * bool(others)
            raise ProblemError(
                f"The table needs the columns strategy, cost and effect, but has no '{name}'.{hint}"
            )
    if (nameless := (table["strategy"].isna() | (table["strategy"] == "")).to_numpy()).any():
        raise ProblemError(f"strategy: row {nameless.argmax() + 1} has no name.")
    for name in ("cost", "effect"):
        table = table.assign(**{name: floats(table[name], name)})
        if len(bad := table[~np.isfinite(table[name].to_numpy())]):
            raise ProblemError(
                f"{name}: that of strategy '{bad['strategy'].iloc[0]}' is {bad[name].iloc[0]}, "
                "but must be a finite number."
            )
    return table


def threshold(value: Any, place: str) -> float:
    if (amount := sections.number(value, place)) < 0:
        raise ProblemError(f"{place}: cannot be negative, but is {amount:g}.")
    return amount


def _tied(values: np.ndarray) -> np.ndarray:
    """The values, with those that differ only by rounding (0.1 + 0.2 and 0.3) made equal."""
    levels, which = np.unique(values, return_inverse=True)
    distinct = np.diff(levels, prepend=-np.inf) > ROUNDING * np.abs(levels)
    return levels[distinct][np.cumsum(distinct) - 1][which]


def _undominated(cost: np.ndarray, effect: np.ndarray) -> list[int]:
    """By rising cost, those that do more than all that cost no more; one of each set of twins."""
    kept: list[int] = []
    for i in np.lexsort((-effect, cost)):
        if not kept or effect[i] > effect[kept[-1]]:
            kept.append(int(i))
    return kept


def _lower_hull(rising: list[int], cost: np.ndarray, effect: np.ndarray) -> list[int]:
    """Those that no mix of two others beats. One that a mix only equals stays."""

    def beaten(a: int, b: int, c: int) -> bool:
        slope = (cost[c] - cost[a]) / (effect[c] - effect[a])
        excess = cost[b] - cost[a] - slope * (effect[b] - effect[a])
        return excess > ROUNDING * np.max(np.abs(cost[[a, c]]) + slope * np.abs(effect[[a, c]]))

    hull: list[int] = []
    for i in rising:
        while len(hull) > 1 and beaten(hull[-2], hull[-1], i):
            hull.pop()
        hull.append(i)
    return hull
