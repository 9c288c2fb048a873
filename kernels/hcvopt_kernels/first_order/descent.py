"""The sweep on one mesh: passes forward and back, joined by safeguarded steps.

The textbook sweep jumps to the control that minimises the Hamiltonian. That jump is a gradient
step scaled by the Hamiltonian's curvature, so it serves here as the first guess of a projected
L-BFGS method, which learns the rest of the curvature, under a line search.
"""

from math import inf
from typing import Any, NamedTuple

from hcvopt_kernels.first_order.rk4 import COST, MERIT, Passes, backward, forward, step_off_bounds
from hcvopt_kernels.lanes import (
    anywhere,
    clipped,
    kernel,
    larger,
    rough_power,
    smaller,
    where,
    zeros_like,
)
from hcvopt_kernels.memory import doubles, integers, lesser

ROUNDING = 2e-15
MAX_BACKTRACKS = 25
# Passes without progress after which a lane has stalled.
PATIENCE = 12


class Search(NamedTuple):
    """The arrays of the optimiser, each (variables,) unless marked."""

    variables: Any
    trial: Any
    gradient: Any
    curvature: Any
    mobility: Any  # the inverse of the curvature, made safe
    free: Any  # 1, or 0 for a variable pressed against a bound
    direction: Any
    onward: Any  # where the step that was not worth a pass would lead, were there no bounds
    factors: Any  # (memory, 2)
    history: Any  # (memory, 2, variables) past steps and the changes of gradient along them


class Goal(NamedTuple):
    """When a descent may stop, beyond the sweep's own target."""

    floor: Any  # the least size of an objective
    enough: Any  # a gap that is small enough in any case
    runaway: Any  # a cost so low that it must come from the errors of the mesh
    hardness: Any  # how far the Hamiltonian understated the gap on the last mesh


@kernel
def allot_search(mesh: Any, memory: int, space: Any, onward: Any) -> Search:
    n = mesh.variables
    return Search(
        space, space + n, space + 2 * n, space + 3 * n, space + 4 * n, space + 5 * n,
        space + 6 * n, onward, space + 7 * n, space + (7 * n + 2 * memory),
    )  # fmt: skip


@kernel
def assess(model: Any, mesh: Any, search: Search) -> Any:
    """Aim at the Hamiltonian's minimum, and return the gap: what going there would gain."""
    first, shares = integers(mesh.first, 0), doubles(mesh.shares, 0)
    gap = zeros_like(search.gradient)
    for j in range(model.controls):
        low, high = doubles(mesh.lows, 0)[first[j]], doubles(mesh.highs, 0)[first[j]]
        stake, reach = zeros_like(search.gradient), zeros_like(search.gradient) + 1.0
        for i in range(first[j], first[j + 1]):
            stake += abs(search.gradient[i])
        if high - low < inf:
            reach = reach * (high - low)
        else:
            for i in range(first[j], first[j + 1]):
                reach = larger(abs(search.variables[i]), reach)
        per_reach = 1.0 / (reach + 1e-150)
        for i in range(first[j], first[j + 1]):
            value, slope, curvature = search.variables[i], search.gradient[i], search.curvature[i]
            curved = curvature > 0.0
            # Where the Hamiltonian is flat, step across the range rather than to infinity.
            flat = (abs(slope) + 0.05 * stake * shares[i]) * per_reach
            flat = where(
                curved & ((high - low == inf) | (curvature * reach > abs(slope))), 0.0, flat
            )
            mobility = 1.0 / (larger(curvature, flat) + 1e-150)
            room = where(slope > 0.0, value - low, high - value)
            jump = abs(slope) * mobility
            move = smaller(where(curved & (flat <= curvature), jump, reach), room)
            gap += move * (abs(slope) - 0.5 * move * where(curved, smaller(curvature, 1e150), 0.0))
            search.mobility[i], search.direction[i] = mobility, -slope * mobility
            search.free[i] = where(room <= smaller(jump, 1e-3 * reach), 0.0, 1.0)
    return gap


