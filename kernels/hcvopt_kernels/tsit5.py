"""Simulation by Tsitouras's 5(4) pair, with steps of its own in each lane."""

from math import inf, nan
from typing import Any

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
from hcvopt_kernels.layout import Status
from hcvopt_kernels.memory import call, copy, doubles, load_columns, store_columns, store_lanes
from hcvopt_kernels.signs import least_peak, noted

UNRESOLVED, NOT_FINITE, STIFF = map(float, (Status.UNRESOLVED, Status.NOT_FINITE, Status.STIFF))
# Stiffness is worth a look after so many steps.
STIFF_AFTER = 300.0
# The shortest step, as a fraction of the horizon, and how often it may be taken regardless.
SHORTEST, MAX_FORCED = 1e-14, 500.0

# The weights of the earlier rates in each stage's point, and of all seven in the error.
# Ch. Tsitouras, Computers & Mathematics with Applications 62 (2011) 770-775.
# fmt: off
STAGE_2 = (0.161,)
STAGE_3 = -0.008480655492356989, 0.335480655492357
STAGE_4 = 2.8971530571054935, -6.359448489975075, 4.3622954328695815
STAGE_5 = 5.325864828439257, -11.748883564062828, 7.4955393428898365, -0.09249506636175525
STAGE_6 = (5.86145544294642, -12.92096931784711, 8.159367898576159, -0.071584973281401,
           -0.028269050394068383)
STAGE_7 = (0.09646076681806523, 0.01, 0.4798896504144996, 1.379008574103742, -3.290069515436081,
           2.324710524099774)
DEFECT = (-0.00178001105222577714, -0.0008164344596567469, 0.007880878010261995,
          -0.1447110071732629, 0.5823571654521552, -0.45808210592918697, 1 / 66)
# fmt: on


@inlined
def blend(weights: tuple[float, ...], rates: Any, stride: int) -> Any:
    total = weights[0] * rates[0]
    for j in range(1, len(weights)):
        total += weights[j] * rates[j * stride]
    return total


@inlined
def take_stage(
    rates: int, shared: Any, y: Any, size: int, t: Any, h: Any, weights: Any, point: Any, count: int
) -> None:
    """Set the first `count` entries of a stage's point, and then its rate."""
    for i in range(count):
        point[i] = y[i] + h * blend(weights, y + size + i, size)
    shared[2][0] = t + sum(weights) * h
    call(rates, (*shared, point, y + (len(weights) + 1) * size))


@kernel
def attempt(model: Any, constants: Any, segment: Any, y: Any, t: Any, h: Any, floor: Any) -> Any:
    """Try one step, and return its largest relative error.

    `y` is (10, size): the state, its rate, the other six stages' rates, the last two stages'
    points, and then one row for the time. The last point is the new state.
    """
    n, size, rates = model.states, model.states + model.sums, model.rates
    k, point, new, time = y + size, y + 8 * size, y + 9 * size, y + 10 * size
    shared = constants, segment, time
    take_stage(rates, shared, y, size, t, h, STAGE_2, point, n)
    take_stage(rates, shared, y, size, t, h, STAGE_3, point, n)
    take_stage(rates, shared, y, size, t, h, STAGE_4, point, n)
    take_stage(rates, shared, y, size, t, h, STAGE_5, point, n)
    take_stage(rates, shared, y, size, t, h, STAGE_6, point, n)
    take_stage(rates, shared, y, size, t, h, STAGE_7, new, size)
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

    scenarios (values, count); reports (count, reports, states + sums), null or the state at the
    end of each reporting segment; endings (states + 5, count): the state reached, the mark of a
    negative state, the objective, the status, the time reached and the number of steps.
    """
    n, size, zero = model.states, model.states + model.sums, zeros_like(space)
    everywhere, constants = space, space + 1
    y = constants + model.constants
    rate, new, time = y + size, y + 9 * size, y + 10 * size
    lows, peaks = time + 2, time + (2 + n)
    everywhere[0] = 1.0
    for first in range(0, count, width_of(space)):
        load_columns(scenarios, first, count, model.values, constants)
        call(model.prepare, (constants,))
        horizon, floor = constants[model.values - 1], zero
        for i in range(n):
            y[i] = lows[i] = peaks[i] = constants[i]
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
                for i in range(n):
                    lows[i], peaks[i] = smaller(y[i], lows[i]), larger(y[i], peaks[i])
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
        y[n], least = 0.0, least_peak(constants, n)
        for i in range(n):
            y[n] = noted(y[n], i, constants[i], lows[i], larger(peaks[i], least))
        y[n + 1] = where(status > 0.0, nan, time[1])
        y[n + 2] = where((status > 0.0) | (abs(y[n + 1]) < inf), status, NOT_FINITE)
        y[n + 3], y[n + 4] = t, steps
        store_columns(y, n + 5, endings, first, count)
