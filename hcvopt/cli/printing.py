"""What commands print. Results go to standard output, and everything else to standard error."""

import json
import math
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cache
from typing import TYPE_CHECKING, Any, TextIO

from hcvopt.errors import SolveError
from hcvopt.io.html import shown
from hcvopt.io.output import printable, with_index_as_columns

if TYPE_CHECKING:
    import pandas as pd

_WIDTH_IN_A_PIPE = 160
_UNBROKEN = 16


def say(text: object = "") -> None:
    """Print a line of the result, as it is."""
    _write(sys.stdout, text)


def notice(text: object) -> None:
    """Print a line that is no part of the result."""
    _write(sys.stderr, text)


def _write(stream: TextIO, text: object) -> None:
    encoding = stream.encoding or "utf-8"  # A Windows pipe may have no Greek letters.
    line = printable(text).encode(encoding, "backslashreplace").decode(encoding)
    print(line, file=stream, flush=True)


def print_facts(facts: Mapping[str, Any], title: str = "") -> None:
    """Names beside their values. Empty values are left out."""
    rows = [(name, shown(value)) for name, value in facts.items() if shown(value)]
    print_rows(None, rows, title)


def print_table(table: "pd.DataFrame", title: str = "") -> None:
    """A table, with its index unless that only counts the rows."""
    if any(table.index.names) or table.index.dtype.kind != "i":
        table = with_index_as_columns(table)
    print_rows(list(table.columns), table.itertuples(index=False), title)


def print_rows(
    header: Sequence[str] | None, rows: Iterable[Sequence[Any]], title: str = ""
) -> None:
    """Rows in aligned columns, after a blank line if there is a title. No rows print nothing."""
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    rows = list(rows)
    if not rows:
        return
    table = Table(box=None, show_header=header is not None, pad_edge=False)
    narrowest = sum(len(str(name)) for name in header or ())
    for i, column in enumerate(zip(*rows, strict=True)):
        numbers = not any(isinstance(cell, str | bool) for cell in column)
        width = max(len(shown(cell)) for cell in column)
        narrowest += min(width, _UNBROKEN) + 2
        table.add_column(
            Text(shown(header[i]) if header else ""),
            justify="right" if numbers else "left",
            overflow="fold",
            no_wrap=width <= _UNBROKEN,
        )
    for row in rows:
        table.add_row(*(Text(shown(cell)) for cell in row))
    console = Console(width=None if sys.stdout.isatty() else _WIDTH_IN_A_PIPE, color_system=None)
    # Rich drops the columns that do not fit. Long lines are the lesser evil.
    console.width = max(console.width, narrowest)
    with console.capture() as capture:
        console.print(table)
    lines = [line.rstrip() for line in capture.get().splitlines()]
    say("\n".join(["", title, *(f"  {line}" for line in lines)] if title else lines))


def print_json(result: Mapping[str, Any]) -> None:
    """One strict JSON object. NaN and infinity become null, and a table a list of its rows."""
    print(json.dumps(_plain(result), indent=2, allow_nan=False), flush=True)


def _plain(value: Any) -> Any:
    if hasattr(value, "columns"):
        if any(value.index.names):
            value = with_index_as_columns(value)
        return _plain(value.to_dict("records"))
    if hasattr(value, "items"):
        return {str(key): _plain(item) for key, item in value.items()}
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, complex):
        return {"real": _plain(value.real), "imaginary": _plain(value.imag)}
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if isinstance(value, str | int | None) else str(value)


@contextmanager
def working(as_json: bool = False) -> Iterator[None]:
    """Around the work: say that it compiles, show progress, and give a failure its JSON too."""
    from hcvopt.codegen.cache import on_compile
    from hcvopt.solvers.trajectories.options import on_progress

    announce = cache(notice)  # A model has several routines, and one line will do for them.
    on_compile.append(announce)
    on_progress.append(notice)
    try:
        yield
    except SolveError as error:
        if as_json:
            failure = {"status": error.status, "cause": error.cause, "advice": error.advice}
            print_json({"converged": False} | failure)
        raise
    finally:
        on_compile.remove(announce)
        on_progress.remove(notice)
