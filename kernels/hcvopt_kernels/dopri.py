"""Simulation by the Dormand-Prince 5(4) pair, with steps of its own in each lane."""

from math import inf, nan
from typing import Any

from hcvopt_kernels.lanes import (
    anywhere,
    kernel,
    larger,
    rough_power,
    smaller,
    where,
    width_of,
    zeros_like,
)
from hcvopt_kernels.layout import Status
from hcvopt_kernels.memory import call, copy, doubles, load_lanes, store_lanes

UNRESOLVED, NOT_FINITE, STIFF = map(float, (Status.UNRESOLVED, Status.NOT_FINITE, Status.STIFF))
# Stiffness is worth a look after so many steps, and worth leaving with so many more ahead.
STIFF_AFTER, STIFF_AHEAD = 300.0, 3000.0
# The shortest step, as a fraction of the horizon, and how often it may be taken regardless.
SHORTEST, MAX_FORCED = 1e-14, 500.0


@kernel
def attempt(model: Any, constants: Any, segment: Any, y: Any, t: Any, h: Any, floor: Any) -> Any:
    """Try one step, and return its largest relative error.

    `y` is (10, size): the state, its rate, the other six stages' rates, the last two stages'
    points, and then one row for the time. The last point is the new state.
    """
    n, size, rates = model.states, model.states + model.sums, model.rates
    k1, k2, k3, k4 = y + size, y + 2 * size, y + 3 * size, y + 4 * size
    k5, k6, k7 = y + 5 * size, y + 6 * size, y + 7 * size
    point, new, time = y + 8 * size, y + 9 * size, y + 10 * size
    for i in range(n):
        point[i] = y[i] + 0.2 * h * k1[i]
    time[0] = t + 0.2 * h
    call(rates, (constants, segment, time, point, k2))
    for i in range(n):
        point[i] = y[i] + h * (3 / 40 * k1[i] + 9 / 40 * k2[i])
    time[0] = t + 0.3 * h
    call(rates, (constants, segment, time, point, k3))
    for i in range(n):
        point[i] = y[i] + h * (44 / 45 * k1[i] - 56 / 15 * k2[i] + 32 / 9 * k3[i])
    time[0] = t + 0.8 * h
    call(rates, (constants, segment, time, point, k4))
    for i in range(n):
        slope = 19372 / 6561 * k1[i] - 25360 / 2187 * k2[i] + 64448 / 6561 * k3[i]
        point[i] = y[i] + h * (slope - 212 / 729 * k4[i])
    time[0] = t + 8 / 9 * h
    call(rates, (constants, segment, time, point, k5))
    for i in range(n):
        slope = 9017 / 3168 * k1[i] - 355 / 33 * k2[i] + 46732 / 5247 * k3[i]
        point[i] = y[i] + h * (slope + 49 / 176 * k4[i] - 5103 / 18656 * k5[i])
    time[0] = t + h
    call(rates, (constants, segment, time, point, k6))
    for i in range(size):
        slope = 35 / 384 * k1[i] + 500 / 1113 * k3[i] + 125 / 192 * k4[i]
        new[i] = y[i] + h * (slope - 2187 / 6784 * k5[i] + 11 / 84 * k6[i])
    call(rates, (constants, segment, time, new, k7))
    worst, poison = zeros_like(y), zeros_like(y)
    for i in range(size):
        defect = 71 / 57600 * k1[i] - 71 / 16695 * k3[i] + 71 / 1920 * k4[i]
        defect += -17253 / 339200 * k5[i] + 22 / 525 * k6[i] - 1 / 40 * k7[i]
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

    scenarios (count, values); reports (count, reports, states + sums), null or the state at the
    end of each reporting segment; endings (count, states + 4): the state reached, the objective,
    the status, the time reached and the number of steps.
    """
    n, size, zero = model.states, model.states + model.sums, zeros_like(space)
    everywhere, constants = space, space + 1
    y = constants + model.constants
    rate, new, time = y + size, y + 9 * size, y + 10 * size
    everywhere[0] = 1.0
    for first in range(0, count, width_of(space)):
        load_lanes(scenarios, first, count, model.values, constants)
        call(model.prepare, (constants,))
        horizon, floor = constants[model.values - 1], zero
        for i in range(n):
            y[i] = constants[i]
            floor = larger(abs(y[i]), floor)
        y[n] = 0.0
        floor = 1e-14 * where(floor > 0.0, floor, 1.0)
        t, status, steps, forced, strain = zero, zero, zero, zero, zero
        proposal, shortest, report, tries = 0.01 * horizon, SHORTEST * horizon, 0, 0
        for piece in range(simulation.segment_count):
            segment = doubles(simulation.segments, piece * simulation.size)
            end = smaller(horizon, segment[1])
            active = (t < end) & (status <= 0.0)
            time[0] = t
            call(model.rates, (constants, segment, time, y, rate))
            while anywhere(active):
                last = 1.05 * proposal >= end - t
                h = where(last, end - t, proposal)
                error = attempt(model, constants, segment, y, t, h, floor) * (1 / simulation.tol)
                # A jump in the rates cannot be resolved, so the shortest step crosses it.
                desperate = active & (h <= shortest) & (error > 1.0)
                accepted = active & ((error <= 1.0) | desperate & (error < inf))
                steps += where(active, 1.0, 0.0)
                weary = active & (steps > STIFF_AFTER)
                if anywhere(weary | desperate):
                    limited = at_stability_limit(model, y, h) & (horizon - t > STIFF_AHEAD * h)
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
            if segment[2] != 0.0 and reports != 0:
                for i in range(size):
                    new[i] = where(t >= segment[1], y[i], nan)
                at, stride = reports + 8 * report * size, simulation.reports * size
                store_lanes(new, size, everywhere, at, first, count, stride)
                report += 1
            if anywhere((t >= horizon) & (horizon > segment[0])):
                time[0] = t
                call(model.finish, (constants, segment, time, y, new))
                time[1] = where(horizon > segment[0], new[0], time[1])
        y[n] = where(status > 0.0, nan, time[1])
        y[n + 1] = where((status > 0.0) | (abs(y[n]) < inf), status, NOT_FINITE)
        y[n + 2], y[n + 3] = t, steps
        store_lanes(y, n + 4, everywhere, endings, first, count, n + 4)
