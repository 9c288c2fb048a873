"""Set a report as one HTML page, which needs no network and runs no script."""

import base64
import re
from collections.abc import Iterator, Sequence
from html import escape
from importlib.resources import files
from typing import Any

import numpy as np

from hcvopt.documents.report import blocks as b
from hcvopt.io import html, plots
from hcvopt.io.output import printable, with_index_as_columns
from hcvopt.io.quantities import number

_MAX_ROWS = 500
# A wider table is set in parts, each of which fits an A4 page.
_MAX_COLUMNS = 10
# Inputs keep all the digits that anyone types.
_INPUT_DIGITS = 7
# The browser itself then refuses scripts and requests, whatever a problem's text holds.
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def page(name: str, description: str, sections: Sequence[b.Section]) -> str:
    """The first section has no title, and the links to the others follow it."""
    first, *others = sections
    anchors = {s.title: re.sub(r"\W+", "-", s.title.lower()) for s in others}
    links = " ".join(f'<a href="#{anchor}">{title}</a>' for title, anchor in anchors.items())
    lines = [
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{escape(printable(name))}</title>",
        f"<style>\n{files(__package__).joinpath('page.css').read_text('utf-8')}</style>",
        f'</head>\n<body>\n<main>\n<header id="answer">\n<h1>{html.text(name)}</h1>',
        _block(b.Text(description, "subtitle")),
        *map(_block, first.blocks),
        f"</header>\n<nav>{links}</nav>",
    ]
    for title, blocks, _ in others:
        lines += [f'<section id="{anchors[title]}">', f"<h2>{title}</h2>"]
        lines += [*map(_block, blocks), "</section>"]
    return "\n".join([*lines, "</main>\n</body>\n</html>\n"])


def _block(block: b.Block) -> str:
    match block:
        case b.Text(text, style):
            return f'<p class="{style}">{html.text(text)}</p>' if text else ""
        case b.Heading(text):
            return f"<h3>{html.text(text)}</h3>"
        case b.Bullets(sentences):
            return html.bullets(sentences)
        case b.Facts(facts):
            return html.facts_table(
                {k: number(v) if isinstance(v, float) else v for k, v in facts.items()}
            )
        case b.Code(text, title):
            code = f"<pre>{escape(printable(text))}</pre>"
            return f"<details><summary>{title}</summary>{code}</details>" if title else code
        case b.Table():
            return "".join(_tables(block)) if block.frame.size else ""
        case b.Pictures(caption, pictures, small):
            size, drawn = "small" if small else "large", "".join(map(_image, pictures))
            images = f'<div class="{size}">{drawn}</div>'
            return f"<figure>{images}<figcaption>{html.text(caption)}</figcaption></figure>"
        case b.Columns(columns):
            parts = (f"<div>{''.join(map(_block, column))}</div>" for column in columns)
            return f'<div class="columns">{"".join(parts)}</div>'


def _tables(table: b.Table) -> Iterator[str]:
    frame = table.frame.iloc[:_MAX_ROWS]
    labelled = any(frame.index.names) or frame.index.dtype.kind != "i"
    frame = with_index_as_columns(frame) if labelled else frame
    columns = []
    for i, (header, values) in enumerate(frame.items()):
        digits = (table.digits_of or {}).get(header, table.digits)
        exact = labelled and i == 0  # A year takes no separator.
        cells = [html.shown(value, 8) if exact else _cell(value, digits) for value in values]
        numeric = not exact and any(map(_is_number, values))
        columns.append((header, cells, ' class="number"' * numeric))
    yield f"<h3>{html.text(table.title)}</h3>" if table.title else ""
    for part in np.array_split(
        range(1, len(columns)), max(-(-(len(columns) - 1) // _MAX_COLUMNS), 1)
    ):
        yield _grid([columns[i] for i in (0, *part)], table.marked)
    if (rest := len(table.frame) - len(frame)) > 0:
        yield _block(b.Text(f"The workbook has {rest:,} more rows.", "note"))


def _grid(columns: list[tuple[Any, list[str], str]], marked: Sequence[int]) -> str:
    head = "".join(f'<th scope="col"{kind}>{html.text(header)}</th>' for header, _, kind in columns)
    cells = ([f"<td{kind}>{html.text(cell)}</td>" for cell in own] for _, own, kind in columns)
    rows = "".join(
        ('<tr class="marked">' if i in marked else "<tr>") + "".join(row) + "</tr>"
        for i, row in enumerate(zip(*cells, strict=True))
    )
    table = f"<table><thead><tr>{head}</tr></thead><tbody>{rows}</tbody></table>"
    return f'<div class="scrolls">{table}</div>'


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def _cell(value: Any, digits: int | None) -> str:
    return number(value, digits or _INPUT_DIGITS) if _is_number(value) else html.shown(value)


@plots.without_tex
def _image(picture: b.Picture) -> str:
    data = base64.b64encode(plots.figure_bytes(picture.draw(), "svg")).decode()
    return f'<img alt="{escape(printable(picture.about))}" src="data:image/svg+xml;base64,{data}">'
