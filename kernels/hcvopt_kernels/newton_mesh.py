"""Lay a mesh out for the Newton kernels: each point's data, and each stage's columns.

Arrays have room for the cells of no width that fill the last block. See newton_layout.
"""

from typing import NamedTuple

from hcvopt_kernels.arrays import FlagMatrix, IndexMatrix, Indices, Matrix, Vector
from hcvopt_kernels.newton_layout import POINTS, Data


class Cells(NamedTuple):
    """A mesh, with the rows of the integral and terminal constraints on it."""

    edges: Vector
    held: FlagMatrix  # (cells, controls)
    period: Indices  # a held control is one variable while this stays the same
    quadrature: Vector  # (POINTS,)
    constraint: Indices  # of each row
    first: Indices  # each row's first cell
    stop: Indices  # and the cell after its last


class Stages(NamedTuple):
    span: IndexMatrix
    carried: Indices
    used: IndexMatrix
    keep: Matrix


def lay_out(mesh: Cells, states: int, integrals: int, data: Data, stages: Stages) -> None:
    """`data` is zero but for the clock. So many of the `states` accumulate `integrals`."""
    cells, keep = len(mesh.held), stages.keep
    for cell in range(len(keep)):
        for variable in range(keep.shape[1]):
            keep[cell, variable] = 1.0
    for row in range(len(mesh.constraint)):
        if mesh.constraint[row] < integrals:
            keep[mesh.first[row], states - integrals + mesh.constraint[row]] = 0.0
    weigh_points(mesh, data)
    for cell in range(cells, len(keep)):
        for point in range(POINTS):
            for entry in range(data.clock.shape[2]):
                data.clock[cell, point, entry] = data.clock[cells - 1, POINTS - 1, entry]
            data.clock[cell, point, 1] = 0.0
    assign_columns(mesh, states, stages)


def weigh_points(mesh: Cells, data: Data) -> None:
    """Each constraint's weights in the barrier add up to 1."""
    cells, rows, first = len(mesh.held), len(mesh.constraint), 0
    for stop in range(1, rows + 1):
        if stop == rows or mesh.constraint[stop] != mesh.constraint[first]:
            for row in range(first, stop):
                data.weights[mesh.stop[row] - 1, -1, mesh.constraint[row]] = 1 / (stop - first)
            first = stop
    paths = mesh.constraint[-1] + 1 if rows else 0
    for cell in range(cells):
        width = mesh.edges[cell + 1] - mesh.edges[cell]
        for point in range(POINTS):
            weight = data.weight[cell, point, 0] = mesh.quadrature[point]
            data.share[cell, point, 0] = width * weight / mesh.edges[cells]
            # Not by time, as a whole price may fall on one point of a short cell.
            for path in range(paths, data.weights.shape[2]):
                data.weights[cell, point, path] = weight / cells
    data.final[cells - 1, POINTS - 1, 0] = 1.0


def assign_columns(mesh: Cells, states: int, stages: Stages) -> None:
    """A control that is held in every cell has one column, and any other has three."""
    span, carried, used = stages.span, stages.carried, stages.used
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
        always, own = True, span[first + control]
        for cell in range(cells):
            always &= mesh.held[cell, control]
        if always:
            own[0], own[1], start = start, start + 1, start + 1
        else:
            own[0], own[1], stop = stop - POINTS, stop, stop - POINTS
        for cell in range(cells):
            stages.keep[cell, first + control] = not mesh.held[cell, control]
            carried[1 + cell] += always and cell > 0 and mesh.period[cell] == mesh.period[cell - 1]
            for a in range(own[0], own[1]):
                used[1 + cell, a] = a == own[0] or not mesh.held[cell, control]
