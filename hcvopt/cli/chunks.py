"""The folder of a resumable batch: what it was started with, and its finished chunks."""

import csv
import hashlib
import io
import json
from collections import Counter
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hcvopt.cli.printing import notice
from hcvopt.errors import STATUSES, ProblemError
from hcvopt.io.output import check_writable, write_bytes, write_table, write_text

if TYPE_CHECKING:
    import pandas as pd

    from hcvopt.model.problem import Problem

_FORMAT = "hcvopt batch"
# The sections that results depend on. Mending a description does not spoil a batch.
_SECTIONS = "horizon states parameters controls inputs definitions dynamics objective constraints"


def fingerprint(problem: "Problem", scenarios: "pd.DataFrame", options: Any) -> dict[str, Any]:
    """All that the results depend on, as plain data. Saving a file another way changes nothing."""
    sections, table = problem.to_dict(), hashlib.sha256()
    for header, column in scenarios.items():
        numeric = column.dtype.kind == "f"
        table.update(json.dumps([header, None if numeric else column.tolist()]).encode())
        table.update(column.to_numpy("<f8").tobytes() if numeric else b"")
    equations = json.dumps([sections.get(name) for name in _SECTIONS.split()])
    return {
        "problem": hashlib.sha256(equations.encode()).hexdigest(),
        "scenarios": table.hexdigest(),
        **options,
        "version of hcvopt": version("hcvopt"),
    }


class ChunkFolder:
    """Every file is written whole or not at all, so a kill at any moment leaves it sound.

    A folder that is resumed keeps its own `size` of chunk.
    """

    def __init__(self, path: Path, inputs: dict[str, Any], rows: int, size: int) -> None:
        self.results, self._chunks = path / "results.csv", path / "chunks"
        self._record, self._inputs, self._rows = path / "batch.json", inputs, rows
        self.resumed = self._claimed = self._record.exists()
        self.size = _recorded_size(self._record, inputs) if self.resumed else size
        for taken in filter(Path.exists, () if self.resumed else (self.results, self._chunks)):
            raise ProblemError(f"{taken} exists, but is no batch's. Choose another --out.")
        check_writable([self.results, self._file(0)], overwrite=True)

    def missing(self) -> list[range]:
        """The rows of each chunk that is still to do."""
        return [rows for rows in self._all() if self._read(rows) is None]

    def write(self, rows: range, table: "pd.DataFrame") -> None:
        # Only a first result ties the folder to its inputs, so a mistake in them can be mended.
        if not self._claimed:
            content = {"format": _FORMAT, "inputs": self._inputs, "chunk": self.size}
            write_text(self._record, json.dumps(content, indent=2) + "\n")
            self._claimed = True
        write_table(self._file(rows.start), table, overwrite=True)

    def finish(self) -> Counter[str]:
        """Join the chunks into `results`, unless that exists, and count the rows by status."""
        parts: list[bytes] = []
        statuses: Counter[str] = Counter()
        for rows in self._all():
            if (chunk := self._read(rows)) is None:
                raise OSError(f"{self._file(rows.start)} is lost. Run the command again.")
            header, body, found = chunk
            parts += [body] if parts else [header, body]
            statuses.update(found)
        if not self.results.exists():
            mark = b"" if all(part.isascii() for part in parts) else "\ufeff".encode()
            write_bytes(self.results, b"".join([mark, *parts]), overwrite=True)
        return statuses

    def _all(self) -> list[range]:
        every = range(self._rows)
        return [every[first : first + self.size] for first in every[:: self.size]]

    def _file(self, first: int) -> Path:
        return self._chunks / f"{first + 1:09}.csv"

    def _read(self, rows: range) -> tuple[bytes, bytes, list[str]] | None:
        """A chunk's header, body and statuses, or None if it is absent or has been damaged."""
        try:
            text = self._file(rows.start).read_bytes().decode("utf-8-sig")
            reader = csv.reader(stream := io.StringIO(text, newline=""))
            header, split = next(reader), stream.tell()
            column = header.index("status")
            statuses = [row[column] for row in reader if len(row) == len(header)]
            if len(statuses) == len(rows) and set(statuses) <= set(STATUSES) and text[-1] == "\n":
                return text[:split].encode(), text[split:].encode(), statuses
        except FileNotFoundError:
            return None
        except (ValueError, StopIteration, csv.Error):
            pass
        notice(f"warning: {self._file(rows.start)} is damaged.")
        return None


def _recorded_size(record: Path, inputs: dict[str, Any]) -> int:
    try:
        content = json.loads(record.read_bytes())
        size, recorded = content["chunk"], dict(content["inputs"])
        if content["format"] != _FORMAT or not isinstance(size, int) or size < 1:
            raise ValueError
    except (ValueError, LookupError, TypeError):
        raise ProblemError(f"{record}: not the record of a batch. Choose another --out.") from None
    if changed := [name for name, value in inputs.items() if recorded.get(name) != value]:
        raise ProblemError(
            f"{record.parent} holds the results of other inputs. What differs: "
            f"{', '.join(changed)}. Give the same inputs to resume, or choose another --out."
        )
    return size
