"""What a model predicts at the times of some data, with its forward sensitivities.

The state is followed by its tangent in each direction, and all take the same steps. Only the
state sets those steps, so the tangents are the exact derivatives of the computed solution.
"""

from math import inf
from typing import Any

from hcvopt_kernels.lanes import (
    anywhere,
    blend,
    inlined,
    kernel,
    larger,
    rough_power,
    smaller,
    where,
    width_of,
    zeros_like,
)
from hcvopt_kernels.memory import call, doubles, load_lanes, store_lanes
from hcvopt_kernels.simulation import extrapolation
from hcvopt_kernels.simulation.tsit5 import NOT_FINITE, STIFF_AFTER, UNRESOLVED, take_stage
from hcvopt_kernels.simulation.tsitouras import (
    DEFECT,
    STAGE_2,
    STAGE_3,
    STAGE_4,
    STAGE_5,
    STAGE_6,
    STAGE_7,
)

# The shortest step, as a fraction of the time reached, and of the horizon at the very start.
SHORTEST, SHORTEST_FIRST = 1e-15, 1e-30
# No initial state counts as a scale if it is less than this share of the largest.
DUST = 1e-9


@kernel
def explicit_step(model: Any, shared: Any, y: Any, t: Any, h: Any) -> None:
    """Tsitouras's pair. `y` is as in hcvopt_kernels.simulation.tsit5, with the error in row 8."""
    size, rates = model.size, model.rates
    point, new = y + 8 * size, y + 9 * size
    take_stage(rates, shared, y, size, t, h, STAGE_2, point, size)
    take_stage(rates, shared, y, size, t, h, STAGE_3, point, size)
    take_stage(rates, shared, y, size, t, h, STAGE_4, point, size)
    take_stage(rates, shared, y, size, t, h, STAGE_5, point, size)
    take_stage(rates, shared, y, size, t, h, STAGE_6, point, size)
    take_stage(rates, shared, y, size, t, h, STAGE_7, new, size)
    for i in range(model.states):
        point[i] = h * blend(DEFECT, y + size + i, size)


@inlined
def relative_error(model: Any, y: Any, floor: Any) -> Any:
    errors, new = y + 8 * model.size, y + 9 * model.size
    worst, poison = zeros_like(y), zeros_like(y)
    for i in range(model.states):
        worst = larger(worst, abs(errors[i]) / (larger(abs(y[i]), abs(new[i])) + floor))
        poison += errors[i] + new[i]
    return where(abs(poison) < inf, worst, inf)


@inlined
def least_scale(y: Any, count: int) -> Any:
    """The smallest state that is not empty: an outbreak grows from one case among millions."""
    largest = zeros_like(y)
    for i in range(count):
        largest = larger(abs(y[i]), largest)
    least = where(largest > 0.0, largest, 1.0)
    for i in range(count):
        least = where(abs(y[i]) > DUST * largest, smaller(abs(y[i]), least), least)
    return least


@inlined
def cross(
    step: Any, model: Any, run: Any, shared: Any, y: Any, end: float, floor: Any, course: Any
) -> Any:
    """Integrate to the end of a segment. `course` is the time, next step, steps and status."""
    t, proposal, steps, status = course
    size = model.size
    active = (t < end) & (status <= 0.0)
    while anywhere(active):
        last = 1.05 * proposal >= end - t
        h = where(last, end - t, proposal)
        step(model, shared, y, t, h)
        error = relative_error(model, y, floor) * (1 / run.tol)
        # A jump in the rates cannot be resolved, so the shortest step crosses it.
        shortest = SHORTEST * t + SHORTEST_FIRST * run.horizon
        desperate = active & (h <= shortest)
        accepted = active & ((error <= 1.0) | desperate & (error < inf))
        for i in range(size):
            y[i] = where(accepted, y[9 * size + i], y[i])
            y[size + i] = where(accepted, y[7 * size + i], y[size + i])
        t = where(accepted, where(last, end, t + h), t)
        growth = 0.85 * rough_power(smaller(larger(error, 1e-6), 1e4), -0.2)
        wanted = larger(h * growth, 0.9 * shortest)
        # A step cut short by the segment's end says little about the next.
        wanted = where(accepted & last, larger(wanted, proposal), wanted)
        proposal = where(active, wanted, proposal)
        steps += where(active & ~(accepted & last), 1.0, 0.0)
        # The pace so far tells whether the steps will last, and one brief jump does not mislead.
        spent = (steps > STIFF_AFTER) & (steps * run.horizon > run.max_steps * t)
        spent = spent & (run.hasty != 0) | (steps > run.max_steps)
        status = where(active & spent, UNRESOLVED, status)
        status = where(desperate & ~accepted, NOT_FINITE, status)
        active &= (t < end) & (status <= 0.0)
    return t, proposal, steps, status


@inlined
def observe(
    step: Any, model: Any, run: Any, space: Any, rows: int, count: int, reports: int, endings: int
) -> None:
    """rows (count, values); reports (count, reports, readings); endings (count,) gets a Status.

    The reports of a row that fails mean nothing.
    """
    size, zero, readings = model.size, zeros_like(space), model.readings
    everywhere, time, found, constants = space, space + 1, space + 2, space + (2 + readings)
    y = constants + model.constants
    everywhere[0] = 1.0
    for first in range(0, count, width_of(space)):
        load_lanes(rows, first, count, model.values, constants)
        call(model.prepare, (constants,))
        for i in range(size):
            y[i] = constants[i]
        floor = run.tol * least_scale(y, model.states)
        course, report = (zero, zero + 0.01 * run.horizon, zero, zero), 0
        for piece in range(run.segment_count):
            segment = doubles(run.segments, piece * run.segment_size)
            shared = constants, segment, time
            time[0] = segment[0]
            if segment[1] > segment[0]:
                if segment[0] <= 0.0 or not model.autonomous:
                    call(model.rates, (*shared, y, y + size))
                course = cross(step, model, run, shared, y, segment[1], floor, course)
            if segment[2] != 0.0:
                time[0] = segment[1]
                call(model.read, (*shared, y, found))
                at, stride = reports + 8 * report * readings, run.reports * readings
                store_lanes(found, readings, everywhere, at, first, count, stride)
                report += 1
                for block in range(model.states, size + 1, model.states):
                    for i in range(block - model.totals, block):
                        y[i] = 0.0
        found[0] = course[3]
        store_lanes(found, 1, everywhere, endings, first, count, 1)


def explicitly(
    model: Any, run: Any, space: Any, rows: int, count: int, reports: int, endings: int
) -> None:
    observe(explicit_step, model, run, space, rows, count, reports, endings)


def implicitly(
    model: Any, run: Any, space: Any, rows: int, count: int, reports: int, endings: int
) -> None:
    observe(extrapolation.step, model, run, space, rows, count, reports, endings)
