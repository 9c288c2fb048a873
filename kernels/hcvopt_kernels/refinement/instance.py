"""One problem's numbers, a path through it, and formulas along that, for kernels on arrays."""

from typing import NamedTuple

from hcvopt_kernels.arrays import (
    TABLE_LANES,
    Cube,
    IndexMatrix,
    Indices,
    Vector,
    address_of,
    as_record,
    call_at,
    reserve,
    zero_indices,
    zero_table,
)
from hcvopt_kernels.layout import record
from hcvopt_kernels.refinement.piecewise import Piecewise, cell_of, points_in, sample

# The codes of the instructions that read an input, write an output, and give a number.
INPUT, OUTPUT, CONSTANT = range(3)
_NUMBER = record("code target", "value")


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


def inputs_of(formulas: Formulas, instance: Instance) -> int:
    """How many columns of a table are inputs. `p` has none, as it is the same at every point."""
    return formulas.inputs - (len(instance.values) - 1 - instance.states)


def table_for(formulas: Formulas, instance: Instance, edges: Vector, fractions: Vector) -> Cube:
    """(cells, fractions, inputs + outputs), with t and w filled in."""
    columns = inputs_of(formulas, instance) + formulas.outputs
    table = zero_table(len(edges) - 1, len(fractions), columns)
    points_in(edges, fractions, table[:, :, 0])
    sample(instance.inputs, table[:, :, 0], table[:, :, 1 + instance.states + len(instance.low) :])
    return table


def code_for(formulas: Formulas, instance: Instance) -> IndexMatrix:
    """With the numbers of `p` in place of their columns."""
    code, count = (
        zero_indices(len(formulas.code), 4),
        formulas.inputs - inputs_of(formulas, instance),
    )
    first = 1 + instance.states + len(instance.low) + instance.inputs.coefficients.shape[2]
    for step in range(len(code)):
        own = code[step]
        for i in range(4):
            own[i] = formulas.code[step, i]
        if own[0] == OUTPUT:
            own[1] -= count
        elif own[0] == INPUT and own[2] >= first + count:
            own[2] -= count
        elif own[0] == INPUT and own[2] >= first:
            number = as_record(own, _NUMBER)
            number.code, number.value = CONSTANT, instance.values[instance.states + own[2] - first]
    return code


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
    code, blocks = code_for(formulas, instance), -(-cells * points // TABLE_LANES)
    registers = reserve(formulas.registers)
    call_at(formulas.interpreter, address_of(code), len(code), address_of(table), blocks, registers)
    return table[:, :, inputs_of(formulas, instance) :]


def cells_of(rows: Rows, edges: Vector) -> IndexMatrix:
    """Each row's first cell, and the one after its last."""
    found, cell = zero_indices(len(rows.end), 2), 0
    for row in range(len(found)):
        for side in range(2):
            time = rows.end[row] if side else rows.start[row]
            cell = cell_of(edges, time, cell if edges[cell] <= time else 0)
            found[row, side] = max(cell + (time - edges[cell] > edges[cell + 1] - time), side)
    return found
