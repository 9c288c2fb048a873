"""Expressions with indices. Operands are matched by the names of their indices."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import casadi as ca
import numpy as np

from hcvopt.errors import suggestion
from hcvopt.model.expression import ARITHMETIC, MisuseError, Subscripts
from hcvopt.model.indices import Axes, Indices, spoken


class Array(NamedTuple):
    """A column of `cells`, one for each combination of the labels of its `axes`."""

    axes: Axes
    cells: ca.SX


# What has no indices stays a bare SX, so that a problem without strata pays nothing for them.
Value: TypeAlias = Array | ca.SX


def as_array(value: Value) -> Array:
    return value if isinstance(value, Array) else Array((), value)


def as_value(axes: Axes, cells: ca.SX) -> Value:
    return Array(axes, cells) if axes else cells


class Broadcasting:
    """Arithmetic on the arrays of one problem. Mistakes raise MisuseError.

    The static methods are all that it knows of CasADi. Another algebra replaces them.
    """

    def __init__(self, indices: Indices) -> None:
        self.indices = indices

    @staticmethod
    def gathered(cells: ca.SX, positions: np.ndarray) -> ca.SX:
        return cells[positions.tolist(), 0]

    @staticmethod
    def scattered(parts: Sequence[ca.SX], positions: np.ndarray, size: int) -> ca.SX:
        """A column of `size` sums. Each cell of the parts is added at its position, unless -1."""
        starts = [0, *np.cumsum(positions >= 0).tolist()]
        pattern = ca.Sparsity(size, len(positions), starts, positions[positions >= 0].tolist())
        return ca.densify(ca.mtimes(ca.SX.ones(pattern), ca.vertcat(ca.SX(0, 1), *parts)))

    @staticmethod
    def mapped(function: Callable[..., ca.SX], *columns: ca.SX) -> ca.SX:
        return function(*columns)

    def functions(self, scalar: Mapping[str, Callable[..., Any]]) -> dict[str, Callable[..., Any]]:
        """What `Expression.evaluate` takes."""
        forms = {"sum": self.sum, "subscript": self.subscript}
        if not self.indices:
            return {**scalar, **forms}
        return {name: self._by_cell(f) for name, f in {**ARITHMETIC, **scalar}.items()} | forms

    def common_axes(self, *values: Value) -> Axes:
        """Those of the operand that has them all, or else all in their declared order."""
        each = [value.axes for value in values if isinstance(value, Array)]
        every = set().union(*each)
        return next((a for a in each if len(a) == len(every)), None) or self.indices.ordered(every)

    def spread(self, value: Value, axes: Axes, owner: str = "") -> ca.SX:
        """The cells of a value along `axes`, repeated along those that it lacks."""
        own, cells = as_array(value)
        if own == axes:
            return cells
        if extra := [axis for axis in own if axis not in axes]:
            raise MisuseError(
                f"this has {spoken(extra)}, which {owner} lacks. "
                f"Pick a label, or write sum(..., {', '.join(extra)})."
            )
        return self.gathered(cells, self.indices.repeat(own, axes))

    def at_labels(self, value: Value, labels: Mapping[str, str]) -> Value:
        """The value at the label given for each axis, where it has that axis."""
        axes, cells = as_array(value)
        if not any(axis in labels for axis in axes):
            return value
        left, positions = self.indices.select(axes, [labels.get(a, a) for a in axes], "this")
        return as_value(left, self.gathered(cells, positions))

    def subscript(self, value: Value, written: Subscripts) -> Value:
        owner, words = written
        if not isinstance(value, Array):
            raise MisuseError(f"{owner} has no indices. To multiply, write '{owner}*[...]'.")
        left, positions = self.indices.select(value.axes, words, owner)
        return as_value(left, self.gathered(value.cells, positions))

    def sum(self, value: Value, over: Sequence[str]) -> Value:
        axes, cells = as_array(value)
        for axis in over:
            if not self.indices.is_axis(axis):
                hint = suggestion(axis, axes) or " To add terms, write a + b."
                raise MisuseError(f"'{axis[:60]}' is not an index to sum over.{hint}")
            if axis not in axes:
                has = f"only {spoken(axes)}" if axes else "no indices"
                raise MisuseError(f"cannot sum over the index {axis}: the formula has {has}.")
        left = tuple(axis for axis in axes if over and axis not in over)
        if left == axes:
            return value
        sums = self.scattered([cells], self.indices.repeat(left, axes), self.indices.size(left))
        return as_value(left, sums)

    def _by_cell(self, function: Callable[..., ca.SX]) -> Callable[..., Value]:
        def applied(*values: Value) -> Value:
            axes = self.common_axes(*values)
            operands = (self.spread(v, axes) if isinstance(v, Array) else v for v in values)
            return as_value(axes, self.mapped(function, *operands))

        return applied
