"""A path's errors in each cell. See hcvopt.solvers.optimality.error_estimate."""

from math import inf
from typing import NamedTuple

from hcvopt_kernels.arrays import Cube, FlagMatrix, Flags, Matrix, Vector, zero_flags, zeros
from hcvopt_kernels.refinement.instance import (
    Formulas,
    Instance,
    Trajectory,
    cells_of,
    clipped,
    evaluate,
    inputs_of,
    table_for,
)
from hcvopt_kernels.refinement.piecewise import horner, within
from hcvopt_kernels.refinement.violations import Constraints, maximum, peak_of, violation_of

# A path constraint is active with less room than this. A barrier leaves more where it has a price.
_ROOM, _PRICED_ROOM = 1e-6, 1e-3
# A residual changes sign twice or more in a cell, so only this share of it accumulates.
ACCUMULATING = 0.2
# No column is measured against less than this share of the largest, nor against 0.
LEAST_PEAK, TINY = 1e-9, 1e-300
# The share of a cell's multiplier that may belong to a peak in the next.
_SPILL = 0.5
# All that lies on a cell's last point may, and Radau's rule gives that point this weight.
_LAST_WEIGHT = 1 / 9
# What clipping takes from a control counts this many times, against at least this of its range.
_CLIPPING_WEIGHT, _LEAST_CONTROL = 3, 0.01


class Auditor(NamedTuple):
    """What an audit needs of a graph, and where it looks."""

    parts: Formulas  # of the Hamiltonian
    inset: float  # its derivatives come from this share of the controls' range inside their bounds
    constraints: Constraints
    kink: Flags  # which path constraints stand for a branch of a kink
    mixed: Flags  # which are inequalities that a control enters
    steering: Flags  # which controls an active path constraint dictates
    sign: float  # -1 if the objective is maximised
    fractions: Vector
    weights: Vector
    between: Vector  # the fractions at which path constraints are checked


class Audit(NamedTuple):
    """Each is by cell. The first four are in units of the objective."""

    drift: Vector  # the true cost of the policy, less the method's
    gap: Vector  # what nearby controls would gain
    missed: Vector  # what controls elsewhere in the box would gain beyond that
    violation_gain: Vector  # what is gained by exceeding path constraints between points
    state_error: Vector  # the states' largest local error, relative to their peaks
    lasting_error: Vector  # what of that outlasts the cell, and the controls' overshoot
    violation: Matrix  # (cells, path constraints) relative to each constraint's size
    flat: FlagMatrix  # (cells, controls) whether H is nowhere convex in the control
    active: Flags  # whether a path constraint is active
    steered: FlagMatrix  # (cells, controls) whether that dictates the control
    gain: Matrix  # (cells, points) what a quadratic model of H promises
    concave: bool  # whether H is so anywhere, in some control
    gross_cost: float  # the size of the terms that may cancel in the cost


class Along(NamedTuple):
    """A path at the points of a quadrature, (cells, points, size), and the Hamiltonian there."""

    edges: Vector
    fractions: Vector
    weights: Vector
    low: Vector
    high: Vector
    states: Cube
    controls: Cube
    costates: Cube
    path_prices: Cube
    rates: Cube  # then the cost
    excesses: Cube
    slope: Cube  # dH/du
    curvature: Cube  # the diagonal of d2H/du2


def audit(
    auditor: Auditor, instance: Instance, path: Trajectory, free: bool, noise: Vector
) -> Audit:
    """With nothing `missed`, as H is not searched for other minima."""
    at, controls = along(auditor, instance, path), path.controls.coefficients
    cells, points, m = at.controls.shape
    violation, sizes = violation_of(
        auditor.constraints, instance, path.states, controls, auditor.between
    )
    errors, flat, concave, gross = zeros(6, cells), zero_flags(cells, m), False, 0.0
    for cell in range(cells):
        gross += abs(path.accrued[cell])
        for control in range(m):
            flat[cell, control] = True
            for point in range(points):
                flat[cell, control] &= not at.curvature[cell, point, control] > 0
                concave |= at.curvature[cell, point, control] < 0
    by_cell = errors[0], errors[1], errors[2], errors[3], errors[4], errors[5]
    flags = flat, zero_flags(cells), zero_flags(cells, m)
    found = Audit(*by_cell, violation, *flags, zeros(cells, points), concave, gross)
    weigh_residuals(at, path, noise, found)
    peaks = peaks_of(at.controls)
    weigh_overshoot(at, controls, peaks, found)
    for i in range(len(sizes)):
        prices = path.path_prices.coefficients[:, :, i]
        weigh_violation(at, prices, i, sizes[i], auditor.kink[i], found)
        if auditor.kink[i] or (free and auditor.mixed[i]):
            add_complementarity(at, i, free and auditor.mixed[i], found)
    for cell in range(cells):
        for control in range(m):
            found.steered[cell, control] = found.active[cell] and auditor.steering[control]
    for control in range(m if free else 0):
        add_local_gain(at, control, peaks[control], found)
        add_gain_at_end(at, control, 0, 1, found)
        add_gain_at_end(at, control, -1, -2, found)
    return found


