"""Into how many pieces each cell of a mesh is cut. See hcvopt.solvers.refinement.marking."""

from math import sqrt
from typing import NamedTuple

import numpy as np

from hcvopt_kernels.arrays import FlagMatrix, Flags, IndexCube, Indices, Matrix, Vector

# An estimate on a coarse cell is not trusted to ask for more pieces than this.
MAX_PIECES = 8
# Every method's states are cubics, whose error within a cell is of this order.
LOCAL_ORDER = 4
# Path constraints hold everywhere to this many times `tol`, relative to their size.
PATH_SLACK = 10
# Cells are cut down to this share of the horizon wherever a control switches.
SWITCH_WIDTH = 1 / 512
# Where a control is.
LOWER, UPPER, INTERIOR, SINGULAR = range(4)
# A singular arc is drawn in steps no longer than this share of the horizon.
_SINGULAR_STEP = 1 / 100
# At a junction every error is of lower order, so the pieces are raised to this power.
_JUNCTION_POWER = 1.5
# Cells are cut from this share of the allowed violation, to leave a third of it, at third order.
_NEAR_VIOLATION, _VIOLATION_MARGIN, _VIOLATION_ORDER = 0.8, 3, 3
# A round aims at this share of `tol`, so as to be the last, but at no less than this of the error.
_AIM, _BOLDEST_AIM = 0.4, 1e-4
# A cell could gain from another control if it promises this share of its part of `tol`.
_IMPROVABLE = 1e-3
# Keeps a count that is whole but for rounding from being rounded up.
_ROUNDING = 1e-6


class Findings(NamedTuple):
    """By cell, as an Attempt and its Audit name them."""

    edges: Vector
    errors: Vector
    missed: Vector
    state_error: Vector
    violation: Matrix
    flat: FlagMatrix
    active: Flags
    kinds: IndexCube  # (cells, points, controls) with no controls if they are held over periods


def mark(
    found: Findings, tol: float, order: int, enough: bool, roots: Vector, pieces: Indices
) -> None:
    """For the states, the path constraints, the switches, and the objective unless good `enough`.

    The fewest cells for a total error have equal errors. While some are gross, they taint the
    estimates of the rest, which can wait. `roots` is room for a number for each cell.
    """
    total, rooted, improvable = 0.0, 0.0, _IMPROVABLE * tol / len(pieces)
    for cell in range(0 if enough else len(pieces)):
        counted, own = is_junction(found, cell), found.missed[cell] > improvable
        for near in range(max(cell - 1, 0), min(cell + 2, len(pieces))):
            counted |= own != (found.missed[near] > improvable)
        error = found.errors[cell] + found.missed[cell] * counted
        roots[cell] = error ** (1 / (order + 1))
        total, rooted = total + error, rooted + roots[cell]
    factor = (rooted / max(_AIM * tol, _BOLDEST_AIM * total)) ** (1 / order)
    for cell in range(len(pieces)):
        boost = _JUNCTION_POWER if is_junction(found, cell) else 1.0
        count = np.fmax((found.state_error[cell] / sqrt(tol)) ** (1 / LOCAL_ORDER), 1.0)
        count = np.fmax(count, for_arcs(found, cell))
        for i in range(found.violation.shape[1]):
            violation = found.violation[cell, i] / (PATH_SLACK * tol)
            if violation > _NEAR_VIOLATION:
                count = max(count, (_VIOLATION_MARGIN * violation) ** (boost / _VIOLATION_ORDER))
        if not enough:
            count = np.fmax(count, (roots[cell] * factor) ** boost)
        pieces[cell] = np.ceil(min(count, MAX_PIECES))


def changes(found: Findings, cell: int, control: int) -> bool:
    """Whether a control meets or leaves a bound or a constraint, within a cell or at its edges."""
    kinds, active, own = found.kinds, found.active, found.kinds[cell, 0, control]
    before, after = max(cell - 1, 0), min(cell + 1, len(kinds) - 1)
    changed = active[before] != active[cell] or active[after] != active[cell]
    for point in range(kinds.shape[1]):
        changed |= kinds[cell, point, control] != own
    return changed or kinds[before, -1, control] != own or kinds[after, 0, control] != own


def is_junction(found: Findings, cell: int) -> bool:
    junction = False
    for control in range(found.kinds.shape[2]):
        junction |= changes(found, cell, control)
    return junction


def for_arcs(found: Findings, cell: int) -> float:
    """The pieces that place a switch, or draw a singular arc."""
    count, share = 0.0, (found.edges[cell + 1] - found.edges[cell]) / found.edges[-1]
    for control in range(found.kinds.shape[2]):
        if found.flat[cell, control] and changes(found, cell, control):
            count = max(count, share / SWITCH_WIDTH)
        elif found.flat[cell, control] and found.kinds[cell, 0, control] == INTERIOR:
            count = max(count, share / _SINGULAR_STEP * (not found.active[cell]))
    return count - _ROUNDING
