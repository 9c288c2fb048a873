"""The record that the Newton kernels and their caller share. Needs NumPy only.

The program has three points in each cell, and eight cells side by side in each block of lanes.
A point's `variables` are its states, then the constants and the controls. Its iterate holds those,
the defects of its equations, their multipliers, and whatever else its routines keep there.

A cell's step is a linear function of its `columns`: 1, the states that enter it, the constants,
and the controls' values. A stage of the recursion is a cell, but for the first, which is the start,
and the last, which is empty.
"""

from enum import IntEnum

import numpy as np

WIDTH = 8
POINTS = 3

# Addresses of the routines, which hcvopt.solvers.sweep.newton.routines defines.
_ROUTINES = "prepare expand complete attempt"
# `chunks` rows of lanes hold one row of a stage's matrix.
_SIZES = "states variables columns chunks blocks point_size data_size jacobian_size hessian_size"
# Addresses of plain arrays.
#   settings  numbers that the routines share
#   summary   (TALLIES,) what the routines have tallied over all points
#   slopes    (POINTS, 1 + POINTS) from a cell's entering state and points to its slopes
#   pattern   (jacobian_size + hessian_size, 2) each nonzero's row and column
#   column    (variables, POINTS) the column of each variable that is not a state
#   home      (stages, columns) the column whose value each shares, often itself
#   role      (stages, columns) a Role
_TABLES = "settings summary slopes pattern column home role"
# Where each array starts, in rows of lanes from the start of the workspace.
#   data      (blocks, POINTS, data_size)
#   keep      (blocks, states) 0 where a state starts its cell afresh from zero, else 1
#   origin    (states,) the initial states, in the first lane
#   step      (blocks, POINTS, point_size)
#   local     (blocks, POINTS, variables + jacobian_size + hessian_size) a point's quadratic model
#   factors   (blocks, POINTS * states, POINTS * states) LU factors of a cell's equations
#   maps      (blocks, variables, POINTS, columns) each variable's step, from the columns
#   start     (columns + states, chunks) the first stage, as the caller states it
#   stages    (stages, columns + states, chunks) a quadratic cost, then the states that leave
_REGIONS = "constants data keep origin step local factors maps start stages scratch"
NEWTON = np.dtype([(name, "i8") for name in f"{_ROUTINES} {_SIZES} {_TABLES} {_REGIONS}".split()])

# The first tallies are sums, and the rest are maxima.
SUMS, TALLIES = 4, 6


class Role(IntEnum):
    UNUSED = 0
    CARRIED = 1  # its value comes from an earlier stage
    CHOSEN = 2  # in this stage