@kernel
def hidden_gap(mesh: Any, search: Search) -> Any:
    """After `assess`: what variables that are leaving a bound may gain beyond Newton's step.

    There the curvature of a cost such as u^1.5 is huge, but soon gone.
    """
    lows, highs, gap = doubles(mesh.lows, 0), doubles(mesh.highs, 0), zeros_like(search.gradient)
    for i in range(mesh.variables):
        value, slope = search.variables[i], search.gradient[i]
        behind = where(slope > 0.0, highs[i] - value, value - lows[i])
        jump, reach = abs(slope) * search.mobility[i], lesser(highs[i] - lows[i], 1.0)
        further = abs(slope) * rough_power(jump * reach + 1e-300, 0.5)
        gap += where(jump > behind, further * search.free[i], 0.0)
    return gap


@kernel
def aim(mesh: Any, search: Search, memory: int, passes: int, age: Any, scale: Any) -> Any:
    """After `assess`: turn the `direction` of the free variables by the two-loop recursion.

    Each lane uses its `age` newest pairs. Returns the predicted gain and the updated `scale`,
    the ratio of the Hamiltonian's curvature to the curvature last seen.
    """
    n, draft, free, zero = mesh.variables, search.trial, search.free, zeros_like(search.trial)
    depth = lesser(passes, memory)
    # One loop applies a pair and measures the next, as reading the arrays is most of the work.
    last = search.history + (passes - 1) % memory * 2 * n
    bend, along, spread = zero, zero, zero
    for i in range(n):
        change = last[n + i] = search.gradient[i] - last[n + i]
        slope = draft[i] = search.gradient[i] * free[i]
        bend += last[i] * change * free[i]
        along += last[i] * slope
        spread += change * change * free[i] * search.mobility[i]
    usable = (age > 0.0) & (bend > 1e-300)
    scale = smaller(where(usable, bend / spread, where(age > 0.0, 4.0 * scale, 1.0)), 1e4)
    for back in range(depth):
        inverse = where((age > back) & (bend > 1e-300), 1.0 / bend, 0.0)
        weight, bend, along = along * inverse, zero, zero
        search.factors[2 * back], search.factors[2 * back + 1] = inverse, weight
        if back + 1 < depth:
            pair = search.history + (passes - 2 - back) % memory * 2 * n
            for i in range(n):
                slope = draft[i] = draft[i] - weight * last[n + i] * free[i]
                bend += pair[i] * pair[n + i] * free[i]
                along += pair[i] * slope
            last = pair
        else:
            for i in range(n):
                move = (draft[i] - weight * last[n + i] * free[i]) * (scale * search.mobility[i])
                draft[i] = move
                along += last[n + i] * move
    for back in range(depth - 1, 0, -1):
        weight, along = search.factors[2 * back + 1] - search.factors[2 * back] * along, zero
        pair = search.history + (passes - back) % memory * 2 * n
        for i in range(n):
            move = draft[i] = draft[i] + weight * last[i] * free[i]
            along += pair[n + i] * move
        last = pair
    weight, gain = search.factors[1] - search.factors[0] * along, zero
    for i in range(n):
        move = draft[i] + weight * last[i] * free[i]
        gain += search.gradient[i] * move
        search.direction[i] = where(free[i] > 0.0, -move, search.direction[i])
    return 0.5 * gain, scale


@kernel
def place_trial(mesh: Any, search: Search, length: Any) -> Any:
    """Step along `direction`, within the bounds. Return the first-order change of the merit."""
    lows, highs, change = doubles(mesh.lows, 0), doubles(mesh.highs, 0), zeros_like(search.trial)
    for i in range(mesh.variables):
        value = search.variables[i]
        moved = clipped(value + length * search.direction[i], lows[i], highs[i])
        moved = where(length > 0.0, moved, value)
        search.trial[i] = moved
        change += search.gradient[i] * (moved - value)
    return change


@kernel
def line_search(
    model: Any, mesh: Any, work: Passes, search: Search, active: Any, noise: Any
) -> Any:
    """Backtrack until the merit falls. Return the step's length, 0 where none was found."""
    merit, length = work.outcome[MERIT], where(active, 1.0, 0.0)
    for attempt in range(MAX_BACKTRACKS + 1):
        expected = place_trial(mesh, search, length)
        actual = forward(model, mesh, work, search.trial) - merit
        falls = (expected < 0.0) & (actual <= 1e-4 * expected + noise) & (actual > -inf)
        rejected = (length > 0.0) & ~falls
        if not anywhere(rejected):
            break
        # The parabola's minimum, or a tenth where the trial was not finite.
        shrink = smaller(larger(0.5 * expected / (expected - actual), 0.1), 0.5)
        length = where(rejected, length * shrink, length)
        if attempt == MAX_BACKTRACKS - 1:
            length = where(rejected, 0.0, length)
    return length


