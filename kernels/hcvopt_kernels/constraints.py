"""Integral and terminal constraints, by an augmented Lagrangian around the descent."""

from typing import Any

from hcvopt_kernels.descent import Goal, Search, descend
from hcvopt_kernels.lanes import anywhere, kernel, larger, where, zeros_like
from hcvopt_kernels.rk4 import COST, VIOLATIONS, Passes, finish, forward

MAX_ROUNDS = 30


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

    Returns the gap, which includes the price of what is still violated, the count of passes,
    the worst violation relative to its constraint's size, and the hardness.
    """
    count, zero = model.constraints, zeros_like(work.outcome)
    multipliers, penalties = work.prices, work.prices + count
    ranges = search.history + 2 * sweep.memory * mesh.variables
    gap, passes, worst, firmness = zero, zero, zero, zero + 10.0
    hardness = goal.hardness
    for i in range(count):
        ranges[i] = 0.0
    for _ in range(MAX_ROUNDS):
        if count > 0:
            for i in range(count):
                penalties[i] = 0.0
            widen_ranges(model, mesh, work, ranges, active)
            size = larger(abs(work.outcome[COST]), goal.floor)
            for i in range(count):
                # Once a price is known, it says what is at stake better than the objective does.
                priced = abs(multipliers[i]) * ranges[i]
                stake = where(priced > 0.0, larger(priced, 1e-6 * size), size)
                extent = where(ranges[i] > 0.0, ranges[i], 1.0)
                penalties[i] = firmness * where(stake > 0.0, stake, 1.0) / (extent * extent)
            forward(model, mesh, work, search.variables)
        inner_gap, inner_passes, seen = descend(model, mesh, sweep, work, search, active, goal)
        passes, hardness = passes + inner_passes, where(active, seen, hardness)
        violation, price = zero, zero
        for i in range(count):
            excess = work.outcome[VIOLATIONS + i]
            updated = multipliers[i] + penalties[i] * excess
            multipliers[i] = where(active, updated, multipliers[i])
            violation = larger(violation, abs(excess) / where(ranges[i] > 0.0, ranges[i], 1.0))
            price += abs(updated * excess)
        slow = (violation > 0.1 * worst) & (worst > 0.0)
        firmness = where(active & slow, 10.0 * firmness, firmness)
        gap, worst = where(active, inner_gap + price, gap), where(active, violation, worst)
        size = larger(abs(work.outcome[COST]), goal.floor)
        unmet = (violation > 0.01 * sweep.tol) | (price > 0.01 * sweep.tol * size)
        active &= unmet & (firmness < 1e12) & (passes < sweep.max_passes)
        if not anywhere(active):
            break
    return gap, passes, worst, hardness
