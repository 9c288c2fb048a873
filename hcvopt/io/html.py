"""HTML for notebooks and reports. Everything that goes in is escaped."""

from collections.abc import Iterable, Mapping
from html import escape
from typing import TYPE_CHECKING, Any

from hcvopt.io.output import printable

if TYPE_CHECKING:
    import pandas as pd

MAX_ROWS, FEW_ROWS = 40, 10


def shown(value: Any, digits: int = 7) -> str:
    """A value as people read it, in a terminal or on a page."""
    if hasattr(value, "item"):
        value = value.item()
    if isinstance(value, bool):
        return "yes" if value else "no"
    if value is None or value != value:
        return ""
    if not isinstance(value, float):
        return printable(value)
    short = f"{value:z.{digits}g}"
    in_full = "e+" in short and abs(value) < 1e10  # Head counts and budgets
    return f"{float(short):.0f}" if in_full else short


def text(value: Any) -> str:
    # Notebooks typeset whatever stands between two dollar signs in one text node.
    return escape(shown(value)).replace("$", "<span>$</span>")


def facts_table(facts: Mapping[str, Any]) -> str:
    """Names beside their values. Empty values are left out."""
    rows = (
        f'<tr><th scope="row" style="text-align:left">{text(name)}</th>{_cell(value, "left")}</tr>'
        for name, value in facts.items()
        if shown(value)
    )
    return f'<table class="facts">{"".join(rows)}</table>'


def table(frame: "pd.DataFrame", max_rows: int | None = None) -> str:
    """A table, with its index unless that only counts the rows."""
    if any(frame.index.names) or frame.index.dtype.kind != "i":
        names = [name or "" for name in frame.index.names]
        frame = frame.reset_index(names=names, allow_duplicates=True)
    sides = ["right" if dtype.kind in "iuf" else "left" for dtype in frame.dtypes]
    head = "".join(
        f'<th scope="col" style="text-align:{side}">{text(name)}</th>'
        for name, side in zip(frame.columns, sides, strict=True)
    )
    rows = ["".join(map(_cell, row, sides)) for row in frame[:max_rows].itertuples(index=False)]
    if len(rows) < len(frame):
        rows.append(f'<td colspan="{len(sides)}">and {len(frame) - len(rows):,} more</td>')
    body = "".join(f"<tr>{row}</tr>" for row in rows)
    return f"<table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>"


def bullets(sentences: Iterable[tuple[str, str]]) -> str:
    """A list in which each item's subject stands out."""
    items = [f"<li><strong>{text(about)}:</strong> {text(said)}</li>" for about, said in sentences]
    return f"<ul>{''.join(items)}</ul>" if items else ""


def summary(
    title: str,
    facts: Mapping[str, Any],
    tables: Mapping[str, "pd.DataFrame"],
    sentences: Iterable[tuple[str, str]] = (),
    rows: int = MAX_ROWS,
) -> str:
    """What an object shows in a notebook: a title, some facts, and the tables that have rows."""
    parts = [f"<p><strong>{text(title)}</strong></p>", facts_table(facts), bullets(sentences)]
    for caption, frame in tables.items():
        if len(frame):
            parts += [f"<p><em>{text(caption)}</em></p>", table(frame, rows)]
    return f"<div>{''.join(parts)}</div>"


def _cell(value: Any, side: str) -> str:
    return f'<td style="text-align:{side}">{text(value)}</td>'
