"""Lay a mesh out for the Newton kernels: the workspace, each point's data, each stage's columns.

Arrays have room for the cells of no width that fill the last block. See layout.py.
"""

from typing import NamedTuple

from hcvopt_kernels.arrays import (
    Cube,
    FlagMatrix,
    IndexMatrix,
    Indices,
    Matrix,
    Vector,
    address_of,
    as_record,
    zero_indices,
    zeros,
)
from hcvopt_kernels.newton.layout import MAX_ITERATIONS, NEWTON, POINTS, TALLIES, WIDTH, Data, Point
from hcvopt_kernels.newton.units import Units
from hcvopt_kernels.refinement.instance import Instance
from hcvopt_kernels.refinement.piecewise import points_in, sample


class Radau(NamedTuple):
    fractions: Vector
    weights: Vector
    point_fit: Matrix  # from values at the points to coefficients
    node_fit: Matrix  # the same with the cell's start
    integrals: Matrix  # from the rates at the points, times the width, to their integrals
    costates: Matrix  # from the points' multipliers, then the costate after them, to coefficients


class Model(NamedTuple):
    """A graph, compiled."""

    run: int  # the address of interior_point's entry
    fields: Indices  # a NEWTON record, with what holds on any mesh
    constants: int  # how many the routines have
    integrals: int  # how many of the states accumulate a constraint
    radau: Radau


class Mesh(NamedTuple):
    edges: Vector
    held: FlagMatrix  # (cells, controls)
    period: Indices  # a held control is one variable while this stays the same
    # As a free horizon grows by one: how far the edges move, and the points' clocks. Else empty.
    moves: Vector
    stretch: Cube


class Tables(NamedTuple):
    fields: Indices  # the NEWTON record
    data: Cube
    keep: Matrix
    span: IndexMatrix
    carried: Indices
    used: IndexMatrix


class Transcribed(NamedTuple):
    """One problem on one mesh."""

    radau: Radau
    instance: Instance
    mesh: Mesh
    rows: IndexMatrix  # each row's first cell, and the one after its last
    data: Data
    units: Units


