"""Lay a mesh out for the Newton kernels: each point's data, and each stage's columns.

Arrays have room for the cells of no width that fill the last block. See newton_layout.
"""

from typing import NamedTuple

from hcvopt_kernels.arrays import FlagMatrix, IndexMatrix, Indices, Matrix, Vector
from hcvopt_kernels.newton_layout import POINTS, Data, Role

UNUSED, CARRIED, CHOSEN = map(int, Role)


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
    column: IndexMatrix
    home: IndexMatrix
    role: IndexMatrix
    keep: Matrix


def lay_out(mesh: Cells, integrals: int, data: Data, stages: Stages) -> None:
    """`data` is zero but for the clock of the real cells."""
    cells, keep = len(mesh.held), stages.keep
    for cell in range(len(keep)):
        for state in range(keep.shape[1]):
            keep[cell, state] = 1.0
    for row in range(len(mesh.constraint)):
        if mesh.constraint[row] < integrals:
            keep[mesh.first[row], keep.shape[1] - integrals + mesh.constraint[row]] = 0.0
    weigh_points(mesh, data)
    for cell in range(cells, len(keep)):
        for point in range(POINTS):
            for entry in range(data.clock.shape[2]):
                data.clock[cell, point, entry] = data.clock[cells - 1, POINTS - 1, entry]
            data.clock[cell, point, 1] = 0.0
    assign_columns(mesh, stages)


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


def assign_columns(mesh: Cells, stages: Stages) -> None:
    """A control that is held in every cell has one column, and any other has three."""
    column, home, role = stages.column, stages.home, stages.role
    (cells, m), n = mesh.held.shape, stages.keep.shape[1]
    first = len(column) - m
    for stage in range(len(home)):
        for a in range(home.shape[1]):
            given = CARRIED if stage else CHOSEN if a > n else UNUSED
            home[stage, a], role[stage, a] = a, given if 0 < a <= first else UNUSED
    for variable in range(first):
        for point in range(POINTS):
            column[variable, point] = 1 + variable
    start = 1 + first
    for control in range(m):
        count = 1
        for cell in range(cells):
            count = count if mesh.held[cell, control] else POINTS
        for point in range(POINTS):
            column[first + control, point] = start + point % count
        for cell in range(cells):
            held = mesh.held[cell, control]
            carried = held and cell > 0 and mesh.period[cell] == mesh.period[cell - 1]
            for a in range(start, start + count):
                tied = held and a > start
                home[1 + cell, a] = start if tied else a
                role[1 + cell, a] = CARRIED if carried else UNUSED if tied else CHOSEN
        start += count
