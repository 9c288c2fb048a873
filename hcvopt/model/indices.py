"""Indices and their labels, and the cells that a name such as `S[high, old]` picks."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from itertools import product

import numpy as np

from hcvopt.errors import suggestion
from hcvopt.model.expression import MisuseError, canonical, subscripts

# Of one array. A contact matrix of 100 ages in each of 20 regions has 200,000.
MAX_CELLS = 250_000

# The indices of an array, in order. The twin of `age` is `age'`.
Axes = tuple[str, ...]

_SUBSCRIPTED = re.compile(r"\s*([^\[\]]+?)\s*\[([^\[\]]*)\]\s*")


def split_name(text: str) -> tuple[str, tuple[str, ...]]:
    """`S[high, age]` as its stem and its subscripts."""
    found = _SUBSCRIPTED.fullmatch(text) if "[" in text else None
    return (found[1], subscripts(found[2])) if found else (text, ())


def stem_of(name: str) -> str:
    return name.partition("[")[0].strip()


def spoken(axes: Iterable[str]) -> str:
    """`the index age`, or `the indices risk, age`."""
    axes = list(axes)
    return f"the {'index' if len(axes) == 1 else 'indices'} {', '.join(axes)}"


class Indices:
    """A problem's indices. Cells run with the last index fastest. Mistakes raise MisuseError."""

    def __init__(self, section: Mapping[str, Sequence[str]]) -> None:
        self._labels = {canonical(index): tuple(labels) for index, labels in section.items()}
        self._owner = {
            canonical(label): (index, position)
            for index, labels in self._labels.items()
            for position, label in enumerate(labels)
        }

    def __bool__(self) -> bool:
        return bool(self._labels)

    def is_axis(self, word: str) -> bool:
        return word.removesuffix("'") in self._labels

    def labels(self, axis: str) -> tuple[str, ...]:
        return self._labels[axis.removesuffix("'")]

    def shape(self, axes: Axes) -> tuple[int, ...]:
        shape = tuple(len(self.labels(axis)) for axis in axes)
        if (cells := math.prod(shape)) > MAX_CELLS:
            raise MisuseError(
                f"{cells:,} cells, for {spoken(axes)}, exceed the limit of {MAX_CELLS:,}."
            )
        return shape

    def size(self, axes: Axes) -> int:
        return math.prod(self.shape(axes))

    def grid(self, axes: Axes) -> np.ndarray:
        """The position of each cell, with a dimension for each axis."""
        return np.arange(self.size(axes)).reshape(self.shape(axes))

    def ordered(self, axes: Iterable[str]) -> Axes:
        """In the order of their declaration, each twin after its index."""
        wanted = set(axes)
        return tuple(a for index in self._labels for a in (index, f"{index}'") if a in wanted)

    def cells(self, axes: Axes) -> list[tuple[str, ...]]:
        """The labels of each cell."""
        return list(product(*map(self.labels, axes)))

    def names(self, stem: str, axes: Axes) -> list[str]:
        """The name of each cell. A twin's label has a prime, unless its index comes first."""
        if not axes:
            return [stem]
        marked = zip(axes, _primes(axes), strict=True)
        words = [[label + prime for label in self.labels(axis)] for axis, prime in marked]
        return [f"{stem}[{','.join(cell)}]" for cell in product(*words)]

    def name(self, stem: str, axes: Axes, at: Sequence[int]) -> str:
        """The name of the cell at this position along each axis."""
        marked = zip(axes, at, _primes(axes), strict=True)
        return f"{stem}[{','.join(self.labels(axis)[i] + prime for axis, i, prime in marked)}]"

    def index_of(self, word: str) -> str:
        """The index that a subscript speaks of, by its name or by one of its labels."""
        bare = word.removesuffix("'")
        if bare in self._labels:
            return bare
        if bare in self._owner:
            return self._owner[bare][0]
        if not self:
            raise MisuseError(f"'{word[:60]}' is not an index: the problem has no [indices].")
        hint = suggestion(bare, [*self._labels, *self._owner])
        raise MisuseError(f"'{word[:60]}' is not an index or a label.{hint}")

    def position(self, axis: str, label: str) -> int:
        index, position = self._owner.get(canonical(label), (None, 0))
        if index != axis.removesuffix("'"):
            labels = self.labels(axis)
            hint = suggestion(label, labels) or f" Its labels are {', '.join(labels[:20])}."
            raise MisuseError(f"'{label[:60]}' is not a label of the index {axis}.{hint}")
        return position

    def declared(self, words: Sequence[str]) -> Axes:
        """The axes of an array declared with these subscripts."""
        axes: list[str] = []
        for word in words:
            index = self.index_of(word)
            twin = word.endswith("'") or (word != index and index in axes)
            if (axis := index + "'" * twin) in axes:
                raise MisuseError(f"has the index {index} twice. Write its twin as {index}'.")
            axes.append(axis)
        return tuple(axes)

    def match(self, axes: Axes, words: Sequence[str], owner: str) -> dict[str, str]:
        """The subscript for each axis that has one. Of twins, the first is taken first."""
        found: dict[str, str] = {}
        indices = [self._index_among(word, axes) for word in words]
        for word, index in zip(words, indices, strict=True):
            free = [a for a in axes if a.removesuffix("'") == index and a not in found]
            if not free:
                raise MisuseError(_lacks(owner, axes, word, index))
            exact = word if self.is_axis(word) else f"{index}'" * word.endswith("'")
            by_name = exact in free and (indices.count(index) == 1 or not self.is_axis(word))
            found[exact if by_name else free[0]] = word
        return found

    def select(self, axes: Axes, words: Sequence[str], owner: str) -> tuple[Axes, np.ndarray]:
        """The axes that these subscripts leave, and the positions of the cells they pick."""
        found = self.match(axes, words, owner)
        given = [found.get(axis, axis) for axis in axes]
        left = tuple(filter(self.is_axis, given))
        if len(set(left)) < len(left):
            raise MisuseError(f"{owner} would have the same index twice.")
        key = tuple(
            slice(None) if self.is_axis(word) else self.position(axis, word.removesuffix("'"))
            for axis, word in zip(axes, given, strict=True)
        )
        if not left:  # A single cell needs no grid.
            return left, np.array([np.ravel_multi_index(key, self.shape(axes))])  # type: ignore[arg-type]
        return left, self.grid(axes)[key].ravel()

    def repeat(self, axes: Axes, wider: Axes) -> np.ndarray:
        """For each cell of the `wider` axes, the position of the cell with the same labels."""
        grid = self.grid(axes).transpose([axes.index(a) for a in wider if a in axes])
        lacking = [i for i, axis in enumerate(wider) if axis not in axes]
        return np.broadcast_to(np.expand_dims(grid, lacking), self.shape(wider)).ravel()

    def _index_among(self, word: str, axes: Axes) -> str:
        try:
            return self.index_of(word)
        except MisuseError as error:
            raise MisuseError(f"{error} It should belong to {spoken(axes)}.") from None


def _lacks(owner: str, axes: Axes, word: str, index: str) -> str:
    if index in (axis.removesuffix("'") for axis in axes):
        return f"the index {index} is given twice for {owner}."
    about = "" if word.removesuffix("'") == index else f", to which '{word}' belongs"
    return f"{owner} lacks the index {index}{about}. It has {spoken(axes)}."


def _primes(axes: Axes) -> list[str]:
    return ["'" * (axis.endswith("'") and axis[:-1] not in axes[:i]) for i, axis in enumerate(axes)]
