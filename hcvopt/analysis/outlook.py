"""What one policy leads to across many draws: bands, and how it stands against its limits."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hcvopt.analysis.arguments import by_cell
from hcvopt.analysis.courses import courses
from hcvopt.analysis.economics import tally_names
from hcvopt.model.problem import Problem, with_tallies
from hcvopt.solvers.results.limits import Standing, entries_of, just_before, limit_unit

_TIMES = 101
# Draws are run in groups of this many states and times in all, which is 40 MB.
_VALUES_AT_ONCE = 5_000_000


class Outlook(NamedTuple):
    """Over the draws that could be run, of which there are `runs`."""

    runs: int
    bands: dict[str, pd.DataFrame]  # by formula: low, median and high, for the central 95%
    standings: list[Standing]  # with a row for each draw


def outlook(
    problem: Problem, policy: Any, draws: pd.DataFrame, formulas: Sequence[str], edges: np.ndarray
) -> Outlook:
    """The policy is replayed in each draw. `edges` are the dates of its periods."""
    constraints, grid = problem.graph.constraints, np.linspace(edges[0], edges[-1], _TIMES)
    tallies = tally_names(problem, len(constraints))
    rates = {
        name: c.left_text
        for name, c in zip(tallies, constraints, strict=True)
        if c.kind == "integral"
    }
    ledger = with_tallies(problem, rates, epidemic={}) if rates else problem
    entries = [entries_of(problem, constraint, edges, grid) for constraint in constraints]
    readings = [just_before(problem, end, edges[-1]) for _, end in entries]
    times = np.unique(np.concatenate([grid, edges, *readings]))
    lefts = [
        name if name in rates else c.left_text for name, c in zip(tallies, constraints, strict=True)
    ]
    values = _followed(
        ledger, [*formulas, *lefts, *(c.right_text for c in constraints)], policy, draws, times
    )

    def at(formula: str, dates: np.ndarray) -> np.ndarray:
        return values[formula][:, np.searchsorted(times, dates)]

    standings = []
    for c, left, (start, end), reading in zip(constraints, lefts, entries, readings, strict=True):
        value = at(left, end) - at(left, start) if left in rates else at(left, reading)
        limit = at(c.right_text, reading)
        standings.append(Standing(c, limit_unit(problem, c), start, end, value, limit))
    shares = {"low": 0.025, "median": 0.5, "high": 0.975}
    bands = {
        formula: pd.DataFrame(
            np.quantile(at(formula, grid), [*shares.values()], 0).T, grid, [*shares]
        )
        for formula in formulas
    }
    return Outlook(len(next(iter(values.values()))), bands, standings)


def _followed(
    problem: Problem, formulas: list[str], policy: Any, draws: pd.DataFrame, times: np.ndarray
) -> dict[str, np.ndarray]:
    """Each formula as (draw, time), without the draws that failed."""
    draws, size = (
        by_cell(problem, draws),
        max(_VALUES_AT_ONCE // (len(times) * len(problem.states)), 1),
    )
    parts = [draws.iloc[rows] for rows in np.array_split(range(len(draws)), -(-len(draws) // size))]
    values = np.concatenate([courses(problem, formulas, part, policy, times, {}) for part in parts])
    values = values[~np.isnan(values).all(axis=(1, 2))]
    return dict(zip(formulas, np.moveaxis(values, -1, 0), strict=True))
