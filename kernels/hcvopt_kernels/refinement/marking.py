"""Into how many pieces each cell is cut. See hcvopt.solvers.refinement.marking."""

from math import ceil, sqrt
from typing import NamedTuple

from hcvopt_kernels.arrays import (
    FlagMatrix,
    Flags,
    IndexCube,
    Indices,
    Vector,
    zero_indices,
    zeros,
)
from hcvopt_kernels.refinement.audit import Audit
from hcvopt_kernels.refinement.instance import Instance
from hcvopt_kernels.refinement.piecewise import Piecewise, within
from hcvopt_kernels.refinement.violations import peak_of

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
# A control is on a bound within this share of its size, as the methods have put it there.
ON_BOUND = 1e-9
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


class Arcs(NamedTuple):
    edges: Vector
    kinds: IndexCube  # (cells, points, controls)
    flat: FlagMatrix
    active: Flags


def pieces_for(
    instance: Instance,
    controls: Piecewise,
    fractions: Vector,
    report: Audit,
    errors: Vector,
    missed: Vector,
    tol: float,
    order: int,
    enough: bool,
) -> Indices:
    """For the states, the path constraints, the switches, and the objective unless good `enough`.

    The fewest cells for a total error have equal errors. While some are gross, they taint the
    estimates of the rest, which can wait. Arcs are sought at the `fractions` of each cell.
    """
    arcs, cells = arcs_of(instance, controls, fractions, report), len(errors)
    total = rooted = 0.0
    pieces, roots, improvable = zero_indices(cells), zeros(cells), _IMPROVABLE * tol / cells
    for cell in range(0 if enough else cells):
        counted, own = is_junction(arcs, cell), missed[cell] > improvable
        for near in range(max(cell - 1, 0), min(cell + 2, cells)):
            counted |= own != (missed[near] > improvable)
        error = errors[cell] + missed[cell] * counted
        roots[cell] = error ** (1 / (order + 1))
        total, rooted = total + error, rooted + roots[cell]
    factor = (rooted / max(_AIM * tol, _BOLDEST_AIM * total)) ** (1 / order)
    for cell in range(cells):
        boost = _JUNCTION_POWER if is_junction(arcs, cell) else 1.0
        count = at_least(
            for_arcs(arcs, cell), report.state_error[cell] / sqrt(tol), 1 / LOCAL_ORDER
        )
        for i in range(report.violation.shape[1]):
            violation = report.violation[cell, i] / (PATH_SLACK * tol)
            if violation > _NEAR_VIOLATION:
                count = at_least(count, _VIOLATION_MARGIN * violation, boost / _VIOLATION_ORDER)
        pieces[cell] = ceil(min(at_least(count, roots[cell] * factor, boost), MAX_PIECES))
    return pieces


def at_least(count: float, excess: float, power: float) -> float:
    """An excess that is not a number asks for nothing."""
    return max(count, excess**power) if excess > 1 else count


def top_up(pieces: Indices, errors: Vector, more: int) -> None:
    """Give so many more pieces to the cells with the most error left."""
    for _ in range(more):
        worst, most = 0, 0.0
        for cell in range(len(pieces)):
            left = errors[cell] / pieces[cell] ** LOCAL_ORDER
            if left > most:
                worst, most = cell, left
        pieces[worst] += 1


def arcs_of(instance: Instance, controls: Piecewise, fractions: Vector, report: Audit) -> Arcs:
    """Where each control is at these fractions. With none, it is held and has no arcs."""
    cells, m = len(report.flat), len(instance.low) if len(fractions) else 0
    levels, kinds = zeros(cells, len(fractions), m), zero_indices(cells, len(fractions), m)
    within(controls.coefficients, fractions, levels)
    for control in range(m):
        low, high = instance.low[control], instance.high[control]
        near = ON_BOUND * min(high - low, peak_of(levels[:, :, control]))
        for cell in range(cells):
            for point in range(len(fractions)):
                level = levels[cell, point, control]
                kind = LOWER if level <= low + near else UPPER if level >= high - near else INTERIOR
                kinds[cell, point, control] = kind
    return Arcs(controls.edges, kinds, report.flat, report.active)


def changes(arcs: Arcs, cell: int, control: int) -> bool:
    """Whether a control meets or leaves a bound or a constraint, within a cell or at its edges."""
    kinds, active, own = arcs.kinds, arcs.active, arcs.kinds[cell, 0, control]
    before, after = max(cell - 1, 0), min(cell + 1, len(kinds) - 1)
    changed = active[before] != active[cell] or active[after] != active[cell]
    for point in range(kinds.shape[1]):
        changed |= kinds[cell, point, control] != own
    return changed or kinds[before, -1, control] != own or kinds[after, 0, control] != own


def is_junction(arcs: Arcs, cell: int) -> bool:
    junction = False
    for control in range(arcs.kinds.shape[2]):
        junction |= changes(arcs, cell, control)
    return junction


def for_arcs(arcs: Arcs, cell: int) -> float:
    """The pieces that place a switch, or draw a singular arc."""
    count, share = 1.0, (arcs.edges[cell + 1] - arcs.edges[cell]) / arcs.edges[-1]
    for control in range(arcs.kinds.shape[2]):
        if arcs.flat[cell, control] and changes(arcs, cell, control):
            count = max(count, share / SWITCH_WIDTH)
        elif arcs.flat[cell, control] and arcs.kinds[cell, 0, control] == INTERIOR:
            count = max(count, share / _SINGULAR_STEP * (not arcs.active[cell]))
    return count - _ROUNDING
