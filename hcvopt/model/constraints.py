"""Constraints, lowered to three kinds: on the path, on an integral, and at a point in time."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import casadi as ca

from hcvopt.model.arrays import Broadcasting, Value, as_array


class Constraint(NamedTuple):
    """`left` compared with `right`.

    A `path` constraint holds at all times. An `integral` one integrates `left` over the horizon,
    or over each period if `per_period`. A `terminal` one holds at `time` since the start, under
    the controls that lead up to it, or at the horizon if that is None. One that a solver adds
    for a `kink` always holds, and is there for its price.
    """

    kind: str
    text: str
    left: ca.SX
    relation: str
    right: ca.SX
    label: str
    place: str
    left_text: str
    right_text: str
    per_period: bool = False
    time: float | None = None
    kink: bool = False

    @property
    def equality(self) -> bool:
        return self.relation == "=="

    @property
    def direction(self) -> float:
        """The sign that makes `direction * (left - right)` positive when it is violated."""
        return -1.0 if self.relation == ">=" else 1.0


# The kind to which each key of [constraints] is lowered, in the order that solvers meet them.
KINDS = {
    "integral": "integral",
    "per_period": "integral",
    "terminal": "terminal",
    "at": "terminal",
    "path": "path",
}


def lists_of(section: Mapping[str, Any]) -> Iterator[tuple[str, tuple[str, ...]]]:
    """Each list in [constraints], with its key, such as `path` or `at.2030`."""
    for key in KINDS:
        if key == "at":
            yield from ((f"at.{date}", texts) for date, texts in section.get(key, {}).items())
        elif key in section:
            yield key, section[key]


def in_each_cell(whole: Constraint, algebra: Broadcasting) -> Iterator[Constraint]:
    """A constraint whose sides have indices holds in each cell."""
    axes, indices = algebra.common_axes(whole.left, whole.right), algebra.indices
    if not axes:
        yield whole
        return

    def cells(value: Value, text: str) -> Iterator[tuple[ca.SX, str]]:
        own = as_array(value).axes
        texts = indices.names(f"({text})" if own else text, own)
        values = algebra.spread(value, axes).elements()
        return zip(values, (texts[i] for i in indices.repeat(own, axes)), strict=True)

    lefts, rights = cells(whole.left, whole.left_text), cells(whole.right, whole.right_text)
    labels = indices.names(f"{whole.label} ", axes)
    for (left, left_text), (right, right_text), label in zip(lefts, rights, labels, strict=True):
        sides = {"left": left, "right": right, "left_text": left_text, "right_text": right_text}
        yield whole._replace(
            text=f"{left_text} {whole.relation} {right_text}", label=label, **sides
        )
