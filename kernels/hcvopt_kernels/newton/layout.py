"""The records that the Newton kernels and their caller share. Needs NumPy only.

The program has three points in each cell, and eight cells side by side in each block of lanes.
A point's `variables` are its states, then the constants and the controls. Its iterate holds those,
the defects of its equations, their multipliers, and whatever else its routines keep there.

A cell's step is a linear function of its `columns`: 1, the states that enter it, the constants,
the controls that are held in every cell, and the others' three values. The first few are carried
from the stage before, and the rest are chosen. A stage of the recursion is a cell, but for the
first, which is the start, and the last, which is empty.
"""

from enum import IntEnum
from typing import Any, NamedTuple

from hcvopt_kernels.arrays import Cube
from hcvopt_kernels.layout import record

WIDTH = 8
POINTS = 3
# Of the scheme.
ORDER = 5
# A mesh that takes more iterations is better left for another mesh or another start.
MAX_ITERATIONS = 400
# The barrier's last fall is by this factor at least, as it shows which slacks vanish.
LAST_FALL = 0.01

# Addresses of the routines, which hcvopt.solvers.sweep.newton.routines defines.
_ROUTINES = "prepare begin expand complete attempt"
# `fixed` counts the constants among the variables. `chunks` rows of lanes hold one row of a
# stage's matrix.
_SIZES = (
    "states fixed variables rows columns chunks blocks "
    "value_size point_size data_size jacobian_size local_size stage_size tile_count"
)
# Addresses of plain arrays.
#   slopes    (POINTS, 1 + POINTS) from a cell's entering state and points to its slopes
#   pattern   (nonzeros, 2) the row and column of each, in the Jacobian and then in the Hessian
#   tiles     (states, states) each tile's place among a cell's factors, row by row, or -1
_TABLES = "slopes pattern tiles"
# Where each array starts, in rows of lanes from the start of the workspace.
#   settings  a Settings, in one row
#   data      (blocks, POINTS, data_size)
#   keep      (blocks, variables) 0 if a state starts afresh from zero, or a control is held
#   origin    (states * (1 + fixed) + fixed^2,) what `begin` gives, in the first lane
#   iterate   (blocks, POINTS, point_size), as are `step`, `trial` and `earlier`
#   local     (blocks, POINTS, local_size) a point's quadratic model
#   factors   (blocks, tile_count, POINTS, POINTS) LU factors of a cell's equations
#   maps      (blocks, variables, columns, POINTS) each variable's step, from the columns
#   stages    (stages, WIDTH * chunks + states, chunks) a quadratic cost, then the states that leave
#   filter    (MAX_ITERATIONS, 2) plain numbers: residuals and merits that a trial must beat
_REGIONS = (
    "constants settings data keep origin iterate step trial earlier "
    "local factors maps stages filter scratch end"
)
# Addresses of plain arrays, in which cells of no width fill the last block.
#   span      (variables, 2) the first column that moves each variable, and the one after the last
#   carried   (stages,) how many columns are
#   used      (stages, columns) 1 for each of the rest that has an effect
#   given_values (value_size,), given_data (cells, POINTS, data_size), given_keep (cells, variables)
#   given_points (null to go on), found_points and found_earlier (cells, POINTS, point_size)
_MESH = (
    "span carried used given_values given_data given_keep given_points found_points found_earlier"
)
NEWTON = record(f"{_ROUTINES} {_SIZES} {_TABLES} {_REGIONS} {_MESH}")

# Where a search stands between two calls, with the Outcome of its iterate last.
SEARCH = record(
    "iterations ending refusals resets filtered iterate",
    "barrier last_barrier last_shift least_shift reach first_residual "
    "residual cost logarithms gap violation largest",
)


class Ending(IntEnum):
    NONE, CONVERGED, STALLED, NOT_FINITE, UNBOUNDED = range(5)


class Settings(NamedTuple):
    """What the algorithm tells every point."""

    barrier: Any
    shift: Any  # added to the Hessian in the controls and constants, over the whole horizon
    damping: Any  # a constraint may be missed by this times the change in its multiplier
    length: Any  # of a trial step
    positive: Any  # 1 if compartments are to stay so
    spread: Any  # the factor by which multipliers may stray from the central path


class Data(NamedTuple):
    """What differs between points."""

    clock: Cube  # the time, the cell's width, and the inputs
    stretch: Cube  # how fast each grows with the horizon, if that is free
    weight: Cube  # of the quadrature
    share: Cube  # of the horizon
    final: Cube  # 1 at the horizon
    weights: Cube  # of each constraint in the barrier


class Point(NamedTuple):
    """A point's part of an iterate. In a step, `costates` are the new ones, not their change."""

    variables: Cube  # the states, the accumulators, the decisions, a free horizon, the controls
    defects: Cube
    costates: Cube  # the multipliers of the defects
    multipliers: Cube  # of the rows: the lower bounds, the upper bounds, the constraints
    slacks: Cube
    drops: Cube  # of the costates, from the terminal cost and the rows that end here
    cost: Cube  # its term of the running cost


# The first tallies are sums, and the rest are maxima.
SUMS, TALLIES = 4, 6


class Direction(NamedTuple):
    """The tallies of a Newton step. The first three are of the objective."""

    slope: Any  # of the barrier objective
    infeasibility: Any  # what removing the residuals costs or gains, term by term
    wrong_signs: Any  # how far the new multipliers of inequalities fall below zero
    squared_length: Any  # in the controls and constants
    reach: Any  # the largest share of a slack that it takes
    largest: Any  # change of a variable


class Outcome(NamedTuple):
    """The tallies of an iterate."""

    residual: Any  # of all defects and rows
    cost: Any
    logarithms: Any  # the barrier, for a parameter of -1
    gap: Any  # of duality, with the rows' residuals at their prices
    violation: Any  # the largest of a row
    largest: Any  # variable
