"""Choose among simulated constant policies. See hcvopt.solvers.refinement.initial_guess."""

from math import inf, isnan
from typing import NamedTuple

from hcvopt_kernels.arrays import Cube, Matrix, Vector, zeros
from hcvopt_kernels.refinement.instance import Instance, evaluate, table_for
from hcvopt_kernels.refinement.piecewise import Piecewise, cell_of
from hcvopt_kernels.refinement.violations import Constraints, excess_of, maximum

# Policies whose violation is within this factor of the least compete on cost.
_NEARLY_AS_FEASIBLE = 1.5
# An objective may cancel to nothing. Its size is at least this share of its running part's peak.
_LEAST_SIZE = 0.01
# From the end of a row of the integrator's endings.
OBJECTIVE, STATUS, STEPS = -4, -3, -1


class Choice(NamedTuple):
    policy: int
    states: Piecewise  # its edges are the integrator's steps
    size: float  # of the objective
    peaks: Vector  # of each state, under any of the policies
    violation: float  # roughly, of all constraints, each relative to its size


def cheapest_of_nearest(violations: Vector, costs: Vector) -> int:
    """The cheapest of those that come nearest to meeting the constraints."""
    least, best, lowest = inf, 0, inf
    for i in range(len(costs)):
        least = min(least, violations[i])
    for i in range(len(costs)):
        if violations[i] <= _NEARLY_AS_FEASIBLE * least and costs[i] < lowest:
            best, lowest = i, costs[i]
    return best


def choose(
    constraints: Constraints,
    instance: Instance,
    levels: Matrix,
    trails: Cube,
    endings: Matrix,
    sign: float,
) -> Choice:
    """Some run must be sound. With no `levels`, the constraints are ignored."""
    n, count = instance.states, len(endings)
    violations = violations_of(constraints, instance, levels, trails, endings)
    costs, sizes, peaks = zeros(count), zeros(count), zeros(n)
    for state in range(n):
        peaks[state] = abs(instance.values[state])
    for i in range(count):
        trail, costs[i] = trail_of(trails, endings, i), sign * endings[i, OBJECTIVE]
        sizes[i] = 0.0 if endings[i, STATUS] else abs(costs[i])
        for step in range(len(trail)):
            sizes[i] = max(sizes[i], _LEAST_SIZE * abs(trail[step, n]))
            for state in range(n):
                peaks[state] = max(peaks[state], abs(trail[step, state]))
    best = cheapest_of_nearest(violations, costs)
    size = sizes[best]
    for i in range(count):
        size = size or sizes[i]
    states = through_steps(instance, trail_of(trails, endings, best), endings[best])
    return Choice(best, states, size, peaks, violations[best])


def trail_of(trails: Cube, endings: Matrix, policy: int) -> Matrix:
    """The states, the running cost and the time after each step. None of a run that failed."""
    steps = 0 if endings[policy, STATUS] else min(int(endings[policy, STEPS]), trails.shape[1])
    while steps and isnan(trails[policy, steps - 1, -1]):
        steps -= 1
    return trails[policy, :steps]


def through_steps(instance: Instance, trail: Matrix, ending: Vector) -> Piecewise:
    """Straight lines. A step that was refused repeats its time."""
    n, horizon, cells = instance.states, instance.values[-1], 0
    edges, lines, last = zeros(len(trail) + 2), zeros(len(trail) + 1, 2, n), instance.values
    for step in range(len(trail) + 1):
        final = step == len(trail)
        if final or edges[cells] < trail[step, -1] < horizon:
            reached = ending if final else trail[step]
            for state in range(n):
                lines[cells, 0, state], lines[cells, 1, state] = (
                    last[state],
                    reached[state] - last[state],
                )
            cells, last = cells + 1, reached
            edges[cells] = horizon if final else trail[step, -1]
    return Piecewise(edges[: cells + 1], lines[:cells])


def violations_of(
    constraints: Constraints, instance: Instance, levels: Matrix, trails: Cube, endings: Matrix
) -> Vector:
    """Roughly how far each policy misses the constraints, in all, relative to their sizes."""
    count, rows, total = len(constraints.equality), instance.rows, zeros(len(endings))
    worst, sizes = zeros(len(endings), count), zeros(count)
    for policy in range(len(levels)):
        trail = trail_of(trails, endings, policy)
        if not len(trail):
            continue
        sides, times, row = (
            sides_along(constraints, instance, trail, levels[policy]),
            trail[:, -1],
            0,
        )
        for i in range(count):
            left, right, first, before = sides[:, i], sides[:, count + i], row, 0.0
            while row < len(rows.end) and rows.constraint[row] == i:
                reached, limit = (
                    at_time(times, left, rows.end[row]),
                    at_time(times, right, rows.end[row]),
                )
                worst[policy, i] = max(
                    worst[policy, i], excess_of(constraints, i, reached - before, limit)
                )
                row, before = row + 1, reached
            for step in range(len(trail)):
                size = (abs(left[step]) + abs(right[step])) / max(row - first, 1)
                sizes[i] = maximum(sizes[i], size)
                if i >= constraints.first_path:
                    worst[policy, i] = max(
                        worst[policy, i], excess_of(constraints, i, left[step], right[step])
                    )
    for policy in range(len(endings)):
        total[policy] = inf if endings[policy, STATUS] else 0.0
        for i in range(count):
            share = worst[policy, i] / sizes[i]
            total[policy] += share if share > 0 else 0.0
    return total


def sides_along(
    constraints: Constraints, instance: Instance, trail: Matrix, levels: Vector
) -> Matrix:
    """After each step, with the left sides of the integral constraints summed up to there."""
    n, edges, end = instance.states, zeros(len(trail) + 1), zeros(1)
    end[0] = 1.0
    for step in range(len(trail)):
        edges[step + 1] = trail[step, -1]
    table = table_for(constraints.sides, instance, edges, end)
    for step in range(len(trail)):
        for i in range(n + len(levels)):
            table[step, 0, 1 + i] = trail[step, i] if i < n else levels[i - n]
    sides = evaluate(constraints.sides, instance, table, 0.0)[:, 0]
    for i in range(constraints.integrals):
        total = 0.0
        for step in range(len(trail)):
            total += sides[step, i] * (edges[step + 1] - edges[step])
            sides[step, i] = total
    return sides


def at_time(times: Vector, values: Vector, time: float) -> float:
    if time <= times[0] or time >= times[-1]:
        return values[0 if time <= times[0] else -1]
    step = cell_of(times, time, 0)
    share = (time - times[step]) / (times[step + 1] - times[step])
    return values[step] + share * (values[step + 1] - values[step])
