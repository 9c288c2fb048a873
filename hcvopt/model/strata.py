"""Between the entries of a section, which may each hold many cells, and the cells one by one."""

import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from hcvopt.errors import ProblemError
from hcvopt.model import sections as check
from hcvopt.model.expression import MisuseError, canonical, is_name, misuse_at
from hcvopt.model.indices import Axes, Indices, split_name, spoken, stem_of
from hcvopt.model.labelled import Cells, require_every_cell
from hcvopt.model.sections import Check, Frozen, is_number_or_formula

# What a name in brackets is made of, so no label can hold it.
_RESERVED = "[],'′’*"


class Kind(NamedTuple):
    """What the cells of a section hold, how to tell one from many, and how many it may have."""

    checked: Check
    is_one: Callable[[Any], bool] = is_number_or_formula
    limit: int = check.MAX_ENTRIES
    by_label: Callable[[Any], Any] = lambda value: value  # for a table whose cells hold several


class Strata:
    """A problem's indices, and the `axes` of each state, parameter, control, ... that has any."""

    def __init__(self, indices: Indices, axes: Mapping[str, Iterable[str]] = Frozen()) -> None:
        self.indices = indices
        self.axes: dict[str, Axes] = {stem: tuple(each) for stem, each in axes.items()}

    def expand(self, section: Any, place: str, kind: Kind) -> Frozen:
        """The checked cells of a section. An entry for fewer cells overrides one for more."""
        entries = check.entries(section, place)
        if not any(isinstance(key, str) and "[" in key for key, _ in entries):
            return check.table_of(kind.checked, limit=kind.limit)(section, place)
        groups: dict[str, list[tuple[str, Any]]] = {}
        for key, value in entries:
            stem = split_name(key)[0] if isinstance(key, str) else key
            check.require_name(stem, place)
            groups.setdefault(stem, []).append((key, value))
        count = sum(self._declare(stem, group, place) for stem, group in groups.items())
        if count > kind.limit:
            largest = max(groups, key=lambda stem: self.indices.size(self.axes.get(stem, ())))
            raise ProblemError(
                f"{place}.{groups[largest][0][0]}: with this, the {place} have {count:,} cells, "
                f"which exceed the limit of {kind.limit:,}."
            )
        return Frozen(
            cell for stem, group in groups.items() for cell in self._fill(stem, group, place, kind)
        )

    def cells(self, name: str, place: str = "") -> list[str]:
        """The cells that a name such as `S`, `S[high]` or `S[old, high]` stands for.

        A name without indices, or one that is unknown, stands for itself.
        """
        stem, words = self._split(name)
        if stem not in self.axes:
            return [name]
        with misuse_at(f"{place}.{name}" if place else name):
            return self._picked(stem, words)[1]

    def assign(self, values: Mapping[str, Any], place: str = "") -> dict[str, Any]:
        """The same values by cell. A name for many cells takes one value for all, or an array."""
        found: dict[str, tuple[int, Any]] = {}
        for name, value in values.items() if self.axes else ():
            stem, words = self._split(name)
            with misuse_at(f"{place}.{name}" if place else name):
                axes, cells = self._picked(stem, words) if stem in self.axes else ((), [name])
                each = Cells(self.indices, stem).read(value, axes)
                _override(found, cells, each, len(axes))
        return {cell: value for cell, (_, value) in found.items()} if self.axes else dict(values)

    def compact(self, section: Mapping[str, Any]) -> dict[str, Any]:
        """Cells of plain data as whole entries again: one value if all agree, or nested lists."""
        groups: dict[str, list[Any]] = {}
        for name, value in section.items():
            groups.setdefault(stem_of(name), []).append(value)
        found = {}
        for stem, values in groups.items():
            axes = self.axes.get(stem, ())
            if same := all(value == values[0] for value in values):
                values = values[:1]
            for count in () if same else self.indices.shape(axes)[:0:-1]:
                values = [values[i : i + count] for i in range(0, len(values), count)]
            found[self.heading(stem)] = values[0] if same else values
        return found

    def gathered(self, cells: Iterable[str]) -> list[str]:
        """These cells in few words: `S` for all of them, or `S[young|old]` for a block."""
        groups: dict[str, list[str]] = {}
        for cell in cells:
            groups.setdefault(stem_of(cell), []).append(cell)
        return [name for stem, own in groups.items() for name in self._as_block(stem, own)]

    def _as_block(self, stem: str, cells: list[str]) -> list[str]:
        along = [
            dict.fromkeys(each) for each in zip(*(split_name(c)[1] for c in cells), strict=True)
        ]
        if math.prod(map(len, along)) > len(cells):
            return cells
        counts = self.indices.shape(self.axes.get(stem, ()))
        some = ["|".join(own) for own, count in zip(along, counts, strict=True) if len(own) < count]
        return [f"{stem}[{','.join(some)}]" if some else stem]

    def heading(self, stem: str) -> str:
        """A name as it is declared, such as `S[risk, age]`."""
        return f"{stem}[{', '.join(self.axes[stem])}]" if stem in self.axes else stem

    def _split(self, name: Any) -> tuple[str, tuple[str, ...]]:
        stem, words = split_name(name) if isinstance(name, str) else (name, ())
        if stem not in self.axes and isinstance(stem, str) and not stem.isascii():
            stem = next((own for own in self.axes if canonical(own) == canonical(stem)), stem)
        return stem, words

    def _picked(self, stem: str, words: tuple[str, ...]) -> tuple[Axes, list[str]]:
        """The axes left, in the order in which they are written, and the names of their cells."""
        axes = self.axes[stem]
        left, positions = self._selection(stem, words)
        if len(positions) == 1:
            at = np.unravel_index(positions[0], self.indices.shape(axes))
            return left, [self.indices.name(stem, axes, at)]
        names = self.indices.names(stem, axes)
        return left, [names[position] for position in positions]

    def _selection(self, stem: str, words: tuple[str, ...]) -> tuple[Axes, np.ndarray]:
        left, positions = self.indices.select(self.axes[stem], words, stem)
        written = (*(word for word in words if word in left), *(a for a in left if a not in words))
        return written, positions[self.indices.repeat(left, written)] if left else positions

    def _declare(self, stem: str, group: list[tuple[str, Any]], place: str) -> int:
        """Note a name's axes, as its fullest entry gives them, and count its cells."""

        def fullness(key: str) -> tuple[int, int]:
            words = split_name(key)[1]
            return len(words), sum(map(self.indices.is_axis, words))

        key = max((key for key, _ in group), key=fullness)
        with misuse_at(f"{place}.{key}"):
            axes = self.indices.declared(split_name(key)[1])
            if axes and self.axes.setdefault(stem, axes) is not axes:
                raise MisuseError("this name is used twice, also in another section.")
            return self.indices.size(axes)

    def _fill(
        self, stem: str, group: list[tuple[str, Any]], place: str, kind: Kind
    ) -> Iterable[tuple[str, Any]]:
        if not any("[" in key for key, _ in group):
            return [(stem, kind.checked(group[0][1], f"{place}.{stem}"))]
        found: dict[int, tuple[int, Any]] = {}
        for key, value in group:
            with misuse_at(where := f"{place}.{key}"):
                axes, positions = self._selection(stem, split_name(key)[1])
                if not axes or kind.is_one(value):
                    each = [kind.checked(value, where)] * len(positions)
                else:
                    given = Cells(self.indices, stem, kind.is_one).read(kind.by_label(value), axes)
                    pairs = zip(given, self.indices.cells(axes), strict=True)
                    each = [kind.checked(one, f"{where}, at {', '.join(at)}") for one, at in pairs]
                _override(found, positions.tolist(), each, len(axes))
        for key, _ in group:
            axes, positions = self._selection(stem, split_name(key)[1])
            if axes and all(found[position][0] < len(axes) for position in positions.tolist()):
                raise ProblemError(f"{place}.{key}: other entries override it in every cell.")
        with misuse_at(f"{place}.{group[0][0]}"):
            require_every_cell(self.indices, stem, self.axes[stem], found)
        names = self.indices.names(stem, self.axes[stem])
        return [(name, found[position][1]) for position, name in enumerate(names)]


