"""A primal-dual interior-point method with a filter line search, after Wächter and Biegler (2006).

The objective is scaled to about 1, and each row's weights in the barrier add up to 1. So the
barrier parameter is a relative error of the objective, on any mesh. In place of a restoration
phase, short steps raise the shift, and a step with a large shift only mends the equations.
"""

from math import isfinite, sqrt
from typing import Any

from hcvopt_kernels.lanes import kernel
from hcvopt_kernels.memory import call, copy, doubles, load_lanes, unload_lanes
from hcvopt_kernels.newton.layout import (
    LAST_FALL,
    POINTS,
    WIDTH,
    Direction,
    Ending,
    Outcome,
    Settings,
)
from hcvopt_kernels.newton.step import attempt, newton_step, tell

NONE, CONVERGED, STALLED, NOT_FINITE, UNBOUNDED = map(int, Ending)

# The barrier falls once the error is within so many times it, after a step of this length.
_CENTRED, _LONG = 10.0, 0.3
# The rows must then hold to so many times it, and at the end the sum of all residuals.
_ROWS_HOLD, _ALL_HOLD = 1e2, 1e3
# It falls to this share or to this power, whichever is less.
_FALL, _POWER = 0.1, 1.5
# A step takes at most this share of any slack. One that needs no cut may take more.
_TO_BOUNDARY = 0.98
# Damping bounds the Hessian's entries, so that the recursion keeps its digits, and it lets
# equalities repeat each other. It fades from the answer as the multipliers settle.
_DAMPING = 1e-9
# Multipliers stay within this factor of the central path.
_SPREAD = 1e10
# The first shift to try, its growth when it is too small, and its decay from step to step.
_FIRST_SHIFT, _GROWTH, _DECAY, _HOPELESS_SHIFT = 1e-2, 8.0, 0.25, 1e30
# A step cut to under this share of its length raises the least shift by this factor.
_SHORT, _CAUTION = 0.1, 10.0
# At first no variable moves by more than this share of the largest, as an epidemic is far from
# linear. The share grows by this factor after each such step that leaves the residual no larger.
_FIRST_REACH, _FURTHER = 0.7, 10.0
# Beyond this size, the iterates diverge.
_RUNAWAY = 1e15
# A shift this large comes of wild multipliers, as from a row with no slope. They are forgotten,
# at most so many times.
_WILD_SHIFT, _MOST_RESETS = 1e3, 4
# A shorter step may take a compartment below zero, as a coarse cell's own solution can.
_NEARLY_THERE = 1e-3
# The residual may grow by this factor, and under this share of its first size it is small.
_MOST_RESIDUAL, _SMALL_RESIDUAL = 30.0, 1e-4
# The filter's margins, and the powers that weigh descent against the residual.
_LESS_RESIDUAL, _LESS_COST, _SLOPE_POWER, _RESIDUAL_POWER = 1e-4, 1e-8, 2.3, 1.1
# What rounding leaves of a residual, and of a cost relative to its size.
_RESIDUAL_NOISE, _COST_NOISE = 1e-12, 1e-14
_MOST_HALVINGS, _MOST_REFUSALS = 12, 8


@kernel
def merit_of(outcome: Any, barrier: float) -> float:
    return outcome.cost - barrier * outcome.logarithms


@kernel
def noise(program: Any, search: Any) -> float:
    return _RESIDUAL_NOISE * WIDTH * program.blocks * max(1.0, search.largest)


@kernel
def accept(program: Any, search: Any, trial: Outcome) -> None:
    """Make the trial the iterate."""
    program.iterate, program.trial = program.trial, program.iterate
    search.residual, search.cost, search.logarithms = trial.residual, trial.cost, trial.logarithms
    search.gap, search.violation, search.largest = trial.gap, trial.violation, trial.largest


@kernel
def settle(program: Any, search: Any, space: Any) -> None:
    """A step of no length finds the defects, and centres the rows."""
    for i in range(program.blocks * POINTS * program.point_size):
        space[program.step + i] = 0.0
    tell(program, space, Settings(search.barrier, 0.0, 1.0, 0.0, 0.0, 1.0))
    accept(program, search, attempt(program, space))
    search.last_shift, search.filtered = 0.0, 0


@kernel
def forget_multipliers(program: Any, search: Any, space: Any) -> None:
    """Those of the defects and of the rows, which lie between the defects and the slacks."""
    first = program.variables + program.states
    for at in range(program.blocks * POINTS):
        point = space + (program.iterate + at * program.point_size)
        for i in range(first, first + program.states + program.rows):
            point[i] = 0.0
    settle(program, search, space)
    search.resets += 1


@kernel
def remember(program: Any, space: Any) -> None:
    size = program.blocks * POINTS * program.point_size
    copy(space + program.iterate, space + program.earlier, size)


@kernel
def lower_barrier(program: Any, search: Any, space: Any) -> None:
    lower = min(_FALL * search.barrier, search.barrier**_POWER)
    search.barrier = lower if LAST_FALL * lower > search.last_barrier else search.last_barrier
    search.filtered = 0
    remember(program, space)


@kernel
def convex_step(program: Any, search: Any, space: Any) -> tuple[Direction, float]:
    """The step, with about the least shift that makes each stage convex."""
    shift = search.least_shift
    while True:
        tell(program, space, Settings(search.barrier, shift, _DAMPING, 0.0, 0.0, 1.0))
        step = newton_step(program, space)
        if isfinite(step.slope + step.infeasibility) or shift >= _HOPELESS_SHIFT:
            search.last_shift = shift or search.last_shift
            return step, shift
        shift = max(_GROWTH * shift, _DECAY * search.last_shift) or _FIRST_SHIFT


