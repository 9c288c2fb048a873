"""How far a path misses its constraints: between its points, and when its policy is carried out."""

from math import inf
from typing import NamedTuple

from hcvopt_kernels.arrays import Cube, Flags, Matrix, Vector, zeros
from hcvopt_kernels.refinement.instance import (
    Formulas,
    Instance,
    Trajectory,
    cells_of,
    evaluate,
    table_for,
)
from hcvopt_kernels.refinement.piecewise import Piecewise, sample, within

# An equality with 0 on its right has no size of its own while its left is below this.
_VANISHING = 1e-2
# The columns of a table of misses.
EXCESS, LEFT, RIGHT, TIME = range(4)


class Constraints(NamedTuple):
    """The integral ones, the terminal ones, then those on the path."""

    sides: Formulas  # all the lefts, then all the rights
    directions: Vector
    equality: Flags
    smooth: Flags  # which are caps on the states alone
    integrals: int
    first_path: int


class Violation(NamedTuple):
    worst: Matrix  # (cells, path constraints) as a share of the size
    sizes: Vector


def maximum(a: float, b: float) -> float:
    """Unlike `max`, it passes any NaN on."""
    return b if b > a or b != b else a


def peak_of(values: Matrix) -> float:
    peak = 0.0
    for cell in range(values.shape[0]):
        for point in range(values.shape[1]):
            peak = maximum(peak, abs(values[cell, point]))
    return peak


def excess_of(constraints: Constraints, i: int, left: float, right: float) -> float:
    return (
        abs(left - right) if constraints.equality[i] else constraints.directions[i] * (left - right)
    )


def highest(values: Vector, smooth: bool) -> float:
    """A `smooth` curve may peak between its evenly spaced values, as a cap does beside a touch."""
    found = values[0]
    for i in range(1, len(values)):
        found = maximum(found, values[i])
    for i in range(1, len(values) - 1 if smooth else 0):
        slope = (values[i + 1] - values[i - 1]) / 2
        bend = 2 * values[i] - values[i - 1] - values[i + 1]
        if abs(slope) < bend:
            found = maximum(found, values[i] + slope**2 / (2 * bend))
    return found


def violation_of(
    constraints: Constraints,
    instance: Instance,
    states: Piecewise,
    controls: Cube,
    fractions: Vector,
) -> Violation:
    """The worst near evenly spaced fractions of each cell. `controls` are coefficients."""
    cells, count, first = len(controls), len(constraints.equality), constraints.first_path
    found = Violation(zeros(cells, count - first), zeros(count - first))
    if count == first:
        return found
    table = table_for(constraints.sides, instance, states.edges, fractions)
    within(states.coefficients, fractions, table[:, :, 1:])
    within(controls, fractions, table[:, :, 1 + instance.states :])
    sides, excesses = evaluate(constraints.sides, instance, table, 0.0), zeros(len(fractions))
    for i in range(first, count):
        left, right = sides[:, :, i], sides[:, :, count + i]
        limit = peak_of(right)
        size = maximum(peak_of(left), limit)
        # Both sides of `g == 0` vanish, which leaves only the unit to measure against.
        unit = not size > 0 or (constraints.equality[i] and limit == 0 and size < _VANISHING)
        size = found.sizes[i - first] = 1.0 if unit else size
        for cell in range(cells):
            for point in range(len(fractions)):
                excesses[point] = excess_of(constraints, i, left[cell, point], right[cell, point])
            found.worst[cell, i - first] = highest(excesses, constraints.smooth[i]) / size
    return found


def misses_of(
    constraints: Constraints,
    instance: Instance,
    path: Trajectory,
    states: Cube,
    fractions: Vector,
    weights: Vector,
) -> Matrix:
    """Of each row, then of each path constraint where it is worst, given the true `states`.

    The `weights` integrate over all the fractions but the last, which is a cell's end.
    """
    edges, rows, count = path.states.edges, instance.rows, len(constraints.equality)
    table = table_for(constraints.sides, instance, edges, fractions)
    for cell in range(len(table)):
        for point in range(len(fractions)):
            for state in range(instance.states):
                table[cell, point, 1 + state] = states[cell, point, state]
    sample(path.controls, table[:, :, 0], table[:, :, 1 + instance.states :])
    sides, cells = evaluate(constraints.sides, instance, table, 0.0), cells_of(rows, edges)
    found, row = zeros(len(cells) + count - constraints.first_path, 4), 0
    for i in range(count):
        left, right = sides[:, :, i], sides[:, :, count + i]
        size = maximum(peak_of(left), peak_of(right))
        if i >= constraints.first_path:
            size = max(size, 1.0 * (constraints.equality[i] and peak_of(right) == 0))
            miss, row = found[row], row + 1
            miss[EXCESS] = -inf
            for cell in range(len(table)):
                for point in range(len(fractions)):
                    excess = excess_of(constraints, i, left[cell, point], right[cell, point])
                    if maximum(miss[EXCESS], excess / (size or 1.0)) != miss[EXCESS]:
                        miss[EXCESS] = maximum(miss[EXCESS], excess / (size or 1.0))
                        miss[LEFT], miss[RIGHT] = left[cell, point], right[cell, point]
                        miss[TIME] = table[cell, point, 0]
        while row < len(cells) and rows.constraint[row] == i:
            miss, last = found[row], cells[row, 1] - 1
            miss[LEFT], miss[RIGHT], miss[TIME] = left[last, -1], right[last, -1], rows.end[row]
            if i < constraints.integrals:
                miss[LEFT] = size = 0.0
                for cell in range(cells[row, 0], last + 1):
                    for point in range(len(weights)):
                        part = (edges[cell + 1] - edges[cell]) * weights[point] * left[cell, point]
                        miss[LEFT], size = miss[LEFT] + part, size + abs(part)
                size = max(size, abs(miss[RIGHT]))
            miss[EXCESS] = excess_of(constraints, i, miss[LEFT], miss[RIGHT]) / (size or 1.0)
            row += 1
    return found