def whole_blocks(cells: int) -> int:
    """The lanes of a block cost the same, filled or not."""
    return -(-cells // WIDTH) * WIDTH


def allotted(model: Model, cells: int, varying: int) -> Indices:
    """The record for so many cells, and so many controls that are not held throughout."""
    fields = zero_indices(len(model.fields))
    for i in range(len(fields)):
        fields[i] = model.fields[i]
    at = as_record(fields, NEWTON)
    n, blocks, columns = at.states, whole_blocks(cells) // WIDTH, 1 + at.variables + 2 * varying
    points, chunks = blocks * POINTS, whole_blocks(columns) // WIDTH
    at.blocks, at.columns, at.chunks = blocks, columns, chunks
    at.stage_size, iterate = (WIDTH * chunks + n) * chunks, points * at.point_size
    at.settings = model.constants
    at.data = at.settings + 1
    at.keep = at.data + points * at.data_size
    at.origin = at.keep + blocks * at.variables
    at.iterate = at.origin + n + at.fixed * (n + at.fixed)
    at.step = at.iterate + iterate
    at.trial = at.iterate + 2 * iterate
    at.earlier = at.iterate + 3 * iterate
    at.local = at.earlier + iterate
    at.factors = at.local + points * at.local_size
    at.maps = at.factors + points * POINTS * at.tile_count
    at.stages = at.maps + points * at.variables * columns
    at.filter = at.stages + (blocks * WIDTH + 2) * at.stage_size
    at.scratch = at.filter + 2 * MAX_ITERATIONS // WIDTH
    at.end = at.scratch + (columns + 2 * WIDTH) * (columns + 2 * WIDTH) + TALLIES
    return fields


def workspace_size(model: Model, cells: int, controls: int) -> int:
    """In doubles, whichever controls are held."""
    return WIDTH * as_record(allotted(model, cells, controls), NEWTON).end


def parts_of(model: Model, points: Cube) -> Point:
    sizes = as_record(model.fields, NEWTON)
    defects, n, rows = sizes.variables, sizes.states, sizes.rows
    costates, multipliers, slacks = defects + n, defects + 2 * n, defects + 2 * n + rows
    return Point(
        points[:, :, :defects],
        points[:, :, defects:costates],
        points[:, :, costates:multipliers],
        points[:, :, multipliers:slacks],
        points[:, :, slacks : slacks + rows],
        points[:, :, slacks + rows :],
        points[:, :, sizes.point_size - 1 :],
    )


def data_of(instance: Instance, mesh: Mesh, table: Cube) -> Data:
    clock = 2 + instance.inputs.coefficients.shape[2]
    at = clock + mesh.stretch.shape[2]
    numbers = table[:, :, at:], table[:, :, at + 1 :], table[:, :, at + 2 :]
    return Data(table[:, :, :clock], table[:, :, clock:at], *numbers, table[:, :, at + 3 :])


def tables_of(model: Model, instance: Instance, mesh: Mesh, rows: IndexMatrix) -> Tables:
    (cells, m), varying = mesh.held.shape, 0
    for control in range(m):
        varying += not always_held(mesh, control)
    fields, padded = allotted(model, cells, varying), whole_blocks(cells)
    sizes = as_record(fields, NEWTON)
    data, keep = zeros(padded, POINTS, sizes.data_size), zeros(padded, sizes.variables)
    span, carried = zero_indices(sizes.variables, 2), zero_indices(padded + 2)
    tables = Tables(fields, data, keep, span, carried, zero_indices(padded + 2, sizes.columns))
    for cell in range(padded):
        for variable in range(sizes.variables):
            keep[cell, variable] = 1.0
    for row in range(len(rows)):
        if instance.rows.constraint[row] < model.integrals:
            keep[rows[row, 0], instance.states + instance.rows.constraint[row]] = 0.0
    fill_data(model.radau, instance, mesh, rows, data_of(instance, mesh, data))
    assign_columns(mesh, sizes.states, tables)
    sizes.span, sizes.carried = address_of(span), address_of(carried)
    sizes.used = address_of(tables.used)
    sizes.given_data = address_of(data)
    sizes.given_keep = address_of(keep)
    return tables


def fill_data(radau: Radau, instance: Instance, mesh: Mesh, rows: IndexMatrix, data: Data) -> None:
    """Each constraint's weights in the barrier add up to 1."""
    cells, owners, first = len(mesh.held), instance.rows.constraint, 0
    for stop in range(1, len(rows) + 1):
        if stop == len(rows) or owners[stop] != owners[first]:
            for row in range(first, stop):
                data.weights[rows[row, 1] - 1, -1, owners[row]] = 1 / (stop - first)
            first = stop
    points_in(mesh.edges, radau.fractions, data.clock[:, :, 0])
    sample(instance.inputs, data.clock[:cells, :, 0], data.clock[:, :, 2:])
    for cell in range(cells):
        width = mesh.edges[cell + 1] - mesh.edges[cell]
        for point in range(POINTS):
            weight = data.weight[cell, point, 0] = radau.weights[point]
            data.clock[cell, point, 1] = width
            data.share[cell, point, 0] = width * weight / mesh.edges[cells]
            for entry in range(mesh.stretch.shape[2]):
                data.stretch[cell, point, entry] = mesh.stretch[cell, point, entry]
            # Not by time, as a whole price may fall on one point of a short cell.
            for path in range(owners[-1] + 1 if len(rows) else 0, data.weights.shape[2]):
                data.weights[cell, point, path] = weight / cells
    data.final[cells - 1, -1, 0] = 1.0
    for cell in range(cells, len(data.clock)):
        for point in range(POINTS):
            for entry in range(data.clock.shape[2]):
                data.clock[cell, point, entry] = data.clock[cells - 1, -1, entry] * (entry != 1)


def always_held(mesh: Mesh, control: int) -> bool:
    always = True
    for cell in range(len(mesh.held)):
        always &= mesh.held[cell, control]
    return always


def assign_columns(mesh: Mesh, states: int, tables: Tables) -> None:
    """A control that is held in every cell has one column, and any other has three."""
    span, carried, used = tables.span, tables.carried, tables.used
    (cells, m), columns = mesh.held.shape, used.shape[1]
    first = len(span) - m
    for variable in range(first):
        span[variable, 0] = 0 if variable < states else 1 + variable
        span[variable, 1] = columns if variable < states else 2 + variable
    for stage in range(len(used)):
        carried[stage] = 1 + (first if stage else states)
        for a in range(columns):
            used[stage, a] = a <= first
    start, stop = 1 + first, columns
    for control in range(m):
        always, own = always_held(mesh, control), span[first + control]
        if always:
            own[0], own[1], start = start, start + 1, start + 1
        else:
            own[0], own[1], stop = stop - POINTS, stop, stop - POINTS
        for cell in range(cells):
            tables.keep[cell, first + control] = not mesh.held[cell, control]
            carried[1 + cell] += always and cell > 0 and mesh.period[cell] == mesh.period[cell - 1]
            for a in range(own[0], own[1]):
                used[1 + cell, a] = a == own[0] or not mesh.held[cell, control]
