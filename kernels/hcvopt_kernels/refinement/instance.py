"""One problem's numbers, a path through it, and formulas along that, for kernels on arrays."""

from typing import NamedTuple

from hcvopt_kernels.arrays import (
    TABLE_LANES,
    Cube,
    IndexMatrix,
    Indices,
    Vector,
    address_of,
    call_at,
    reserve,
    zero_indices,
    zero_table,
)
from hcvopt_kernels.refinement.piecewise import Piecewise, cell_of, points_in, sample


class Rows(NamedTuple):
    """In the order of the graph's constraints, then of time. So the integral rows come first."""

    constraint: Indices  # its place among the graph's constraints
    start: Vector
    end: Vector


class Instance(NamedTuple):
    """What the kernels need of a Core."""

    states: int
    values: Vector  # the initial states, the graph's `p`, then the horizon
    low: Vector
    high: Vector
    inputs: Piecewise
    rows: Rows


class Trajectory(NamedTuple):
    """As a Path names them."""

    states: Piecewise
    controls: Piecewise
    costates: Piecewise
    prices: Vector
    path_prices: Piecewise
    cost: float
    accrued: Vector
    slack: float
    decisions: Vector
    bound_prices: Piecewise  # with no columns if there are none


class Formulas(NamedTuple):
    """Of t, x, u, w, p and perhaps more. See hcvopt.codegen.vectorised."""

    interpreter: int
    code: IndexMatrix
    inputs: int
    outputs: int
    registers: int


def table_for(formulas: Formulas, instance: Instance, edges: Vector, fractions: Vector) -> Cube:
    """(cells, fractions, inputs + outputs), with t, w and p filled in."""
    table = zero_table(len(edges) - 1, len(fractions), formulas.inputs + formulas.outputs)
    points_in(edges, fractions, table[:, :, 0])
    first = 1 + instance.states + len(instance.low)
    sample(instance.inputs, table[:, :, 0], table[:, :, first:])
    first += instance.inputs.coefficients.shape[2] - instance.states
    for slot in range(instance.states, len(instance.values) - 1):
        column, value = table[:, :, first + slot], instance.values[slot]
        for cell in range(len(table)):
            for point in range(len(fractions)):
                column[cell, point] = value
    return table


def clipped(value: float, low: float, high: float) -> float:
    return low if value < low else high if value > high else value


def evaluate(formulas: Formulas, instance: Instance, table: Cube, inset: float) -> Cube:
    """The outputs, with the controls inside their bounds by this share of their range or of 1."""
    cells, points, _ = table.shape
    for control in range(len(instance.low)):
        low, high = instance.low[control], instance.high[control]
        levels, hair = table[:, :, 1 + instance.states + control], inset * min(high - low, 1.0)
        for cell in range(cells):
            for point in range(points):
                levels[cell, point] = clipped(levels[cell, point], low + hair, high - hair)
    code, blocks = formulas.code, -(-cells * points // TABLE_LANES)
    registers = reserve(formulas.registers)
    call_at(formulas.interpreter, address_of(code), len(code), address_of(table), blocks, registers)
    return table[:, :, formulas.inputs :]


def cells_of(rows: Rows, edges: Vector) -> IndexMatrix:
    """Each row's first cell, and the one after its last."""
    found, cell = zero_indices(len(rows.end), 2), 0
    for row in range(len(found)):
        for side in range(2):
            time = rows.end[row] if side else rows.start[row]
            cell = cell_of(edges, time, cell if edges[cell] <= time else 0)
            found[row, side] = max(cell + (time - edges[cell] > edges[cell + 1] - time), side)
    return found
