"""A path's errors in each cell, from its values at points within the cells.

See hcvopt.solvers.optimality.error_estimate. `np.maximum` passes a NaN on, and `max` may not.
"""

from math import inf
from typing import NamedTuple

import numpy as np

from hcvopt_kernels.arrays import Cube, FlagMatrix, Flags, Matrix, Vector

# A path constraint is active with less room than this. A barrier leaves more where it has a price.
_ROOM, _PRICED_ROOM = 1e-6, 1e-3
# A residual changes sign twice or more in a cell, so only this share of it accumulates.
ACCUMULATING = 0.2
# No column is measured against less than this share of the largest, nor against 0.
_LEAST_PEAK, _TINY = 1e-9, 1e-300
# The share of a cell's multiplier that may belong to a peak in the next.
_SPILL = 0.5
# All that lies on a cell's last point may, and Radau's rule gives that point this weight.
_LAST_WEIGHT = 1 / 9
# What clipping takes from a control counts this many times, against at least this of its range.
_CLIPPING_WEIGHT, _LEAST_CONTROL = 3, 0.01
# An equality with 0 on its right has no size of its own while its left is below this.
_VANISHING = 1e-2


class Samples(NamedTuple):
    """A path at the points of a quadrature, (cells, points, size), and the Hamiltonian there."""

    edges: Vector
    fractions: Vector
    weights: Vector
    states: Cube
    rises: Cube  # the states' slopes times the cell's width
    costates: Cube
    unclipped: Cube
    controls: Cube
    low: Vector
    high: Vector
    rates: Cube
    cost: Cube
    slope: Cube  # dH/du
    curvature: Cube  # the diagonal of d2H/du2


class Limits(NamedTuple):
    """The path constraints."""

    violation: Matrix  # (cells, constraints) relative to their sizes
    sizes: Vector
    coefficients: Cube  # of their prices
    prices: Cube  # at the points
    excesses: Cube
    kink: Flags  # which stand for a branch of a kink
    mixed: Flags  # which are inequalities that a control enters, if the controls are free


class Errors(NamedTuple):
    """As the Audit names them, and zero to begin with."""

    drift: Vector  # before what the method accrued is taken off
    gap: Vector
    violation_gain: Vector
    state_error: Vector
    lasting_error: Vector
    flat: FlagMatrix
    active: Flags
    gain: Matrix  # (cells, points) what a quadratic model of H promises


def worst_excesses(
    left: Cube, right: Cube, equality: Flags, smooth: Flags, worst: Matrix, sizes: Vector
) -> None:
    """By how much each constraint is exceeded in each cell, relative to its size, and that size.

    The points are evenly spaced. One that is `smooth` may peak between them, just beside a touch.
    """
    cells, points, count = left.shape
    for i in range(count):
        size, nothing = 0.0, True
        for cell in range(cells):
            found, last, rise = -inf, 0.0, 0.0
            for point in range(points):
                own, limit = left[cell, point, i], right[cell, point, i]
                size, nothing = (
                    np.maximum(size, np.maximum(abs(own), abs(limit))),
                    nothing and not limit,
                )
                found = np.maximum(found, abs(own - limit) if equality[i] else own - limit)
                step = own - limit - last
                slope, bend = (step + rise) / 2, rise - step
                if smooth[i] and point > 1 and abs(slope) < bend:
                    found = np.maximum(found, last + slope**2 / (2 * bend))
                last, rise = own - limit, step
            worst[cell, i] = found
        # Both sides of `g == 0` vanish, which leaves only the unit to measure against.
        sizes[i] = size if size > 0 and not (equality[i] and nothing and size < _VANISHING) else 1.0
        for cell in range(cells):
            worst[cell, i] /= sizes[i]


