"""Levenberg and Marquardt's method within bounds, from one start in each lane.

The caller evaluates the trial points, so the cost may be anything with a gradient and a
positive semidefinite model of its curvature. Neither the damping nor the limits on a step depend
on an unknown's units. hcvopt_kernels.fits.layout describes the record.
"""

from math import inf
from typing import Any

from hcvopt_kernels.elimination import factorise, substitute
from hcvopt_kernels.fits.layout import DAMPING, FALL, GOING, IDLE, NOTES, PACE, PROMISED
from hcvopt_kernels.lanes import (
    anywhere,
    inlined,
    kernel,
    larger,
    rough_power,
    smaller,
    where,
    width_of,
    zeros_like,
)
from hcvopt_kernels.memory import doubles, load_lanes, store_lanes

# One step may shrink a value by this share of itself, or grow it by this multiple. Longer steps
# land on plateaus, where a rate is too fast or too slow for the data to see.
SHRINKING, GROWING = 0.7, 3.0
# Besides, it may move by so many standard errors, up to this share of its range: so 0 is no trap.
ERRORS, SHARE = 3.0, 0.05
# Enough damping that a singular matrix can be factorised.
LEAST_DAMPING = 1e-12
# A descent that gains nothing in so many iterations is at a minimum, though perhaps a kink.
STALL = 12.0
# In a race, descents this near the leader's cost have joined it.
JOINED = 0.1
# After so many iterations, one is dropped if it would need so many more at its recent pace. The
# second pair holds in a first race that most have finished, as the landscape is then simple.
PATIENT, HASTY = (12, 100.0), (6, 2.0)
# The weight of the latest fall in that pace.
RECENT = 0.4


@kernel
def solve(k: int, point: Any, damping: Any, free: Any, step: Any, matrix: Any) -> Any:
    """Set the damped step of the `free` unknowns, given that of the others.

    Returns the fall of the cost that the model predicts.
    """
    gradient, curvature, change = point + (k + 1), point + (2 * k + 1), matrix + k * k
    for i in range(k):
        step[i] *= 1.0 - free[i]
    for i in range(k):
        pull = -gradient[i]
        for j in range(k):
            matrix[i * k + j] = free[i] * free[j] * curvature[i * k + j]
            pull -= curvature[i * k + j] * step[j]
        own = (1.0 + damping) * matrix[i * k + i]
        matrix[i * k + i], change[i] = where(own > 1e-250, own, 1.0), free[i] * pull
    factorise(matrix, k)
    substitute(matrix, k, change)
    for i in range(k):
        step[i] += change[i]
    return predicted_fall(k, point, step)


@kernel
def predicted_fall(k: int, point: Any, step: Any) -> Any:
    fall = zeros_like(point)
    for i in range(k):
        bend = zeros_like(point)
        for j in range(k):
            bend += point[2 * k + 1 + i * k + j] * step[j]
        fall -= step[i] * (point[k + 1 + i] + 0.5 * bend)
    return fall


@inlined
def limited(descent: Any, point: Any, bounds: Any, i: int, step: Any) -> Any:
    """Where one unknown's step ends, within its bounds and its reach."""
    k, value = descent.size, point[i]
    error = rough_power(larger(point[2 * k + 1 + i * (k + 1)], 1e-250), -0.25)
    extra = smaller(ERRORS * error * error, SHARE * doubles(descent.widths, 0)[i])
    down = where(value > 0.0, SHRINKING, -GROWING) * value + extra
    up = where(value > 0.0, GROWING, -SHRINKING) * value + extra
    return smaller(larger(value + smaller(larger(step, -down), up), bounds[i]), bounds[k + i])


@inlined
def propose(descent: Any, point: Any, bounds: Any, notes: Any, trial: Any, spare: Any) -> None:
    k = descent.size
    free, step, matrix = spare, spare + k, spare + 2 * k
    for i in range(k):
        # An unknown is held if the gradient presses it against its bound.
        held = (point[i] <= bounds[i]) & (point[k + 1 + i] >= 0.0)
        held |= (point[i] >= bounds[k + i]) & (point[k + 1 + i] <= 0.0)
        free[i], step[i] = where(held, 0.0, 1.0), 0.0
    notes[FALL] = solve(k, point, zeros_like(point) + LEAST_DAMPING, free, step, matrix)
    solve(k, point, notes[DAMPING], free, step, matrix)
    # Those that go too far stop at their limit, and the others make up for it.
    any_stopped = False
    for i in range(k):
        trial[i] = limited(descent, point, bounds, i, step[i])
        stopped = abs(trial[i] - (point[i] + step[i])) > 0.0
        free[i], step[i] = where(stopped, 0.0, free[i]), trial[i] - point[i]
        any_stopped |= anywhere(stopped)
    if any_stopped:
        solve(k, point, notes[DAMPING], free, step, matrix)
    for i in range(k):
        trial[i] = where(free[i] > 0.0, limited(descent, point, bounds, i, step[i]), trial[i])
        step[i] = trial[i] - point[i]
    notes[PROMISED] = predicted_fall(k, point, step)