def along(auditor: Auditor, instance: Instance, path: Trajectory) -> Along:
    edges, fractions = path.states.edges, auditor.fractions
    n, m = instance.states, len(instance.low)
    integrals, paths = auditor.constraints.integrals, len(auditor.kink)
    table = table_for(auditor.parts, instance, edges, fractions)
    last = inputs_of(auditor.parts, instance) - paths
    states, controls = table[:, :, 1 : 1 + n], table[:, :, 1 + n : 1 + n + m]
    costates, path_prices = table[:, :, last - integrals - n :], table[:, :, last:]
    within(path.states.coefficients, fractions, states)
    within(path.controls.coefficients, fractions, controls)
    within(path.costates.coefficients, fractions, costates)
    within(path.path_prices.coefficients, fractions, path_prices)
    rows = cells_of(instance.rows, edges)
    for row in range(len(rows)):
        own = instance.rows.constraint[row]
        for cell in range(rows[row, 0], rows[row, 1] if own < integrals else 0):
            for point in range(len(fractions)):
                costates[cell, point, n + own] = path.prices[row]
    parts = inner = evaluate(auditor.parts, instance, table, 0.0)
    if auditor.inset:
        inside = table_for(auditor.parts, instance, edges, fractions)
        for column in range(last + paths):
            for cell in range(len(table)):
                for point in range(len(fractions)):
                    inside[cell, point, column] = table[cell, point, column]
        inner = evaluate(auditor.parts, instance, inside, auditor.inset)
    grid, slopes = (edges, fractions, auditor.weights), inner[:, :, n + 1 + paths :]
    curves = instance.low, instance.high, states, controls, costates, path_prices
    return Along(*grid, *curves, parts, parts[:, :, n + 1 :], slopes, slopes[:, :, m:])


def peaks_of(values: Cube) -> Vector:
    """Each column's, to measure its errors against."""
    peaks, largest = zeros(values.shape[2]), 0.0
    for column in range(len(peaks)):
        peaks[column] = peak_of(values[:, :, column])
        largest = maximum(largest, peaks[column])
    for column in range(len(peaks)):
        peaks[column] += LEAST_PEAK * largest + TINY
    return peaks


def weigh_residuals(at: Along, path: Trajectory, noise: Vector, found: Audit) -> None:
    """The states' residuals: priced by the costates, and relative to the states' peaks."""
    peaks, coefficients = peaks_of(at.states), path.states.coefficients
    rises = zeros(max(coefficients.shape[1] - 1, 1))
    for cell in range(len(found.drift)):
        width, total, worst, lasting = at.edges[cell + 1] - at.edges[cell], 0.0, 0.0, 0.0
        for point in range(len(at.weights)):
            total += at.weights[point] * width * at.rates[cell, point, len(peaks)]
        for state in range(len(peaks)):
            gross, net, peak = 0.0, 0.0, maximum(peaks[state], noise[state])
            for power in range(1, coefficients.shape[1]):
                rises[power - 1] = power * coefficients[cell, power, state]
            for point in range(len(at.weights)):
                residual = width * at.rates[cell, point, state] - horner(rises, at.fractions[point])
                residual *= at.weights[point]
                total += at.costates[cell, point, state] * residual
                gross, net = gross + abs(residual), net + residual
            worst, lasting = maximum(worst, gross / peak), maximum(lasting, abs(net) / peak)
        found.drift[cell] = total - path.accrued[cell]
        found.state_error[cell], found.lasting_error[cell] = ACCUMULATING * worst, lasting


