"""Check a table of scenarios, and turn its rows into the values that the kernels take."""

import os
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from hcvopt.errors import ProblemError, suggestion
from hcvopt.io.headers import folded
from hcvopt.io.tables import LABELS
from hcvopt.model.core import Core
from hcvopt.model.expression import canonical
from hcvopt.model.indices import stem_of
from hcvopt.model.problem import Problem, bounding_slots, derivation_of, slot_of, value_vector
from hcvopt.solvers.trajectories.forcing import forcing
from hcvopt.solvers.trajectories.timeline import unresolved_rows

if TYPE_CHECKING:
    import pandas as pd


class Changes(NamedTuple):
    """What some scenarios change, as the user gave it."""

    names: tuple[str, ...]
    numbers: np.ndarray  # (scenarios, names)

    def part(self, first: int, stop: int) -> "Changes":
        return Changes(self.names, self.numbers[first:stop])

    def of_row(self, row: int) -> dict[str, float]:
        return dict(zip(self.names, self.numbers[row].tolist(), strict=True))

    @np.errstate(all="ignore")  # A row that has no value gets a status.
    def rows(self, problem: Problem, levels: Mapping[str, float] | None = None) -> np.ndarray:
        """A value vector for each scenario, with all that follows from its changes.

        `levels` are those of each decision and control. The controls' then precede the horizon.
        """
        graph, vector = problem.graph, value_vector(problem)
        names = [*graph.slot_names, *(graph.controls if levels is not None else ())]
        given: dict[str, Any] = dict(zip(names, vector.tolist(), strict=False)) | dict(levels or {})
        given |= zip(self.names, self.numbers.T, strict=True)
        columns = np.empty((len(names) + 1, len(self.numbers)))
        for slot, name in enumerate(names):
            columns[slot] = given[name]
        dated = "horizon" in self.names and "horizon" not in names
        columns[-1] = given["horizon"] - problem.start_time if dated else vector[-1]
        changed = [slot for slot in graph.formulas if names[slot] in self.names]
        derivation = derivation_of(problem, changed)
        return derivation.apply(columns.T) if derivation else columns.T


def read_scenarios(
    problem: Problem, scenarios: Any, reserved: Collection[str], with_controls: bool = False
) -> tuple[Changes, "pd.DataFrame"]:
    """The changes, and the columns of labels, which may not take the `reserved` names.

    `with_controls`, a column may give a control or a decision its level.
    """
    table, ranges = _as_frame(problem, scenarios), _ranges(problem, with_controls)
    spelt = {canonical(name): name for name in ranges}
    columns: dict[str, np.ndarray] = {}
    breadths: dict[str, int] = {}
    labels = []
    for position, (header, column) in enumerate(table.items()):
        cells = problem.graph.strata.cells(str(header), "scenarios")
        if canonical(cells[0]) not in spelt:
            _check_label(problem, str(header), column, {*map(stem_of, ranges)}, reserved)
            labels.append(position)
            continue
        for name in (spelt[canonical(cell)] for cell in cells):
            if breadths.get(name) == len(cells):
                raise ProblemError(f"scenarios: there are two columns for '{name}'.")
            if len(cells) < breadths.get(name, np.inf):  # One for fewer cells overrides.
                columns[name], breadths[name] = _numbers(column, header, *ranges[name]), len(cells)
    if "horizon" in columns and len(table):
        problem.with_values(horizon=columns["horizon"].min())  # It may not end before a date.
    numbers = np.vstack([np.empty((0, len(table))), *columns.values()]).T
    return Changes(tuple(columns), numbers), table.iloc[:, labels]


def _ranges(problem: Problem, with_controls: bool) -> dict[str, tuple[float, float]]:
    """The names that a column may have, and the values that it may hold."""
    ranges = {"horizon": (np.nextafter(problem.start_time, np.inf), np.inf)}
    ranges |= dict.fromkeys([*problem.states, *problem.parameters], (-np.inf, np.inf))
    levels = {**problem.controls, **problem.decisions} if with_controls else {}
    # Bounds that are formulas are checked once each row has its own.
    return ranges | (
        dict.fromkeys(levels, (-np.inf, np.inf)) if bounding_slots(problem) else levels
    )


def bounding_columns(problem: Problem, changes: Changes) -> list[int]:
    """The columns on which the bound of a control or a decision depends."""
    names = {problem.graph.slot_names[slot] for slot in bounding_slots(problem)}
    return [column for column, name in enumerate(changes.names) if name in names]


def alike_in_bounds(problem: Problem, changes: Changes) -> Iterator[tuple[Problem, Any]]:
    """Groups of rows that share their bounds, each with a problem that has those."""
    columns = bounding_columns(problem, changes)
    if not (columns and len(changes.numbers)):
        yield problem, slice(None)
        return
    for members in _equal_rows(changes.numbers[:, columns]):
        row = changes.numbers[members][0]
        yield problem.with_values(**{changes.names[i]: row[i] for i in columns}), members


def without_replaced_formulas(problem: Problem, changes: Changes) -> Problem:
    """The problem with a number for each name that has both a formula and a column."""
    graph, values = problem.graph, np.nan_to_num(value_vector(problem))
    derived = {graph.slot_names[slot]: values[slot] for slot in graph.formulas}
    replaced = {name: derived[name] for name in changes.names if name in derived}
    return problem.with_values(**replaced) if replaced else problem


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
    problem: Problem, header: str, column: "pd.Series", known: set[str], reserved: Collection[str]
) -> None:
    import pandas as pd

    if header in reserved:
        raise ProblemError(f"scenarios: the results have a column '{header}' too. Rename this one.")
    numeric = (
        column.dtype.kind in "iufc" or pd.to_numeric(column[:1000], errors="coerce").notna().all()
    )
    if len(column) and numeric and folded(header) not in LABELS:
        others = *problem.controls, *problem.decisions, *problem.definitions, *problem.inputs
        if stem_of(header) in {*map(stem_of, others), *problem.flows}:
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
        if header == "horizon" and low > -np.inf:
            wanted = f"a time after {low:.10g}" if abs(low) > 1e-300 else "a positive number"
        raise ProblemError(
            f"scenarios, row {column.index[row]}, column '{header}': expected "
            f"{wanted}, but found {column.iloc[row]}."
        )
    return values


def alike_in_time(
    core: Core, rows: np.ndarray, by_horizon: bool
) -> Iterator[tuple[Core, np.ndarray | slice]]:
    """Groups of rows that can share a mesh, each with a core that has their timeline.

    Rows whose timeline cannot be resolved are in a group of their own.
    """
    force = forcing(core.graph)
    slots = [*force.slots, *[-1] * (by_horizon or force.present)]

    def timed_as(row: np.ndarray) -> Core:
        return core._replace(values=np.append(row[: len(core.values) - 1], row[-1]))

    if not slots:
        yield core, slice(None)
        return
    for members in _equal_rows(rows[:, slots]):
        alike = timed_as(rows[members][0])
        refused = unresolved_rows(alike, rows[members])
        if refused.all() or not refused.any():
            yield alike, members
        else:
            parts = (np.arange(len(rows))[members][which] for which in (refused, ~refused))
            yield from ((timed_as(rows[part[0]]), part) for part in parts)


def _equal_rows(table: np.ndarray) -> Sequence[np.ndarray | slice]:
    if (table == table[0]).all():
        return [slice(None)]
    _, groups, sizes = np.unique(table, axis=0, return_inverse=True, return_counts=True)
    return np.split(np.argsort(groups.ravel(), kind="stable"), np.cumsum(sizes)[:-1])
