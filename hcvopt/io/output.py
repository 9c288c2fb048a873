"""Write results: whole or not at all, and never over an existing file unless asked."""

import io
import os
import re
import secrets
from collections.abc import Collection, Iterable
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hcvopt.errors import ProblemError

if TYPE_CHECKING:
    import pandas as pd

PathLike = str | os.PathLike[str]

# A spreadsheet runs a CSV cell that starts with one of these as a formula.
FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_WINDOWS_DEVICES = re.compile(r"con|prn|aux|nul|com\d|lpt\d", re.IGNORECASE)
_CONTROL_CHARACTERS = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]")


def printable(text: object) -> str:
    """Text without the control characters that terminals obey and XML forbids."""
    return _CONTROL_CHARACTERS.sub(" ", str(text))


def safe_name(text: object) -> str:
    """A file name, without extension, that stays in its folder on every system."""
    name = re.sub(r"[^\w-]+", "-", str(text)).strip("-")[:50] or "unnamed"
    return f"{name}_" if _WINDOWS_DEVICES.fullmatch(name) else name


def beside(names: Iterable[str], taken: Collection[Any], mark: str = "result") -> list[str]:
    """The names of new columns. One that is `taken` is marked, as in `status (result)`."""
    names = list(names)
    used = {*taken, *names}
    for i, name in enumerate(names):
        if name in taken:
            while names[i] in used:
                names[i] += f" ({mark})"
            used.add(names[i])
    return names


def with_index_as_columns(table: "pd.DataFrame") -> "pd.DataFrame":
    """The table after its index, whose name gives way to a column's: `time (index)`."""
    names = beside([name or "" for name in table.index.names], table.columns, "index")
    return table.reset_index(names=names, allow_duplicates=True)


def check_writable(paths: Iterable[PathLike], *, overwrite: bool = False) -> None:
    """Refuse now what could not be written later, so that no work is wasted."""
    for path in map(Path, paths):
        if os.path.isdir(path):
            raise ProblemError(f"{path}: this is a folder. Give the name of a file.")
        if os.path.lexists(path) and not overwrite:
            raise _exists(path)
        folder = next(parent for parent in path.absolute().parents if os.path.lexists(parent))
        if not folder.is_dir():
            raise ProblemError(f"{path}: cannot be written, because {folder} is not a folder.")
        if not os.access(folder, os.W_OK):
            raise ProblemError(f"{path}: cannot be written, because {folder} is read-only.")


def write_bytes(path: PathLike, data: bytes, *, overwrite: bool = False) -> Path:
    """Write a file, and its folder if need be. No reader ever sees a part of it."""
    path = Path(path)
    check_writable([path], overwrite=overwrite)
    draft = path.with_name(f".{secrets.token_hex(8)}.part")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with draft.open("xb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        if overwrite:
            draft.replace(path)
        else:
            _publish(draft, path)
    except OSError as error:
        raise ProblemError(f"{path}: cannot be written: {error.strerror}.") from None
    finally:
        with suppress(OSError):
            draft.unlink()
    return path


def write_text(path: PathLike, text: str, *, overwrite: bool = False) -> Path:
    return write_bytes(path, text.encode("utf-8", "replace"), overwrite=overwrite)


def write_table(path: PathLike, table: "pd.DataFrame", *, overwrite: bool = False) -> Path:
    """Write xlsx if the name ends so, or else CSV. The index is written if it has a name."""
    if any(name is not None for name in table.index.names):
        table = with_index_as_columns(table)
    encode = _xlsx if Path(path).suffix.lower() == ".xlsx" else _csv
    return write_bytes(path, encode(table), overwrite=overwrite)


def _exists(path: Path) -> ProblemError:
    return ProblemError(
        f"{path} already exists. Choose another name, or replace it with --overwrite "
        "(overwrite=True in Python)."
    )


def _publish(draft: Path, path: Path) -> None:
    """Give the draft its name, unless someone else has just taken it."""
    try:
        os.link(draft, path)
    except OSError:  # The name is taken, or this file system has no hard links.
        if os.path.lexists(path):
            raise _exists(path) from None
        draft.replace(path)


def _inert(cell: Any) -> Any:
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(FORMULA_STARTS) else cell


def _csv(table: "pd.DataFrame") -> bytes:
    table = table.rename(columns=_inert)
    for i, dtype in enumerate(table.dtypes):
        if dtype.kind not in "biuf":
            table.isetitem(i, table.iloc[:, i].map(_inert))
    text = table.to_csv(index=False, lineterminator="\n")
    if "\r" in text:  # A cell is quoted only for the characters that end the writer's own lines.
        parts = table.to_csv(index=False, lineterminator="\r\n").split('"')
        parts[::2] = [unquoted.replace("\r\n", "\n") for unquoted in parts[::2]]
        text = '"'.join(parts)
    # Without a byte-order mark, Excel reads Greek letters in the local code page.
    return text.encode("ascii" if text.isascii() else "utf-8-sig", "replace")


def _xlsx(table: "pd.DataFrame") -> bytes:
    from openpyxl import Workbook

    book = Workbook(write_only=True)
    sheet = book.create_sheet()
    for row in [table.columns, *table.itertuples(index=False)]:
        sheet.append([sheet_cell(sheet, value) for value in row])
    book.save(buffer := io.BytesIO())
    return buffer.getvalue()


def sheet_cell(sheet: Any, value: Any) -> Any:
    """A number as it is, nothing for NaN, and all else as text, which is never a formula."""
    from openpyxl.cell import WriteOnlyCell

    if value is None or (isinstance(value, int | float) and abs(value) != float("inf")):
        return value if value == value else None
    text = WriteOnlyCell(sheet, printable(value))
    text.data_type = "s"
    return text
