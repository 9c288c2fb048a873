"""Set a report as one xlsx workbook: a sheet for each section, with its numbers unrounded."""

import io
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from hcvopt.documents.report import blocks as b
from hcvopt.io.output import sheet_cell, with_index_as_columns

# Of a column, in characters: room for a trillion with separators, and for a name.
_WIDTH, _FIRST_WIDTH = 20, 30


class Row(NamedTuple):
    cells: Sequence[Any]
    style: str = ""  # title, header or marked


def workbook(sections: Iterable[b.Section]) -> bytes:
    from openpyxl import Workbook
    from openpyxl.utils import get_column_letter

    book = Workbook(write_only=True)
    for section in (section for section in sections if section.sheet):
        sheet = book.create_sheet(section.sheet)
        rows = [row for block in section.blocks for row in _rows(block)]
        for i in range(max(len(row.cells) for row in rows)):
            sheet.column_dimensions[get_column_letter(i + 1)].width = _WIDTH if i else _FIRST_WIDTH
        for cells, style in rows:
            sheet.append([_cell(sheet, value, style, i == 0) for i, value in enumerate(cells)])
    book.save(buffer := io.BytesIO())
    return buffer.getvalue()


def _rows(block: b.Block) -> Iterator[Row]:
    match block:
        case b.Text(text) if text:
            yield Row([text])
        case b.Heading(text):
            yield from (Row([]), Row([text], "title"))
        case b.Bullets(sentences):
            yield from (Row([f"{about}: {said}"]) for about, said in sentences)
        case b.Facts(facts):
            yield from (Row(fact) for fact in facts.items() if fact[1] != "")
        case b.Columns(columns):
            yield from (row for column in columns for part in column for row in _rows(part))
        case b.Table() if (frame := block.frame if block.whole is None else block.whole).size:
            if any(frame.index.names) or frame.index.dtype.kind != "i":
                frame = with_index_as_columns(frame)
            yield from [Row([block.title], "title")] * bool(block.title)
            yield Row(list(frame.columns), "header")
            for i, cells in enumerate(frame.itertuples(index=False)):
                yield Row(cells, "marked" * (i in block.marked))
            yield Row([])


def _cell(sheet: Any, value: Any, style: str, first: bool) -> Any:
    from openpyxl.cell import WriteOnlyCell
    from openpyxl.styles import Alignment, Font

    cell = sheet_cell(sheet, value.item() if hasattr(value, "item") else value)
    if isinstance(cell, int | float):
        cell = WriteOnlyCell(sheet, cell)
        if abs(cell.value) >= 1e4 or (abs(cell.value) >= 1e3 and not first):  # A year has no comma.
            cell.number_format = "#,##0"
    if cell is not None and style:
        cell.font = Font(bold=True, size=12 if style == "title" else 11)
        cell.alignment = Alignment(wrap_text=style == "header", vertical="bottom")
    return cell
