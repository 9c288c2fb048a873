"""Simulation by Tsitouras's 5(4) pair, with steps of its own in each lane."""

from math import inf, nan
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
from hcvopt_kernels.layout import Status
from hcvopt_kernels.memory import call, copy, doubles, load_columns, store_columns, store_lanes
from hcvopt_kernels.signs import least_peak, noted
from hcvopt_kernels.simulation.tsitouras import (
    DEFECT,
    STAGE_2,
    STAGE_3,
    STAGE_4,
    STAGE_5,
    STAGE_6,
    STAGE_7,
)

UNRESOLVED, NOT_FINITE, STIFF = map(float, (Status.UNRESOLVED, Status.NOT_FINITE, Status.STIFF))
# Stiffness is worth a look after so many steps.
STIFF_AFTER = 300.0
# The shortest step, as a fraction of the horizon, and how often it may be taken regardless.
SHORTEST, MAX_FORCED = 1e-14, 500.0


@inlined
def take_stage(
    rates: int, shared: Any, y: Any, size: int, t: Any, h: Any, weights: Any, point: Any, count: int
) -> None:
    """Set the first `count` entries of a stage's point, and then its rate."""
    for i in range(count):
        point[i] = y[i] + h * blend(weights, y + size + i, size)
    lead = 0.0
    for weight in weights:  # Numba's `sum` is slow to compile.
        lead += weight
    shared[2][0] = t + lead * h
    call(rates, (*shared, point, y + (len(weights) + 1) * size))


@kernel
def take_step(model: Any, shared: Any, y: Any, t: Any, h: Any, new: Any, rate: Any) -> None:
    """Set the `new` state and its `rate`, which may be the old ones' places.

    `y` is (10, size): the state, its rate, the other six stages' rates, the last stage's point but
    one, and a place for the new state. `shared` holds the constants, the segment and the time.
    """
    n, size, rates = model.states, model.states + model.sums, model.rates
    point = y + 8 * size
    take_stage(rates, shared, y, size, t, h, STAGE_2, point, n)
    take_stage(rates, shared, y, size, t, h, STAGE_3, point, n)
    take_stage(rates, shared, y, size, t, h, STAGE_4, point, n)
    take_stage(rates, shared, y, size, t, h, STAGE_5, point, n)
    take_stage(rates, shared, y, size, t, h, STAGE_6, point, n)
    for i in range(size):
        new[i] = y[i] + h * blend(STAGE_7, y + size + i, size)
    shared[2][0] = t + h
    call(rates, (*shared, new, rate))


@kernel
def attempt(model: Any, shared: Any, y: Any, t: Any, h: Any, floor: Any) -> Any:
    """Try one step, and return its largest relative error."""
    size = model.states + model.sums
    k, new = y + size, y + 9 * size
    take_step(model, shared, y, t, h, new, y + 7 * size)
    worst, poison = zeros_like(y), zeros_like(y)
    for i in range(size):
        defect = blend(DEFECT, k + i, size)
        worst = larger(worst, abs(defect) / (larger(abs(y[i]), abs(new[i])) + floor))
        poison += defect + new[i]
    return where(abs(poison) < inf, h * worst, inf)


@kernel
def at_stability_limit(model: Any, y: Any, h: Any) -> Any:
    """Whether stability, not accuracy, set the step just tried (Hairer and Wanner's test)."""
    size = model.states + model.sums
    rise, run = zeros_like(y), zeros_like(y)
    for i in range(model.states):
        rise += abs(y[7 * size + i] - y[6 * size + i])
        run += abs(y[9 * size + i] - y[8 * size + i])
    return h * rise > 1.5 * run


@kernel
def note_segment_end(model: Any, shared: Any, y: Any, t: Any, horizon: Any, objective: Any) -> None:
    """Set the objective of lanes that end in this segment, and a report in `y`'s last row."""
    size, segment = model.states + model.sums, shared[1]
    report = y + 9 * size
    if anywhere((t >= horizon) & (horizon > segment[0])):
        shared[2][0] = t
        call(model.finish, (*shared, y, report))
        objective[0] = where(horizon > segment[0], report[0], objective[0])
    for i in range(size):
        report[i] = where(t >= segment[1], y[i], nan)


