"""A value for each cell of an array, from nested lists, labelled objects or a table.

Labelled input is matched by label, never by position. Mistakes raise MisuseError.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from hcvopt.errors import ProblemError
from hcvopt.io import tables
from hcvopt.io.headers import folded
from hcvopt.model import sections as check
from hcvopt.model.expression import MisuseError, subscripts
from hcvopt.model.indices import Axes, Indices, spoken
from hcvopt.model.sections import is_number_or_formula

if TYPE_CHECKING:
    import pandas as pd

# Labels, each with the name of its column if it has one, and the value of their cell.
Record = tuple[Sequence[tuple[Any, Any]], Any]

_check_file = check.record(
    file=check.path,
    column=check.text,
    sheet=check.text,
    decimal=check.one_of(".", ","),
    encoding=check.text,
)


class Cells:
    """Reads the values of the array `stem`. `is_one` tells the value of one cell from many."""

    def __init__(
        self, indices: Indices, stem: str, is_one: Callable[[Any], bool] = is_number_or_formula
    ) -> None:
        self._indices, self._stem, self._is_one = indices, stem, is_one

    def read(self, value: Any, axes: Axes) -> list[Any]:
        """A value for each cell. One value serves all."""
        if not axes or self._is_one(value):
            return [value] * self._indices.size(axes)
        if isinstance(value, Mapping) and "file" in value:
            return self._from_file(axes, **_check_file(value, self._stem))
        if hasattr(value, "to_series") and hasattr(value, "coords"):  # xarray
            value = value.to_series()
        if hasattr(value, "columns"):
            return self._placed(self._records(value, axes), axes)
        if hasattr(value, "items"):
            return self._placed(self._entries(value, axes), axes)
        return self._nested(value, axes)

    def _nested(self, value: Any, axes: Axes) -> list[Any]:
        labels = self._indices.labels(axes[0])
        items = check.head(value, len(labels) + 1)
        if len(items) != len(labels):
            found = len(value) if hasattr(value, "__len__") else "another number"
            raise MisuseError(
                f"expected {len(labels)} entries, one for each label of the index {axes[0]}, "
                f"but found {found}."
            )
        cells = []
        for label, item in zip(labels, items, strict=True):
            if axes[1:] and self._is_one(item):
                raise MisuseError(f"expected a list along the index {axes[1]} for '{label}'.")
            if not axes[1:] and not self._is_one(item):
                raise MisuseError(f"the lists are nested deeper than the last index, {axes[0]}.")
            cells += self.read(item, axes[1:])
        return cells

    def _entries(self, value: Any, axes: Axes, above: tuple[Any, ...] = ()) -> Iterable[Record]:
        """From a Series, or from dictionaries within dictionaries."""
        names = getattr(getattr(value, "index", None), "names", None)
        for key, item in value.items():
            parts = subscripts(key) if isinstance(key, str) else key
            parts = parts if isinstance(parts, tuple) else (parts,)
            labels = (*above, *zip(names or [None] * len(parts), parts, strict=False))
            if len(labels) >= len(axes):
                yield labels, item
            elif hasattr(item, "items") and not self._is_one(item):
                yield from self._entries(item, axes, labels)
            elif names:
                yield labels, item  # It lacks an index, and is refused when it is placed.
            else:
                left = tuple(a for a in axes if a not in self._located(labels, axes))
                for cell, one in zip(self._indices.cells(left), self.read(item, left), strict=True):
                    yield (*labels, *zip(left, cell, strict=True)), one

    def _from_file(
        self, axes: Axes, file: str, column: str | None = None, **options: Any
    ) -> list[Any]:
        labels = [label for axis in axes for label in self._indices.labels(axis)]
        names = [column] if column else [self._stem, "value", *labels]
        try:
            table = tables.read_table(file, names, labels=axes, **options)
            return self._placed(self._records(table, axes, column), axes)
        except ProblemError as error:
            raise MisuseError(str(error)) from None
        except MisuseError as error:
            raise MisuseError(f"{file}: {error}") from None

    def _records(self, table: "pd.DataFrame", axes: Axes, column: Any = None) -> Iterable[Record]:
        """From a table: long, with a column of values, or wide, with labels for headers."""
        keys = [h for h in table.columns if self._holds_labels(h, table[h], axes)]
        rows = [(h, table[h].tolist()) for h in keys]
        if len(keys) < len(axes) and (
            table.index.name or type(table.index).__name__ != "RangeIndex"
        ):
            levels = enumerate(table.index.names)
            rows[:0] = [(name, table.index.get_level_values(i).tolist()) for i, name in levels]
        rest = [h for h in table.columns if h not in keys]
        if long := len(rows) >= len(axes):
            rest = [self._value_column(table, rest, column)]
        for header in rest:
            if not long and table[header].dtype.kind not in "iuf" and not self._is_label(header):
                continue  # Remarks.
            parts = header if isinstance(header, tuple) else (header,)
            across = [] if long else list(zip(table.columns.names, parts, strict=True))
            for i, value in enumerate(table[header].tolist()):
                yield [*((name, labels[i]) for name, labels in rows), *across], value

    def _holds_labels(self, header: Any, column: "pd.Series", axes: Axes) -> bool:
        if column.ndim > 1:
            raise MisuseError(f"'{header}' heads two columns.")
        if header in axes:
            return True
        return any(isinstance(cell, str) and self._is_label(cell) for cell in column)

    def _is_label(self, word: Any) -> bool:
        try:
            self._indices.index_of(",".join(subscripts(_as_label(word))))
        except MisuseError:
            return False
        return True

    def _value_column(self, table: "pd.DataFrame", headers: list[Any], column: Any) -> Any:
        wanted = [column] if column else [self._stem, "value"]
        named = [header for header in wanted if header in headers]
        numeric = [] if column else [h for h in headers if table[h].dtype.kind in "iuf"]
        if named or len(numeric) == 1:
            return (named or numeric)[0]
        found = ", ".join(map(repr, headers[:10])) or "none"
        raise MisuseError(
            f"expected one column of values, headed '{wanted[0]}', but the other columns are "
            f'{found}. In a file, name the one to use with column = "...".'
        )

    def _located(self, labels: Sequence[tuple[Any, Any]], axes: Axes) -> dict[str, int]:
        """The position along each axis. A label goes by its column's name, or else its own."""
        found: dict[str, int] = {}
        for name, given in sorted(labels, key=lambda pair: pair[0] not in axes):
            label, free = _as_label(given), [axis for axis in axes if axis not in found]
            if not label:
                raise MisuseError("a value has no label: a cell of the table is empty.")
            if not free:
                raise MisuseError(f"'{label}' is one label too many for {spoken(axes)}.")
            owners = (axis for axis in free if label in self._indices.labels(axis))
            axis = name if name in free else next(owners, free[0])
            alike = [own for own in self._indices.labels(axis) if folded(own) == folded(label)]
            found[axis] = self._indices.position(axis, alike[0] if len(alike) == 1 else label)
        return found

    def _placed(self, records: Iterable[Record], axes: Axes) -> list[Any]:
        grid, names = self._indices.grid(axes), self._indices.names(self._stem, axes)
        cells: dict[int, Any] = {}
        for labels, value in records:
            found = self._located(labels, axes)
            if lacking := [axis for axis in axes if axis not in found]:
                raise MisuseError(f"the values are not labelled by {spoken(lacking)}.")
            cell = int(grid[tuple(found[axis] for axis in axes)])
            if cell in cells:
                raise MisuseError(f"{names[cell]} is given twice, along {spoken(axes)}.")
            cells[cell] = value
        require_every_cell(self._indices, self._stem, axes, cells)
        return [cells[cell] for cell in range(len(names))]


def require_every_cell(indices: Indices, stem: str, axes: Axes, given: Iterable[int]) -> None:
    known, cells = set(given), indices.cells(axes)
    if len(known) == len(cells):
        return
    for i, axis in enumerate(axes):
        seen = {cells[cell][i] for cell in known}
        if missing := [label for label in indices.labels(axis) if label not in seen]:
            raise MisuseError(f"the label '{missing[0]}' of the index {axis} has no value.")
    name = next(name for cell, name in enumerate(indices.names(stem, axes)) if cell not in known)
    raise MisuseError(f"{name} has no value. Give one for every cell of {spoken(axes)}.")


def _as_label(cell: Any) -> str:
    whole = isinstance(cell, float) and cell.is_integer()
    return " ".join(str(int(cell) if whole else cell).split())