@kernel
def longest_step(search: Any, step: Direction) -> float:
    share = max(_TO_BOUNDARY, 1 - search.barrier) if step.reach < 1 else _TO_BOUNDARY
    reach = search.reach * max(1.0, search.largest)
    return min(share / max(step.reach, share), reach / max(step.largest, reach))


@kernel
def passes_filter(search: Any, entries: Any, trial: Outcome) -> bool:
    merit = merit_of(trial, search.barrier)
    passes = trial.residual < _MOST_RESIDUAL * search.first_residual and isfinite(merit)
    for i in range(search.filtered):
        passes &= trial.residual < entries[2 * i] or merit < entries[2 * i + 1]
    return passes


@kernel
def line_search(program: Any, search: Any, space: Any, step: Direction, length: float) -> float:
    """Accept the longest step that lowers the residual or the barrier objective, if any."""
    barrier, residual, margin = search.barrier, search.residual, noise(program, search)
    merit, entries = merit_of(search, barrier), doubles(space + program.filter, 0)
    merit += _COST_NOISE * (abs(merit) + 1)
    positive = 1.0 * (step.largest > _NEARLY_THERE and not search.refusals)
    descent = min(max(-step.slope, 0.0), _RUNAWAY)
    for _ in range(_MOST_HALVINGS):
        tell(program, space, Settings(barrier, 0.0, _DAMPING, length, positive, _SPREAD))
        trial = attempt(program, space)
        gain = merit - merit_of(trial, barrier)
        descends = length * descent**_SLOPE_POWER > residual**_RESIDUAL_POWER
        if descends and residual < _SMALL_RESIDUAL * search.first_residual:
            better = gain >= _LESS_COST * length * descent
        else:
            better = trial.residual <= (1 - _LESS_RESIDUAL * length) * residual + margin
            better |= gain >= _LESS_COST * residual
        if better and passes_filter(search, entries, trial):
            if not (descends and gain > 0):
                entries[2 * search.filtered] = residual + margin
                entries[2 * search.filtered + 1] = merit
                search.filtered += 1
            accept(program, search, trial)
            return length
        length /= 2
    return 0.0


@kernel
def iterate(program: Any, search: Any, space: Any) -> int:
    """Take one step, and give the Ending if it is the last."""
    step, shift = convex_step(program, search, space)
    if shift > _WILD_SHIFT and search.resets < _MOST_RESETS and not search.least_shift:
        forget_multipliers(program, search, space)
        step, shift = convex_step(program, search, space)
    if shift >= _HOPELESS_SHIFT:
        return NOT_FINITE
    longest, residual, largest = longest_step(search, step), search.residual, search.largest
    length = line_search(program, search, space, step, longest)
    far = length * step.largest > _LONG * search.reach * max(1.0, largest)
    if far and search.residual <= residual + noise(program, search):
        search.reach *= _FURTHER
    if length < _SHORT * longest:
        search.least_shift = max(_CAUTION * shift, _FIRST_SHIFT)
    elif length == longest:
        search.least_shift = (search.least_shift >= _FIRST_SHIFT) * search.least_shift / _CAUTION
    search.refusals = 0 if length else search.refusals + 1
    if search.refusals:
        search.filtered = 0
        return STALLED if search.refusals > _MOST_REFUSALS else NONE
    if max(search.largest, -search.cost) > _RUNAWAY:
        return UNBOUNDED
    # What the step may gain. A shift hides some of that, at most its pull over a unit move.
    error = abs(step.slope) + step.infeasibility + step.wrong_signs
    error += shift * sqrt(step.squared_length)
    barrier = search.barrier
    centred = error <= _CENTRED * barrier and search.violation <= _ROWS_HOLD * barrier
    if not centred or length < _LONG:
        return NONE
    if barrier > search.last_barrier:
        lower_barrier(program, search, space)
        return NONE
    held = search.residual + search.gap < _ALL_HOLD * barrier + noise(program, search)
    return CONVERGED if length == 1 and held else NONE


@kernel
def start(program: Any, search: Any, space: Any) -> None:
    values = doubles(program.given_values, 0)
    for i in range(program.value_size):
        space[program.constants + i] = values[i]
    call(program.prepare, (space + program.constants,))
    cells = WIDTH * program.blocks
    for table, region, size in (
        (program.given_data, program.data, POINTS * program.data_size),
        (program.given_keep, program.keep, program.variables),
        (program.given_points, program.iterate, POINTS * program.point_size),
    ):
        for block in range(program.blocks):
            load_lanes(table, WIDTH * block, cells, size, space + (region + block * size))
    for i in range((cells + 2) * program.stage_size):
        space[program.stages + i] = 0.0
    settle(program, search, space)
    remember(program, space)
    search.reach, search.first_residual = _FIRST_REACH, max(1.0, search.residual)


def run(program: Any, search: Any, space: Any, most: int) -> None:
    """Go on to so many iterations in all, from the given points or else from the last call's.

    After convergence, the barrier falls again. Gives the iterate, and the one before the last fall.
    """
    if program.given_points:
        start(program, search, space)
    elif program.iterate != search.iterate:
        program.iterate, program.trial = program.trial, program.iterate
    if search.ending == CONVERGED:
        lower_barrier(program, search, space)
    search.ending = NONE
    while search.ending == NONE and search.iterations < most:
        search.ending = iterate(program, search, space)
        search.iterations += 1
    search.iterate = program.iterate
    size = POINTS * program.point_size
    for table, region in (
        (program.found_points, program.iterate),
        (program.found_earlier, program.earlier),
    ):
        unload_lanes(space + region, program.blocks, size, table)
