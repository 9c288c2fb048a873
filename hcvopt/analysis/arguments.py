"""Check the arguments that several analyses take."""

from collections.abc import Iterable
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from hcvopt.errors import ProblemError, suggestion
from hcvopt.model import sections
from hcvopt.model.problem import Problem


def whole_number(value: Any, place: str, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ProblemError(f"{place}: expected a whole number from {least} up, not {value!r}.")
    return int(value)


def number_list(values: Any, place: str) -> np.ndarray:
    """One number or several, in increasing order and without repeats."""
    found = np.unique(sections.list_of(sections.number)(values, place))
    if not found.size:
        raise ProblemError(f"{place}: give at least one value.")
    return found


def as_table(table: Any, place: str) -> pd.DataFrame:
    try:
        frame = table if isinstance(table, pd.DataFrame) else pd.DataFrame(table)
    except (TypeError, ValueError):
        raise ProblemError(f"{place}: expected a table, not {type(table).__name__}.") from None
    if frame.empty:
        raise ProblemError(f"{place}: the table is empty.")
    if frame.columns.has_duplicates:
        twice = frame.columns[frame.columns.duplicated()][0]
        raise ProblemError(f"{place}: '{twice}' heads two columns.")
    return frame


def by_cell(problem: Problem, table: pd.DataFrame) -> pd.DataFrame:
    """The table with a column for each cell. A header such as `S` or `S[high]` sets all its own."""
    if not problem.indices:
        return table
    columns = problem.graph.strata.assign({header: i for i, header in enumerate(table.columns)})
    return table.iloc[:, list(columns.values())].set_axis(list(columns), axis=1)


def floats(column: pd.Series, place: str) -> np.ndarray:
    """A column as numbers, with NaN where one is missing."""
    if column.dtype.kind in "cmM":
        raise ProblemError(f"{place}: expected real numbers, but found {column.dtype}.")
    values = pd.to_numeric(column, errors="coerce")
    if (bad := (values.isna() & column.notna()).to_numpy()).any():
        raise ProblemError(f"{place}: {column[bad].iloc[0]!r} is not a number.")
    return values.to_numpy(dtype=float, na_value=np.nan)


def named_strategy(problem: Problem, name: str) -> dict[str, float]:
    if name not in problem.strategies:
        known = f" The strategies are {', '.join(problem.strategies)}." * bool(problem.strategies)
        raise ProblemError(
            f"'{name}' is not a strategy.{suggestion(name, problem.strategies) or known}"
        )
    return dict(problem.strategies[name])


def listed(names: Iterable[Any], most: int = 8) -> str:
    words = [str(name) for name in names]
    return ", ".join(words[:most]) + f" and {len(words) - most} more" * (len(words) > most)
