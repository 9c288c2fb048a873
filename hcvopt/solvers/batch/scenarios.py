"""Check a table of scenarios, and turn its rows into the values that the kernels take."""

import os
from collections.abc import Collection, Iterator, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from hcvopt.errors import ProblemError, suggestion
from hcvopt.io.headers import folded
from hcvopt.io.tables import LABELS
from hcvopt.model.core import Core
from hcvopt.model.expression import canonical
from hcvopt.model.problem import Problem, slot_of, value_vector
from hcvopt.solvers.trajectories.forcing import forcing

if TYPE_CHECKING:
    import pandas as pd


class Changes(NamedTuple):
    """What some scenarios change in a vector of values."""

    slots: np.ndarray
    numbers: np.ndarray  # (scenarios, slots)

    def part(self, first: int, stop: int) -> "Changes":
        return Changes(self.slots, self.numbers[first:stop])

    def columns(self, values: np.ndarray) -> np.ndarray:
        """The changed values, (values, scenarios)."""
        columns = np.empty((len(values), len(self.numbers)))
        changed = dict(zip(self.slots.tolist(), self.numbers.T, strict=True))
        for slot, value in enumerate(values):
            columns[slot] = changed.get(slot, value)
        return columns

    def applied_to(self, values: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(self.columns(values).T)


def read_scenarios(
    problem: Problem, scenarios: Any, reserved: Collection[str], with_controls: bool = False
) -> tuple[Changes, "pd.DataFrame"]:
    """The changes, and the columns of labels, which may not take the `reserved` names.

    `with_controls`, the values hold a level for each control before the horizon.
    """
    table, last = _as_frame(problem, scenarios), len(value_vector(problem)) - 1
    named = [*problem.states, *problem.parameters, *(problem.controls if with_controls else ())]
    slots = {canonical(name): i for i, name in enumerate(named)}
    slots.setdefault("horizon", len(named))
    columns: dict[int, np.ndarray] = {}
    labels = []
    for position, (header, column) in enumerate(table.items()):
        slot = slots.get(canonical(str(header)))
        if slot is None:
            _check_label(problem, str(header), column, [*named, "horizon"], reserved)
            labels.append(position)
            continue
        if slot in columns:
            raise ProblemError(f"scenarios: there are two columns for '{header}'.")
        low, high = -np.inf, np.inf
        if slot >= last:
            low, high = (1e-300, np.inf) if slot == len(named) else problem.controls[named[slot]]
        columns[slot] = _numbers(column, header, low, high)
    numbers = np.vstack([np.empty((0, len(table))), *columns.values()]).T
    return Changes(np.array(list(columns), int), numbers), table.iloc[:, labels]


def _as_frame(problem: Problem, scenarios: Any) -> "pd.DataFrame":
    import pandas as pd

    if isinstance(scenarios, pd.DataFrame):
        return scenarios
    if isinstance(scenarios, str | os.PathLike):
        from hcvopt.model.files import read_table

        return read_table(scenarios, problem)
    if isinstance(scenarios, Mapping | list | pd.Series):
        try:
            return pd.DataFrame(scenarios)
        except (TypeError, ValueError) as error:
            raise ProblemError(f"scenarios: not a table: {error}.") from None
    raise ProblemError(
        f"scenarios: expected a DataFrame with a row for each, not {type(scenarios).__name__}."
    )


def _check_label(
    problem: Problem, header: str, column: "pd.Series", known: list[str], reserved: Collection[str]
) -> None:
    import pandas as pd

    if header in reserved:
        raise ProblemError(f"scenarios: the results have a column '{header}' too. Rename this one.")
    numeric = (
        column.dtype.kind in "iufc" or pd.to_numeric(column[:1000], errors="coerce").notna().all()
    )
    if len(column) and numeric and folded(header) not in LABELS:
        if header in (*problem.controls, *problem.definitions, *problem.inputs):
            slot_of(problem, header)
        hint = suggestion(header.strip(), known) or " If it is a label, make it the index."
        raise ProblemError(
            f"scenarios: the column '{header}' is not a parameter, a state or the horizon.{hint}"
        )


def _numbers(column: "pd.Series", header: Any, low: float, high: float) -> np.ndarray:
    import pandas as pd

    if column.dtype.kind in "cmM":
        raise ProblemError(f"scenarios: the column '{header}' must hold plain numbers.")
    numbers = column if column.dtype.kind in "iuf" else pd.to_numeric(column, errors="coerce")
    values = (
        np.asarray(numbers.array, float)
        if numbers.dtype == float
        else numbers.to_numpy(float, na_value=np.nan)
    )
    sound = np.isfinite(values)
    if low > -np.inf or high < np.inf:
        sound &= (values >= low) & (values <= high)
    if not sound.all():
        row = int(sound.argmin())
        wanted = "a finite number" if low == -high == -np.inf else f"from {low:g} to {high:g}"
        raise ProblemError(
            f"scenarios, row {column.index[row]}, column '{header}': expected "
            f"{'a positive number' if low == 1e-300 else wanted}, but found {column.iloc[row]}."
        )
    return values


def with_row(problem: Problem, row: np.ndarray, slots: Collection[int]) -> Problem:
    """The problem with these slots of its value vector taken from the row."""
    names = [*problem.states, *problem.parameters]
    return problem.with_values(**{names[i] if i < len(names) else "horizon": row[i] for i in slots})


def alike_in_time(
    core: Core, rows: np.ndarray, by_horizon: bool
) -> Iterator[tuple[Core, np.ndarray | slice]]:
    """Groups of rows that can share a mesh, each with a core that has their timeline."""
    force = forcing(core.graph)
    slots = [*force.slots, *[-1] * (by_horizon or force.present)]

    def timed_as(row: np.ndarray) -> Core:
        values = core.values.copy()
        values[slots] = row[slots]
        return core._replace(values=values)

    if not slots:
        yield core, slice(None)
    elif (rows[:, slots] == rows[0, slots]).all():
        yield timed_as(rows[0]), slice(None)
    else:
        _, groups, sizes = np.unique(
            rows[:, slots], axis=0, return_inverse=True, return_counts=True
        )
        for members in np.split(np.argsort(groups.ravel(), kind="stable"), np.cumsum(sizes)[:-1]):
            yield timed_as(rows[members[0]]), members