@kernel
def descend(
    model: Any, mesh: Any, sweep: Any, work: Passes, search: Search, active: Any, goal: Goal
) -> Any:
    """After `forward`, improve the active lanes until their gap meets the target, or they stall.

    Returns each lane's gap, the likeliest gain that is left, its count of passes and its hardness.
    """
    n, zero = mesh.variables, zeros_like(search.trial)
    gap, best_gap, scale = zero + inf, zero + inf, zero + 1.0
    left, passes, age, idle, hardness = zero, zero, zero, zero, goal.hardness
    stuck, lows, highs = zero > 0.0, doubles(mesh.lows, 0), doubles(mesh.highs, 0)
    for count in range(sweep.max_passes):
        if sweep.bent:
            step_off_bounds(model, mesh, work)
        backward(model, mesh, work, search.gradient, search.curvature)
        gain = local_gap = assess(model, mesh, search)
        if count > 0 and sweep.relaxation == 0.0:
            gain, scale = aim(mesh, search, sweep.memory, count, age, scale)
        if count > 0:
            # Learnt curvature may reveal a larger gap, but is noise once the local one is minute.
            hardness = where(active, smaller(larger(gain / local_gap, 1.0), 100.0), hardness)
        hidden = hidden_gap(mesh, search) if sweep.bent else zero
        gap = where(active, hardness * local_gap + hidden, gap)
        left = where(active, clipped(gain, 0.0, 100.0 * local_gap), left)
        passes += where(active, 1.0, 0.0)
        idle = where(gap < 0.9 * best_gap, 0.0, idle + 1.0)
        best_gap = smaller(gap, best_gap)
        size, merit = larger(abs(work.outcome[COST]), goal.floor), work.outcome[MERIT]
        met = gap <= larger(goal.enough, sweep.target * size)
        going = ~met & (gap < inf) & (idle < PATIENCE) & (work.outcome[COST] >= goal.runaway)
        going &= ~stuck & (count < sweep.max_passes - 1)
        if anywhere(active & ~going):
            for i in range(n):
                onward = search.variables[i] + where(met, search.direction[i], 0.0)
                if sweep.curved:  # A control may jump, and must not be carried past its bound then.
                    onward = clipped(onward, lows[i], highs[i])
                search.onward[i] = where(active, onward, search.onward[i])
        active &= going
        if not anywhere(active):
            break

        noise = ROUNDING * (size + abs(merit))
        if sweep.relaxation > 0.0:
            textbook_step(model, mesh, work, search, where(active, sweep.relaxation, 0.0))
            idle = zero
        else:
            length = line_search(model, mesh, work, search, active, noise)
            moved = length > 0.0
            stuck = ~moved & (age <= 0.0) | (length < sweep.least_step) & (age > 0.0)
            age = where(moved, age + 1.0, 0.0)
            idle = where(work.outcome[MERIT] < merit - 10.0 * noise, 0.0, idle)
        step = search.history + count % sweep.memory * 2 * n
        for i in range(n):
            step[i], step[n + i] = search.trial[i] - search.variables[i], search.gradient[i]
            search.variables[i] = search.trial[i]
    return gap, left, passes, hardness


@kernel
def textbook_step(model: Any, mesh: Any, work: Passes, search: Search, weight: Any) -> None:
    """Blend the control with the Hamiltonian's minimiser by a fixed weight, unguarded."""
    lows, highs = doubles(mesh.lows, 0), doubles(mesh.highs, 0)
    for i in range(mesh.variables):
        value = search.variables[i]
        best = value - search.gradient[i] / larger(search.curvature[i], 1e-300)
        search.direction[i] = clipped(best, lows[i], highs[i]) - value
    place_trial(mesh, search, weight)
    forward(model, mesh, work, search.trial)
