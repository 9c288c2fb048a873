"""Tables with a column for each cell, as people read them: summed over strata, or long."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np

from hcvopt.errors import ProblemError, suggestion
from hcvopt.io.output import beside
from hcvopt.model.indices import Axes, stem_of
from hcvopt.model.problem import Problem

if TYPE_CHECKING:
    import pandas as pd

# More lines than this cannot be told apart, so neighbouring labels then share one.
MOST_LINES = 7


def cell_names(problem: Problem, formula: str, axes: Axes) -> list[str]:
    """A cell of `S[high]` is `S[high,young]`, and one of `2*S[high]` is `2*S[high][young]`."""
    strata = problem.graph.strata
    names = strata.indices.names(formula.strip() if axes else formula, axes)
    try:
        own = strata.cells(formula.strip()) if axes else []
    except ProblemError:  # As in S[age'].
        return names
    return own if len(own) == len(names) and own != [formula.strip()] else names


def require_index(problem: Problem, by: str | None) -> None:
    if by is not None and not (isinstance(by, str) and by in problem.indices):
        listed = f" The indices are {', '.join(problem.indices)}." if problem.indices else ""
        hint = suggestion(by, problem.indices) or listed or " The problem has none."
        raise ProblemError(f"by: '{by}' is not an index.{hint}")


def summed(problem: Problem, table: "pd.DataFrame", by: str | None = None) -> "pd.DataFrame":
    """Each state's sum over its strata, or its sums for the labels of one index."""
    return _grouped(problem, table, by, "sum", 1) if problem.indices else table


def averaged(problem: Problem, table: "pd.DataFrame", by: str | None = None) -> "pd.DataFrame":
    """Controls do not add up. Each keeps its cells if they are few, and has their mean if not."""
    return _grouped(problem, table, by, "mean", MOST_LINES) if problem.indices else table


def _grouped(
    problem: Problem, table: "pd.DataFrame", by: str | None, how: str, kept: int
) -> "pd.DataFrame":
    strata, groups = problem.graph.strata, []
    for stem in dict.fromkeys(map(stem_of, table.columns)):
        axes = strata.axes.get(stem, ())
        if strata.indices.size(axes) <= kept and (kept > 1 or not axes):
            groups += strata.indices.names(stem, axes)
        elif by is not None and by in axes:
            bands = _bands(strata.indices.labels(by))
            groups += [f"{stem}[{bands[i]}]" for i in strata.indices.repeat((by,), axes)]
        else:
            groups += [stem if how == "sum" else f"{stem}[mean]"] * strata.indices.size(axes)
    return table.T.groupby(np.array(groups, object), sort=False).agg(how).T if groups else table


def _bands(labels: tuple[str, ...]) -> list[str]:
    """For each label, the name of the line that it is part of."""
    parts = np.array_split(np.array(labels, object), min(len(labels), MOST_LINES))
    return [f"{p[0]} to {p[-1]}" if len(p) > 1 else p[0] for p in parts for _ in p]


def long_table(
    problem: Problem, tables: "Iterable[tuple[str, Axes, pd.DataFrame]]"
) -> "pd.DataFrame":
    """From each formula's axes and cells, a row for each formula, time and cell."""
    import pandas as pd

    tables, indices = list(tables), problem.graph.strata.indices
    used = indices.ordered(axis for _, axes, _ in tables for axis in axes)
    headers, parts = beside(used, ("time", "name", "value"), "index"), []
    for name, axes, table in tables:
        part = {"time": table.index.repeat(table.shape[1]), "name": name}
        for axis, header in zip(used, headers, strict=True):
            codes = indices.repeat((axis,), axes) if axis in axes else np.full(table.shape[1], -1)
            part[header] = pd.Categorical.from_codes(
                np.tile(codes, len(table)), indices.labels(axis)
            )
        parts.append(pd.DataFrame(part | {"value": table.to_numpy().ravel()}))
    return pd.concat(parts, ignore_index=True)
