"""The units of the Newton kernels' variables, in which each is about 1."""

from math import inf
from typing import NamedTuple

from hcvopt_kernels.arrays import Flags, Matrix, Vector, zeros
from hcvopt_kernels.refinement.instance import Instance


class Scaling(NamedTuple):
    """The `others` are the variables but the states: the constants, then the controls."""

    states: Vector
    others: Vector
    constraints: Vector
    directions: Vector  # of the integral constraints
    compartments: Flags
    constant_bounds: Matrix  # (2, constants)


class Units(NamedTuple):
    """A variable stands for its offset, plus its unit times itself."""

    states: Vector  # then the accumulators
    others: Vector  # 0 for one that its bounds pin, whose variable is a dummy
    offsets: Vector  # of the others
    bounds: Matrix  # (2, others) in the problem's units
    limits: Matrix  # the same, scaled
    rows: Vector  # the lower bounds, the upper bounds, then the constraints
    directions: Vector
    cost: float
    compartments: Flags


def units_of(instance: Instance, scaling: Scaling, cost: float) -> Units:
    n, count, fixed = instance.states, len(scaling.others), scaling.constant_bounds.shape[1]
    states, rows = zeros(n + len(scaling.directions)), zeros(2 * count + len(scaling.constraints))
    others, offsets, bounds, limits = zeros(count), zeros(count), zeros(2, count), zeros(2, count)
    for i in range(len(states)):
        states[i] = scaling.states[i] if i < n else scaling.constraints[i - n]
    for i in range(len(scaling.constraints)):
        rows[2 * count + i] = scaling.constraints[i]
    for i in range(count):
        low = bounds[0, i] = scaling.constant_bounds[0, i] if i < fixed else instance.low[i - fixed]
        high = bounds[1, i] = (
            scaling.constant_bounds[1, i] if i < fixed else instance.high[i - fixed]
        )
        if low == high:
            offsets[i], limits[0, i], limits[1, i] = low, -1.0, 1.0
        else:
            unit = others[i] = rows[i] = rows[count + i] = scaling.others[i]
            limits[0, i], limits[1, i] = low / unit, high / unit
    found = states, others, offsets, bounds, limits, rows
    return Units(*found, scaling.directions, cost, scaling.compartments)


def values_of(instance: Instance, units: Units, size: int) -> Vector:
    """The routines' Values, one after the other."""
    values, count = zeros(size), len(units.others)
    at = appended(values, 0, instance.values) - 1  # All but the horizon.
    values[at] = 0.0
    at = appended(values, at + len(units.states), units.offsets)
    at = appended(values, appended(values, at, units.states), units.others)
    for row in range(2 * count):
        limit = units.limits[row // count, row % count]
        if abs(limit) < inf:
            values[at + row], values[at + 2 * count + row] = limit, 1.0
    at = appended(values, at + 4 * count, units.rows[2 * count :])
    values[at] = units.cost
    for state in range(instance.states):
        values[at + 1 + state] = units.compartments[state]
    return values


def appended(values: Vector, at: int, more: Vector) -> int:
    for i in range(len(more)):
        values[at + i] = more[i]
    return at + len(more)
