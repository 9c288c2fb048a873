"""Read a problem file, and tables that speak of a problem's names."""

import re
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hcvopt.errors import ModelWarning, ProblemError, suggestion
from hcvopt.io import tables
from hcvopt.io.output import PathLike
from hcvopt.io.text import decode, read_bytes
from hcvopt.model import sections as check
from hcvopt.model.doubts import doubts
from hcvopt.model.indices import stem_of
from hcvopt.model.problem import Problem, restore
from hcvopt.model.references import check_periods
from hcvopt.model.toml import parse_toml

if TYPE_CHECKING:
    import pandas as pd

MAX_BYTES = 20_000_000
TIME_HEADERS = ("time", "t")
# In place of a time, this heads a table of controls that hold until its next row.
PERIOD_HEADER = "period_start"

_check_input_file = check.record(
    file=check.text,
    column=check.text,
    sheet=check.text,
    decimal=check.one_of(".", ","),
    encoding=check.text,
    interpolation=check.one_of("linear", "step"),
)


def read_problem(path: PathLike) -> Problem:
    """The problem in a TOML file. Errors and warnings name the file, the line and the key."""
    path = Path(path)
    if path.suffix.lower() in tables.SUFFIXES:
        raise ProblemError(f"{path}: expected a problem, in a TOML file, but this is a table.")
    content, lines = parse_toml(decode(read_bytes(path, MAX_BYTES), path), path)
    try:
        _check_keys_are_on_top(content)
        _anchor_files(content, path.parent)
        problem = restore({"name": path.stem} | _with_input_tables(content, path.parent))
        check_periods(problem, problem.periods)
    except ProblemError as error:
        raise ProblemError(_located(str(error), path, lines)) from None
    for doubt in doubts(problem):
        warnings.warn(_located(doubt, path, lines), ModelWarning, stacklevel=3)
    return problem


def read_table(
    path: PathLike,
    problem: Problem | None = None,
    *,
    decimal: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
) -> "pd.DataFrame":
    """A CSV or xlsx table of scenarios, strategies or control levels, however it was saved.

    Headers take the spelling of the `problem`'s names, and those columns must hold numbers.
    `decimal` ("." or ","), `sheet` and `encoding` settle what the file leaves open.
    """
    names: list[str] = []
    others: list[str] = []
    if problem is not None:
        if not isinstance(problem, Problem):
            raise ProblemError(f"problem: expected a Problem, not {type(problem).__name__}.")
        names = [*problem.states, *problem.parameters, *problem.controls, *problem.decisions]
        names = [*map(stem_of, names), *names]
        # A state called T is meant by that header, and "time" still names the time.
        taken = {name.casefold() for name in names}
        names += [name for name in ("horizon", *TIME_HEADERS) if name not in taken]
        others = [*problem.definitions, *problem.inputs]
    return tables.read_table(
        path, names, others=others, decimal=decimal, sheet=sheet, encoding=encoding
    )


def read_schedule(path: PathLike, problem: Problem) -> "pd.DataFrame":
    """A table of controls, indexed by time. A column that is neither is refused."""
    taken = {name.casefold() for name in problem.controls}
    times = [header for header in TIME_HEADERS if header not in taken]
    names = [*problem.controls, *problem.decisions]
    stems = [*dict.fromkeys(map(stem_of, names))]
    table = tables.read_table(path, [*times, PERIOD_HEADER, *stems, *names])
    time = _time_column(table, [*times, PERIOD_HEADER], path)
    table = table.set_index(time).rename_axis(time if time == PERIOD_HEADER else "time")
    for header in table.columns:
        # Text passes as a remark, but numbers may be a control whose name is misspelt.
        if stem_of(header) not in stems and table[header].dtype.kind == "f":
            hint = suggestion(header, stems)
            raise ProblemError(f"{path}: the column '{header}' is not a control.{hint}")
    if not (controls := [header for header in table.columns if stem_of(header) in stems]):
        raise ProblemError(f"{path}: has none of the controls {', '.join(stems)}.")
    return table[controls]


def _time_column(table: "pd.DataFrame", headers: list[str], path: PathLike) -> str:
    found = [header for header in headers if header in table]
    if len(found) != 1:
        raise ProblemError(f"{path}: needs one column of times, headed 'time' or 't'.")
    return found[0]


def _located(message: str, path: Path, lines: Mapping[str, int]) -> str:
    """Put the file and the line before a message that starts with its place."""
    ends = [match.start() for match in re.finditer(r"[.\[,:]", message[:300])]
    line = next((lines[message[:end]] for end in reversed(ends) if message[:end] in lines), None)
    return f"{path}, line {line}: {message}" if line else f"{path}: {message}"


def _check_keys_are_on_top(content: Mapping[str, Any]) -> None:
    for section, entries in content.items():
        if isinstance(entries, dict):
            # A parameter may be called steady_start, but it cannot be true.
            astray = {"steady_start": isinstance(entries.get("steady_start"), bool)}
            astray["horizon"] = "horizon" in entries and "horizon" not in content
            for key in filter(astray.get, astray):
                raise ProblemError(f"{section}.{key}: move this line above the first [section].")


def _anchor_files(content: Mapping[str, Any], folder: Path) -> None:
    """The table of an array is found from the problem file's folder."""
    for section in ("states", "parameters"):
        for entry in content[section].values() if isinstance(content.get(section), dict) else ():
            if isinstance(entry, dict) and isinstance(entry.get("file"), str):
                entry["file"] = folder / entry["file"].replace("\\", "/")


def _with_input_tables(content: dict[str, Any], folder: Path) -> dict[str, Any]:
    """Replace each `file = ...` by its numbers, so that the Problem stands alone."""
    inputs = content.get("inputs")
    for name, entry in inputs.items() if isinstance(inputs, dict) else ():
        if isinstance(entry, dict) and "file" in entry:
            settings = _check_input_file(entry, f"inputs.{name}")
            try:
                content["inputs"][name] = _input_table(name, folder, **settings)
            except ProblemError as error:
                raise ProblemError(f"inputs.{name}.file: {error}") from None
    return content


def _input_table(
    name: str,
    folder: Path,
    file: str,
    column: str | None = None,
    interpolation: str = "linear",
    **options: Any,
) -> dict[str, Any]:
    path, column = folder / file.replace("\\", "/"), column or name
    times = [header for header in TIME_HEADERS if header != column.casefold()]
    table = tables.read_table(path, [*times, column], **options)
    time = _time_column(table, times, path)
    if column not in table:
        others = ", ".join(repr(header) for header in table.columns if header != time)
        raise ProblemError(
            f"{path}: has no column '{column}', only {others or 'times'}. "
            'Name the one to use with column = "...".'
        )
    return {"times": table[time], "values": table[column], "interpolation": interpolation}
