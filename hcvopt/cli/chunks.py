"""The folder of a resumable batch: what it was started with, and its finished chunks."""

import csv
import io
import json
from collections import Counter
from collections.abc import Callable, Mapping
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from hcvopt.cli.printing import notice
from hcvopt.errors import STATUSES, ProblemError
from hcvopt.io.output import check_writable, write_bytes, write_table, write_text

if TYPE_CHECKING:
    import pandas as pd

# A record without a version is of the first. Every later release must resume each of them.
_FORMAT, _VERSION = "hcvopt batch", 2
# The rows, counted from 1, that each warning is about. A warning is a fact and some advice.
Warnings = dict[tuple[str, str], list[int]]


class Chunk(NamedTuple):
    header: list[str]
    head: str
    body: str
    statuses: list[str]
    warnings: Warnings


class ChunkFolder:
    """Every file is written whole or not at all, so a kill at any moment leaves it sound.

    `inputs` gives the fingerprint for a version of the format, and `status` heads that column.
    A folder that is resumed keeps its own version and `size` of chunk.
    """

    def __init__(
        self, path: Path, inputs: Callable[[int], dict[str, Any]], rows: int, size: int, status: str
    ) -> None:
        self.results, self._chunks = path / "results.csv", path / "chunks"
        self._record, self._inputs, self._rows = path / "batch.json", inputs, rows
        self._warnings, self._status = path / "warnings.csv", status
        self.resumed = self._claimed = self._record.exists()
        self.size = _recorded_size(self._record, inputs) if self.resumed else size
        own = () if self.resumed else (self.results, self._chunks, self._warnings)
        for taken in filter(Path.exists, own):
            raise ProblemError(f"{taken} exists, but is no batch's. Choose another --out.")
        check_writable([self.results, self._file(0)], overwrite=True)

    def missing(self) -> list[range]:
        """The rows of each chunk that is still to do."""
        return [rows for rows in self._all() if self._read(rows) is None]

    def write(self, rows: range, table: "pd.DataFrame", warnings: Warnings) -> None:
        # Only a first result ties the folder to its inputs, so a mistake in them can be mended.
        if not self._claimed:
            content = {"format": _FORMAT, "version": _VERSION, "written_by": version("hcvopt")}
            record = content | {"inputs": self._inputs(_VERSION), "chunk": self.size}
            write_text(self._record, json.dumps(record, indent=2) + "\n")
            self._claimed = True
        file = self._file(rows.start)
        if warnings or file.with_suffix(".json").exists():  # Before the chunk, which marks it done.
            write_text(file.with_suffix(".json"), json.dumps([*warnings.items()]), overwrite=True)
        write_table(file, table, overwrite=True)

    def finish(self) -> tuple[Counter[str], Warnings]:
        """Join the chunks into `results`, unless that exists, and count the rows by status."""
        chunks: list[Chunk] = []
        warnings: Warnings = {}
        for rows in self._all():
            if (chunk := self._read(rows)) is None:
                raise OSError(f"{self._file(rows.start)} is lost. Run the command again.")
            chunks.append(chunk)
            for warning, numbers in chunk.warnings.items():
                warnings.setdefault(warning, []).extend(numbers)
        if warnings and not self._warnings.exists():
            write_table(self._warnings, _warning_table(warnings))
        if not self.results.exists():
            text = _joined(chunks)
            write_bytes(
                self.results,
                text.encode("ascii" if text.isascii() else "utf-8-sig"),
                overwrite=True,
            )
        return Counter(status for chunk in chunks for status in chunk.statuses), warnings

    def _all(self) -> list[range]:
        every = range(self._rows)
        return [every[first : first + self.size] for first in every[:: self.size]]

    def _file(self, first: int) -> Path:
        return self._chunks / f"{first + 1:09}.csv"

    def _read(self, rows: range) -> Chunk | None:
        """None if the chunk is absent or has been damaged."""
        file = self._file(rows.start)
        try:
            text = file.read_bytes().decode("utf-8-sig")
            reader = csv.reader(stream := io.StringIO(text, newline=""))
            header, split = next(reader), stream.tell()
            column = header.index(self._status)
            statuses = [row[column] for row in reader if len(row) == len(header)]
            notes = file.with_suffix(".json")
            listed = json.loads(notes.read_bytes()) if notes.exists() else []
            warnings = {(fact, advice): [*numbers] for (fact, advice), numbers in listed}
            if len(statuses) == len(rows) and set(statuses) <= set(STATUSES) and text[-1] == "\n":
                return Chunk(header, text[:split], text[split:], statuses, warnings)
        except FileNotFoundError:
            return None
        except (ValueError, TypeError, StopIteration, csv.Error):
            pass
        notice(f"warning: {file} is damaged.")
        return None


def _joined(chunks: list[Chunk]) -> str:
    """Chunks from another release, or from names in another order, are matched by header."""
    if all(chunk.header == chunks[0].header for chunk in chunks):
        return "".join([chunks[0].head, *(chunk.body for chunk in chunks)])
    header = [*dict.fromkeys(name for chunk in chunks for name in chunk.header)]
    writer = csv.DictWriter(joined := io.StringIO(newline=""), header)
    writer.writeheader()
    for chunk in chunks:
        writer.writerows(csv.DictReader(io.StringIO(chunk.body, newline=""), chunk.header))
    return joined.getvalue()


def _warning_table(warnings: Warnings) -> "pd.DataFrame":
    import pandas as pd

    rows = [(row, f"{fact}. {advice}") for (fact, advice), its in warnings.items() for row in its]
    return pd.DataFrame(sorted(rows), columns=["row", "warning"])


def _recorded_size(record: Path, inputs: Callable[[int], Mapping[str, Any]]) -> int:
    try:
        content = json.loads(record.read_bytes())
        size, recorded, written = (
            content["chunk"],
            dict(content["inputs"]),
            content.get("version", 1),
        )
        if content["format"] != _FORMAT or not isinstance(size, int) or min(size, written) < 1:
            raise ValueError
    except (ValueError, LookupError, TypeError):
        raise ProblemError(f"{record}: not the record of a batch. Choose another --out.") from None
    if written > _VERSION:
        raise ProblemError(f"{record}: it has format version {written}. Upgrade hcvopt to resume.")
    if changed := [name for name, value in inputs(written).items() if recorded.get(name) != value]:
        raise ProblemError(
            f"{record.parent} holds the results of other inputs. What differs: "
            f"{', '.join(changed)}. Give the same inputs to resume, or choose another --out."
        )
    return size