@inlined
def judge(descent: Any, point: Any, trial: Any, notes: Any, span: int) -> None:
    """Move to the trial if it is better, and damp the next step by how well this was foreseen."""
    k, poison = descent.size, zeros_like(point)
    for i in range(span):
        poison += 0.0 * trial[i]
    # Where the fall is lost in the cost's noise, only the gradient still knows the way.
    fall = point[k] - trial[k]
    gain = (fall + descent.noise) / (abs(notes[PROMISED]) + descent.noise)
    accepted = (notes[GOING] > 0.0) & (poison <= 0.0) & (gain > 0.0)
    eased = notes[DAMPING] * where(gain > 0.75, 0.1, where(gain > 0.25, 0.4, 2.0))
    damping = where(accepted, eased, larger(10.0 * notes[DAMPING], 1e-4))
    notes[DAMPING] = smaller(larger(damping, LEAST_DAMPING), 1e20)
    gained = accepted & (fall > descent.noise + 0.1 * descent.fall)
    notes[IDLE] = where(gained, 0.0, notes[IDLE] + notes[GOING])
    latest = where(accepted & (fall < inf), fall, 0.0)
    notes[PACE] += RECENT * (latest - notes[PACE])
    for i in range(span):
        point[i] = where(accepted, trial[i], point[i])


@inlined
def referee(descent: Any, count: int, span: int) -> None:
    """Stop the descents that have converged, and in a race those that cannot change its result."""
    k, points, leader = descent.size, doubles(descent.points, 0), 0
    for row in range(count):
        leader = row if points[row * span + k] < points[leader * span + k] else leader
    best = points[leader * span + k]
    settled = doubles(descent.notes, leader * NOTES)[FALL] < JOINED
    joined = 0
    for row in range(count):
        joined += points[row * span + k] < best + JOINED
    simple = settled and 2 * joined > count and descent.record == inf
    patience, hope = HASTY if simple else PATIENT
    descent.iteration += 1
    descent.going = 0
    for row in range(count):
        notes, cost = doubles(descent.notes, row * NOTES), points[row * span + k]
        if notes[IDLE] >= STALL:
            notes[FALL] = 0.0
        going = notes[GOING] > 0.0 and notes[FALL] > descent.fall
        if descent.racing and row != leader and settled and cost < best + JOINED:
            going = False
        if descent.racing and descent.iteration >= patience:
            going &= cost - hope * notes[PACE] < min(best, descent.record) + JOINED
        notes[GOING] = 1.0 * going
        descent.going += going
    # While any goes on, an idle lane follows the leader, so that it slows no other.
    for row in range(count if descent.going > 0 and best < inf else 0):
        for i in range(0 if doubles(descent.notes, row * NOTES)[GOING] > 0.0 else k):
            doubles(descent.trials, row * span)[i] = points[leader * span + i]


def advance(descent: Any, space: Any, count: int) -> None:
    """Judge each trial, and write the next."""
    k = descent.size
    span = 2 * k + 1 + k * k
    everywhere, notes, bounds = space, space + 1, space + (1 + NOTES)
    point = bounds + 2 * k
    trial, spare = point + span, point + 2 * span
    everywhere[0] = 1.0
    for first in range(0, count, width_of(space)):
        load_lanes(descent.notes, first, count, NOTES, notes)
        load_lanes(descent.bounds, first, count, 2 * k, bounds)
        load_lanes(descent.points, first, count, span, point)
        load_lanes(descent.trials, first, count, span, trial)
        judge(descent, point, trial, notes, span)
        propose(descent, point, bounds, notes, trial, spare)
        store_lanes(notes, NOTES, everywhere, descent.notes, first, count, NOTES)
        store_lanes(point, span, everywhere, descent.points, first, count, span)
        store_lanes(trial, k, everywhere, descent.trials, first, count, span)
    referee(descent, count, span)