def _override(found: dict[Any, Any], cells: list[Any], values: list[Any], breadth: int) -> None:
    """Keep for each cell the value of the entry that leaves the fewest indices."""
    for cell, value in zip(cells, values, strict=True):
        if cell not in found or breadth < found[cell][0]:
            found[cell] = breadth, value
        elif breadth == found[cell][0]:
            raise MisuseError("another entry gives a value for the same cell.")


def check_indices(section: Any, place: str) -> Frozen:
    """The labels of each index. A label belongs to one index, and is no index's name."""
    found = check.table_of(check.list_of(_label))(section, place)
    owners = {canonical(index): "is the name of an index" for index in found}
    for index, labels in found.items():
        if not labels:
            raise ProblemError(f"{place}.{index}: an index needs at least one label.")
        for label in labels:
            if clash := owners.get(canonical(label)):
                raise ProblemError(
                    f"{place}.{index}: the label '{label}' {clash}. Each needs a name of its own."
                )
            owners[canonical(label)] = f"already belongs to {spoken([index])}"
    return found


def _label(value: Any, place: str) -> str:
    whole = isinstance(value, int | np.integer) and not isinstance(value, bool)
    label = " ".join((str(value) if whole else check.text(value, place)).split())
    if not (is_name(label) or (label and set(label).isdisjoint(_RESERVED))):
        raise ProblemError(f"{place}: a label cannot be empty, or hold any of [ ] , ' *")
    return label