def find_peaks(values: Cube, peaks: Vector) -> None:
    """Each column's, to measure its errors against."""
    largest = 0.0
    for column in range(len(peaks)):
        peak = 0.0
        for cell in range(values.shape[0]):
            for point in range(values.shape[1]):
                peak = np.maximum(peak, abs(values[cell, point, column]))
        peaks[column], largest = peak, np.maximum(largest, peak)
    for column in range(len(peaks)):
        peaks[column] += _LEAST_PEAK * largest + _TINY


def audit(
    at: Samples, limits: Limits, free: bool, noise: Vector, peaks: Vector, found: Errors
) -> None:
    """`peaks` is room for those of the states and the controls."""
    n = len(noise)
    find_peaks(at.states, peaks[:n])
    find_peaks(at.controls, peaks[n:])
    for state in range(n):
        peaks[state] = np.maximum(peaks[state], noise[state])
    weigh_residuals(at, peaks, found)
    weigh_violations(at, limits, found)
    weigh_overshoot(at, peaks[n:], found)
    for control in range(len(at.low)):
        for cell in range(len(found.flat)):
            found.flat[cell, control] = True
            for point in range(len(at.weights)):
                found.flat[cell, control] &= not at.curvature[cell, point, control] > 0
        if free:
            add_local_gain(at, control, peaks[n + control], found)
            add_gain_at_end(at, control, 0, 1, found)
            add_gain_at_end(at, control, -1, -2, found)
    for i in range(len(limits.sizes)):
        if limits.mixed[i] or limits.kink[i]:
            add_complementarity(at, limits, i, found)


def weigh_residuals(at: Samples, peaks: Vector, found: Errors) -> None:
    """The states' residuals: priced by the costates, and relative to the states' peaks."""
    for cell in range(len(found.drift)):
        width, total, worst, lasting = at.edges[cell + 1] - at.edges[cell], 0.0, 0.0, 0.0
        for point in range(len(at.weights)):
            total += at.weights[point] * width * at.cost[cell, point, 0]
        for state in range(at.states.shape[2]):
            gross, net = 0.0, 0.0
            for point in range(len(at.weights)):
                residual = width * at.rates[cell, point, state] - at.rises[cell, point, state]
                residual *= at.weights[point]
                total += at.costates[cell, point, state] * residual
                gross, net = gross + abs(residual), net + residual
            worst = np.maximum(worst, gross / peaks[state])
            lasting = np.maximum(lasting, abs(net) / peaks[state])
        found.drift[cell], found.state_error[cell] = total, ACCUMULATING * worst
        found.lasting_error[cell] = lasting


def weigh_violations(at: Samples, limits: Limits, found: Errors) -> None:
    """A multiplier at a cell's end may belong to a peak in the next cell, so that counts too."""
    for i in range(len(limits.sizes)):
        before = 0.0
        for cell in range(len(found.active)):
            mean, last, priced, violation = 0.0, 0.0, False, limits.violation[cell, i]
            for power in range(limits.coefficients.shape[1]):
                mean += limits.coefficients[cell, power, i] / (power + 1)
                last += limits.coefficients[cell, power, i]
                priced |= limits.coefficients[cell, power, i] != 0
            width, excess = at.edges[cell + 1] - at.edges[cell], violation * limits.sizes[i]
            found.violation_gain[cell] += (abs(mean) * width + before) * np.maximum(excess, 0.0)
            # One branch of a kink is always the larger, so only their prices tell.
            met = violation > -(_PRICED_ROOM if priced else _ROOM)
            found.active[cell] |= priced if limits.kink[i] else met
            before = max(_SPILL * abs(mean), _LAST_WEIGHT * abs(last)) * width


def finite_range(at: Samples, control: int) -> float:
    extent = at.high[control] - at.low[control]
    return extent if extent < inf else 0.0