def weigh_violation(
    at: Along, prices: Matrix, i: int, size: float, kink: bool, found: Audit
) -> None:
    """A multiplier at a cell's end may belong to a peak in the next cell, so that counts too."""
    before = 0.0
    for cell in range(len(prices)):
        mean, priced, violation = 0.0, False, found.violation[cell, i]
        for power in range(prices.shape[1]):
            mean += prices[cell, power] / (power + 1)
            priced |= prices[cell, power] != 0
        width, last = at.edges[cell + 1] - at.edges[cell], horner(prices[cell], 1.0)
        found.violation_gain[cell] += (abs(mean) * width + before) * maximum(violation * size, 0.0)
        # One branch of a kink is always the larger, so only their prices tell.
        found.active[cell] |= priced if kink else violation > -(_PRICED_ROOM if priced else _ROOM)
        before = max(_SPILL * abs(mean), _LAST_WEIGHT * abs(last)) * width


def finite_range(at: Along, control: int) -> float:
    extent = at.high[control] - at.low[control]
    return extent if extent < inf else 0.0


def weigh_overshoot(at: Along, controls: Cube, peaks: Vector, found: Audit) -> None:
    """What clipping takes from the controls outlasts the cell too."""
    for cell in range(len(controls)):
        worst = 0.0
        for control in range(len(peaks)):
            taken, least = 0.0, _LEAST_CONTROL * min(finite_range(at, control), 1.0)
            for point in range(len(at.weights)):
                level = horner(controls[cell, :, control], at.fractions[point])
                taken += at.weights[point] * (level - at.controls[cell, point, control])
            worst = maximum(worst, abs(taken) / maximum(peaks[control], least))
        share = (at.edges[cell + 1] - at.edges[cell]) / at.edges[-1]
        found.lasting_error[cell] += _CLIPPING_WEIGHT * worst * share


def add_local_gain(at: Along, control: int, peak: float, found: Audit) -> None:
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
                move = abs(clipped(level - slope / curvature, low, high) - level)
                gain = move * (abs(slope) - 0.5 * move * curvature)
            elif inside or found.active[cell]:
                # On a singular or constrained arc, the true control is near its neighbours'.
                gain = abs(slope - mean) * (highest - lowest)
            else:
                gain = abs(slope) * min(level - low if slope > 0 else high - level, reach)
            found.gain[cell, point] += gain
            found.gap[cell] += (at.edges[cell + 1] - at.edges[cell]) * at.weights[point] * gain


def add_gain_at_end(at: Along, control: int, end: int, inner: int, found: Audit) -> None:
    """What a switch would gain before the first of all the points, or after the last."""
    near, far, margin = at.slope[end, end, control], at.slope[end, inner, control], at.fractions[0]
    outer = near + (near - far) * margin / (at.fractions[1] - margin)
    if outer * near < 0 and found.flat[end, control] and not found.active[end]:
        width = abs(at.edges[inner] - at.edges[end])
        found.gap[end] += (
            width * margin / 2 * finite_range(at, control) * outer**2 / abs(outer - near)
        )


def add_complementarity(at: Along, i: int, mixed: bool, found: Audit) -> None:
    """The gap in complementarity: a price on a path constraint that leaves room.

    At a junction the price rounds off just as a free control does, which no slope of H shows.
    Where a cell crosses a kink, each branch has a price even while it is the smaller.
    """
    # What is left everywhere is the optimiser's slack, which no mesh takes up.
    least, before = inf, 0.0
    for cell in range(len(found.gap)):
        for point in range(len(at.weights)):
            least = min(least, maximum(-at.excesses[cell, point, i], 0.0))
    for cell in range(len(found.gap)):
        first, second, gap = at.path_prices[cell, 0, i], at.path_prices[cell, 1, i], 0.0
        # A junction before the first point leaves no room there, but a price that starts below 0.
        if second > max(first, 0.0):
            rise = (second - first) / (at.fractions[1] - at.fractions[0])
            gap = max(rise * at.fractions[0] - first, 0.0) ** 2 / rise * before / 6
        for point in range(len(at.weights)):
            before = maximum(-at.excesses[cell, point, i], 0.0) - least
            gap += at.weights[point] * abs(at.path_prices[cell, point, i]) * before
        if mixed or found.violation[cell, i] == 0:
            found.gap[cell] += (at.edges[cell + 1] - at.edges[cell]) * gap