def run(
    model: Any,
    simulation: Any,
    space: Any,
    scenarios: int,
    count: int,
    reports: int,
    endings: int,
) -> None:
    """Integrate each scenario up to its own horizon, the last of its values.

    scenarios (values, count); reports (copies, count, reports, states + sums), null or the state at
    the end of each reporting segment; endings (copies, states + 5, count): the state reached, the
    mark of a negative state, the objective, the status, the time reached and the number of steps.
    """
    n, size, zero = model.states, model.states + model.sums, zeros_like(space)
    everywhere, constants = space, space + 1
    y = constants + model.constants
    rate, new, time = y + size, y + 9 * size, y + 10 * size
    copies, apart = 1 + simulation.twin, 10 * size + 2
    twin = y + (copies - 1) * apart  # Each copy is followed by the time, and by its objective.
    lows, peaks = twin + apart, twin + (apart + n)
    everywhere[0] = 1.0
    for first in range(0, count, width_of(space)):
        load_columns(scenarios, first, count, model.values, constants)
        call(model.prepare, (constants,))
        horizon, floor = constants[model.values - 1], zero
        for i in range(n):
            y[i] = twin[i] = lows[i] = peaks[i] = constants[i]
            floor = larger(abs(y[i]), floor)
        y[n] = twin[n] = 0.0
        floor = 1e-14 * where(floor > 0.0, floor, 1.0)
        t, status, steps, forced, strain = zero, zero, zero, zero, zero
        proposal, shortest, report, tries = 0.01 * horizon, SHORTEST * horizon, 0, 0
        for piece in range(simulation.segment_count):
            segment = doubles(simulation.segments, piece * simulation.size)
            end = smaller(horizon, segment[1])
            active = (t < end) & (status <= 0.0)
            shared, time[0] = (constants, segment, time), t
            for which in range(copies):
                call(model.rates, (*shared, y + which * apart, rate + which * apart))
            while anywhere(active):
                last = 1.05 * proposal >= end - t
                h = where(last, end - t, proposal)
                error = attempt(model, shared, y, t, h, floor) * (1 / simulation.tol)
                # A jump in the rates cannot be resolved, so the shortest step crosses it.
                desperate = active & (h <= shortest) & (error > 1.0)
                accepted = active & ((error <= 1.0) | desperate & (error < inf))
                steps += where(active, 1.0, 0.0)
                weary = active & (steps > STIFF_AFTER)
                if anywhere(weary | desperate):
                    far = horizon - t > simulation.stiff_ahead * h
                    limited = at_stability_limit(model, y, h) & far
                    strain = where(
                        weary & accepted, where(limited, strain + 1.0, 0.9 * strain), strain
                    )
                    forced += where(desperate, 1.0, 0.0)
                    status = where(active & (strain > 30.0), STIFF, status)
                    spent = (steps > simulation.max_steps) | (forced > MAX_FORCED)
                    status = where(active & spent, UNRESOLVED, status)
                    status = where(desperate & ~accepted, NOT_FINITE, status)
                for i in range(size):
                    y[i] = where(accepted, new[i], y[i])
                    rate[i] = where(accepted, y[7 * size + i], rate[i])
                half = where(accepted, 0.5 * h, 0.0)
                for part in range(2 * (copies - 1)):
                    take_step(model, shared, twin, t + part * half, half, twin, twin + size)
                for i in range(n):
                    lows[i], peaks[i] = smaller(twin[i], lows[i]), larger(twin[i], peaks[i])
                t = where(accepted, where(last, end, t + h), t)
                if tries < simulation.trail_size:
                    copy(y, new, size)
                    time[0] = t
                    at, stride = simulation.trail + 8 * tries * (size + 1), simulation.trail_size
                    store_lanes(new, size + 1, everywhere, at, first, count, stride * (size + 1))
                    tries += 1
                growth = 0.85 * rough_power(smaller(larger(error, 1e-6), 1e4), -0.2)
                wanted = larger(h * growth, 0.9 * shortest)
                # A step cut short by the segment's end says little about the next.
                wanted = where(accepted & last, larger(wanted, proposal), wanted)
                proposal = where(active, wanted, proposal)
                active &= (t < end) & (status <= 0.0)
            # A rate that is not finite spoils a twin that waits for other lanes, so it spoils any.
            for i in range(size * (copies - 1)):
                twin[i] += 0.0 * twin[size + i]
            for which in range(copies):
                own = y + which * apart
                note_segment_end(model, shared, own, t, horizon, own + (apart - 1))
                if segment[2] != 0.0 and reports != 0:
                    stride = simulation.reports * size
                    at = reports + 8 * (which * count * stride + report * size)
                    store_lanes(own + 9 * size, size, everywhere, at, first, count, stride)
            report += segment[2] != 0.0
        mark, least = zero, least_peak(constants, n)
        for i in range(n):
            mark = noted(mark, i, constants[i], lows[i], larger(peaks[i], least))
        for which in range(copies):
            ending = y + (which * apart + n)
            ending[0], ending[1] = mark, where(status > 0.0, nan, ending[apart - 1 - n])
            ending[2] = where((status > 0.0) | (abs(ending[1]) < inf), status, NOT_FINITE)
            ending[3], ending[4] = t, steps * (1 + which)
            store_columns(
                y + which * apart, n + 5, endings + 8 * which * (n + 5) * count, first, count
            )
