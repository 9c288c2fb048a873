"""Levenberg and Marquardt's method within bounds, from one start in each lane.

The caller evaluates the trial points, so the cost may be anything with a gradient and a
positive semidefinite model of its curvature.
"""

from math import inf
from typing import Any

from hcvopt_kernels.elimination import factorise, substitute
from hcvopt_kernels.lanes import inlined, kernel, larger, smaller, where, width_of, zeros_like
from hcvopt_kernels.memory import copy, load_lanes, store_lanes

# The longest move of one coordinate: a factor of e^2 where it is a logarithm.
LONGEST = 2.0
# Enough damping that a singular matrix can be factorised.
LEAST_DAMPING = 1e-10
# So much of the largest curvature is added to each, to hold back what the data hardly see.
SHARED_CURVATURE = 0.1


@kernel
def solve(k: int, point: Any, bounds: Any, damping: Any, shift: Any, matrix: Any, step: Any) -> Any:
    """Set the damped step of the coordinates that are free, and return the fall that it promises.

    A coordinate is held if the gradient presses it against its bound.
    """
    gradient, curvature, free = point + (k + 1), point + (2 * k + 1), step + k
    for i in range(k):
        held = (point[i] <= bounds[i]) & (gradient[i] >= 0.0)
        held |= (point[i] >= bounds[k + i]) & (gradient[i] <= 0.0)
        free[i] = where(held, 0.0, 1.0)
    for i in range(k):
        for j in range(k):
            matrix[i * k + j] = free[i] * free[j] * curvature[i * k + j]
        own = (1.0 + damping) * matrix[i * k + i] + shift
        matrix[i * k + i] = where(own > 1e-200, own, 1.0)
        step[i] = -free[i] * gradient[i]
    factorise(matrix, k)
    substitute(matrix, k, step)
    fall = zeros_like(point)
    for i in range(k):
        fall -= 0.5 * gradient[i] * step[i]
    return fall


@inlined
def propose(k: int, point: Any, bounds: Any, step: Any, trial: Any) -> Any:
    """Take the step, shortened and clipped, and return the fall that the model predicts."""
    gradient, curvature, longest = point + (k + 1), point + (2 * k + 1), zeros_like(point)
    for i in range(k):
        step[i] = smaller(larger(point[i] + step[i], bounds[i]), bounds[k + i]) - point[i]
        longest = larger(abs(step[i]), longest)
    share, fall = smaller(LONGEST / longest, 1.0), zeros_like(point)
    for i in range(k):
        step[i] *= share
        trial[i] = point[i] + step[i]
        # Rounding must not leave a coordinate a hair short of its bound.
        trial[i] = where(trial[i] - bounds[i] < 1e-14, bounds[i], trial[i])
        trial[i] = where(bounds[k + i] - trial[i] < 1e-14, bounds[k + i], trial[i])
    for i in range(k):
        bend = zeros_like(point)
        for j in range(k):
            bend += curvature[i * k + j] * step[j]
        fall -= step[i] * (gradient[i] + 0.5 * bend)
    return fall


def advance(descent: Any, space: Any, count: int) -> None:
    """Judge each trial, and write the next. hcvopt_kernels.layout describes the record."""
    k = descent.size
    span = 2 * k + 1 + k * k
    everywhere, notes, bounds = space, space + 1, space + 4
    point = bounds + 2 * k
    trial, matrix, step = point + span, point + 2 * span, point + (2 * span + k * k)
    everywhere[0] = 1.0
    for first in range(0, count, width_of(space)):
        load_lanes(descent.notes, first, count, 3, notes)
        load_lanes(descent.bounds, first, count, 2 * k, bounds)
        load_lanes(descent.points, first, count, span, point)
        load_lanes(descent.trials, first, count, span, trial)
        damping, promised, poison = notes[0], notes[1], zeros_like(space)
        for i in range(span):
            poison += trial[i]
        # Where the fall is lost in the cost's noise, only the gradient still knows the way.
        gain = (point[k] - trial[k] + descent.noise) / (abs(promised) + descent.noise)
        accepted = (abs(poison) < inf) & (gain > 0.0)
        change = where(gain > 0.75, 0.1, where(gain > 0.25, 0.5, 3.0))
        damping = where(accepted, damping * change, larger(10.0 * damping, 1e-4))
        notes[0] = damping = larger(damping, LEAST_DAMPING)
        for i in range(span):
            trial[i] = where(accepted, trial[i], point[i])
        copy(trial, point, span)
        notes[2] = solve(k, point, bounds, LEAST_DAMPING, 0.0, matrix, step)
        largest = zeros_like(space)
        for i in range(k):
            largest = larger(step[k + i] * point[2 * k + 1 + i * (k + 1)], largest)
        shift = SHARED_CURVATURE * largest * damping * smaller(damping, 1.0)
        solve(k, point, bounds, damping, shift, matrix, step)
        notes[1] = propose(k, point, bounds, step, trial)
        store_lanes(notes, 3, everywhere, descent.notes, first, count, 3)
        store_lanes(point, span, everywhere, descent.points, first, count, span)
        store_lanes(trial, k, everywhere, descent.trials, first, count, span)
