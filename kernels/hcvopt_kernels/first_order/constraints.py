"""Integral and terminal constraints, by an augmented Lagrangian around the descent."""

from typing import Any

from hcvopt_kernels.first_order.descent import Goal, Search, descend
from hcvopt_kernels.first_order.multipliers import (
    FIRMER,
    FIRMEST,
    MAX_ROUNDS,
    next_round,
    set_penalties,
    update_multipliers,
)
from hcvopt_kernels.first_order.rk4 import COST, VIOLATIONS, Passes, finish
from hcvopt_kernels.lanes import anywhere, kernel, larger, where, zeros_like

# The constraints hold to this share of `tol`.
FEASIBLE = 0.01

_set_penalties, _update_multipliers = kernel(set_penalties), kernel(update_multipliers)
_next_round = kernel(next_round)


@kernel
def widen_ranges(model: Any, mesh: Any, work: Passes, ranges: Any, active: Any) -> None:
    """A constraint's natural size is how far its two sides part along the trajectory."""
    for node in range(mesh.steps + 1):
        finish(model, mesh, work, node)
        for i in range(model.constraints):
            # The model reports the raw difference while a penalty is 0.
            wider = larger(abs(work.outcome[VIOLATIONS + i]), ranges[i])
            ranges[i] = where(active, wider, ranges[i])


@kernel
def descend_constrained(
    model: Any, mesh: Any, sweep: Any, work: Passes, search: Search, active: Any, goal: Goal
) -> Any:
    """As `descend`, and update the multipliers until the constraints hold.

    Returns the gap, which includes the price of what is still violated, the gain that is left,
    the count of passes, the worst violation relative to its constraint's size, and the hardness.
    """
    count, zero = model.constraints, zeros_like(work.outcome)
    penalties, excesses = work.prices + count, work.outcome + VIOLATIONS
    ranges = search.history + 2 * sweep.memory * mesh.variables
    gap, left, passes, worst, firmness = zero, zero, zero, zero, zero + FIRMER
    hardness = goal.hardness
    for i in range(count):
        ranges[i] = 0.0
    for _ in range(MAX_ROUNDS):
        if count > 0:
            for i in range(count):
                penalties[i] = 0.0
            widen_ranges(model, mesh, work, ranges, active)
            size = larger(abs(work.outcome[COST]), goal.floor)
            _set_penalties(count, work.prices, ranges, size, firmness)
            finish(model, mesh, work, mesh.steps)
        found = descend(model, mesh, sweep, work, search, active, goal)
        inner_gap, inner_left, inner_passes, seen = found
        left = where(active, inner_left, left)
        passes, hardness = passes + inner_passes, where(active, seen, hardness)
        violation, price = _update_multipliers(count, work.prices, ranges, excesses, active)
        size = larger(abs(work.outcome[COST]), goal.floor)
        firmness, unmet = _next_round(firmness, worst, violation, price, FEASIBLE * sweep.tol, size)
        gap, worst = where(active, inner_gap + price, gap), where(active, violation, worst)
        active &= unmet & (firmness < FIRMEST) & (passes < sweep.max_passes)
        if not anywhere(active):
            break
    return gap, left, passes, worst, hardness