def weigh_overshoot(at: Samples, peaks: Vector, found: Errors) -> None:
    """What clipping takes from the controls outlasts the cell too."""
    for cell in range(len(found.lasting_error)):
        worst = 0.0
        for control in range(len(peaks)):
            taken, least = 0.0, _LEAST_CONTROL * min(finite_range(at, control), 1.0)
            for point in range(len(at.weights)):
                clipped = at.unclipped[cell, point, control] - at.controls[cell, point, control]
                taken += at.weights[point] * clipped
            worst = np.maximum(worst, abs(taken) / np.maximum(peaks[control], least))
        share = (at.edges[cell + 1] - at.edges[cell]) / at.edges[-1]
        found.lasting_error[cell] += _CLIPPING_WEIGHT * worst * share


def add_local_gain(at: Samples, control: int, peak: float, found: Errors) -> None:
    """What a quadratic model of H promises for one control."""
    low, high, cells = at.low[control], at.high[control], len(found.gap)
    reach = high - low if high - low < inf else max(peak, 1.0)
    for cell in range(cells):
        mean, inside, lowest, highest = 0.0, True, inf, -inf
        for point in range(len(at.weights)):
            mean += at.weights[point] * at.slope[cell, point, control]
            inside &= low < at.controls[cell, point, control] < high
            for near in range(max(cell - 1, 0), min(cell + 2, cells)):
                level = at.controls[near, point, control]
                lowest, highest = min(lowest, level), max(highest, level)
        for point in range(len(at.weights)):
            level, slope = at.controls[cell, point, control], at.slope[cell, point, control]
            curvature = at.curvature[cell, point, control]
            if curvature > 0:
                move = abs(np.minimum(np.maximum(level - slope / curvature, low), high) - level)
                gain = move * (abs(slope) - 0.5 * move * curvature)
            elif inside or found.active[cell]:
                # On a singular or constrained arc, the true control is near its neighbours'.
                gain = abs(slope - mean) * (highest - lowest)
            else:
                gain = abs(slope) * min(level - low if slope > 0 else high - level, reach)
            found.gain[cell, point] += gain
            found.gap[cell] += (at.edges[cell + 1] - at.edges[cell]) * at.weights[point] * gain


def add_gain_at_end(at: Samples, control: int, end: int, inner: int, found: Errors) -> None:
    """What a switch would gain before the first of all the points, or after the last."""
    near, far, margin = at.slope[end, end, control], at.slope[end, inner, control], at.fractions[0]
    outer = near + (near - far) * margin / (at.fractions[1] - margin)
    if outer * near < 0 and found.flat[end, control] and not found.active[end]:
        width = abs(at.edges[inner] - at.edges[end])
        found.gap[end] += (
            width * margin / 2 * finite_range(at, control) * outer**2 / abs(outer - near)
        )


def add_complementarity(at: Samples, limits: Limits, i: int, found: Errors) -> None:
    """The gap in complementarity: a price on a path constraint that leaves room.

    At a junction the price rounds off just as a free control does, which no slope of H shows.
    Where a cell crosses a kink, each branch has a price even while it is the smaller.
    """
    # What is left everywhere is the optimiser's slack, which no mesh takes up.
    least, before = inf, 0.0
    for cell in range(len(found.gap)):
        for point in range(len(at.weights)):
            least = np.minimum(least, np.maximum(-limits.excesses[cell, point, i], 0.0))
    for cell in range(len(found.gap)):
        first, second, gap = limits.prices[cell, 0, i], limits.prices[cell, 1, i], 0.0
        # A junction before the first point leaves no room there, but a price that starts below 0.
        if second > max(first, 0.0):
            rise = (second - first) / (at.fractions[1] - at.fractions[0])
            gap = max(rise * at.fractions[0] - first, 0.0) ** 2 / rise * before / 6
        for point in range(len(at.weights)):
            before = np.maximum(-limits.excesses[cell, point, i], 0.0) - least
            gap += at.weights[point] * abs(limits.prices[cell, point, i]) * before
        if limits.mixed[i] or limits.violation[cell, i] == 0:
            found.gap[cell] += (at.edges[cell + 1] - at.edges[cell]) * gap
