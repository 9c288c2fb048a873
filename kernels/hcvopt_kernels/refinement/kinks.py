"""The slacks of kinks along a path. See hcvopt.solvers.selection.kinks.conversion."""

from typing import NamedTuple

from hcvopt_kernels.arrays import Cube, Matrix, Vector, zeros
from hcvopt_kernels.refinement.instance import Formulas, Instance, evaluate, table_for
from hcvopt_kernels.refinement.piecewise import Piecewise, sample, through, within

# A slack is this plus the kink's value over its size. It then lies from 1 to 3, so that the
# methods scale it and its constraints by about 1, wherever a guess leaves it.
OFFSET = 2.0
# A row of findings for each kink. Two burdens, one for each branch, come last.
PENALTY, CONCAVITY, LOOSENESS, ROUNDING, BURDENS, FINDINGS = 0, 1, 2, 3, 4, 6


class Kinks(NamedTuple):
    """Those that are met at all times. Their branches are the last outputs of the formulas."""

    branches: Formulas
    sizes: Vector
    weights: Vector  # of each penalty, per unit of time
    margins: Matrix  # (kinks, 2)


class Points(NamedTuple):
    fractions: Vector  # of a cell: the method's, then the audit's
    quadrature: Vector  # of the method's
    fit: Matrix  # from values at those to coefficients


def _branches(kinks: Kinks, instance: Instance, table: Cube, states: Piecewise, at: Vector) -> Cube:
    """In the slacks' units, two to a kink, from a table that has its controls."""
    within(states.coefficients, at, table[:, :, 1:])
    first = kinks.branches.outputs - 2 * len(kinks.sizes)
    found = evaluate(kinks.branches, instance, table, 0.0)[:, :, first:]
    for branch in range(found.shape[2]):
        size, level = kinks.sizes[branch // 2], OFFSET + kinks.margins[branch // 2, branch % 2]
        for cell in range(len(found)):
            for point in range(len(at)):
                found[cell, point, branch] = level + found[cell, point, branch] / size
    return found


def add_slacks(
    kinks: Kinks,
    instance: Instance,
    at: Points,
    states: Piecewise,
    controls: Piecewise,
    room: float,
) -> Piecewise:
    """The controls, then slacks that lie so far above their kinks, on the cells of the states."""
    fractions, m = at.fractions[: len(at.quadrature)], len(instance.low)
    table = table_for(kinks.branches, instance, states.edges, fractions)
    values = zeros(len(table), len(fractions), m + len(kinks.sizes))
    sample(controls, table[:, :, 0], values)
    sample(controls, table[:, :, 0], table[:, :, 1 + instance.states :])
    branches = _branches(kinks, instance, table, states, fractions)
    for cell in range(len(values)):
        for point in range(len(fractions)):
            for k in range(len(kinks.sizes)):
                pair = branches[cell, point, 2 * k :]
                values[cell, point, m + k] = max(pair[0], pair[1]) + room
    return through(states.edges, at.fit, values)


def price_branches(
    kinks: Kinks,
    instance: Instance,
    at: Points,
    states: Piecewise,
    controls: Cube,
    path_prices: Cube,
    findings: Matrix,
) -> Piecewise:
    """The path prices, with the branches' for those of the slacks' constraints, which come last.

    They are kept in the cells that ride a kink, or cross one that an optimum could ride. Elsewhere
    the formulas' own derivative holds, and the audit may search beyond the kink.
    """
    edges, m, count, points = states.edges, len(instance.low), len(kinks.sizes), len(at.quadrature)
    table = table_for(kinks.branches, instance, edges, at.fractions)
    within(controls[:, :, :m], at.fractions, table[:, :, 1 + instance.states :])
    branches = _branches(kinks, instance, table, states, at.fractions)
    slacks, rates = (
        zeros(len(table), points, count),
        zeros(len(table), points, path_prices.shape[2]),
    )
    within(controls[:, :, m:], at.fractions[:points], slacks)
    within(path_prices, at.fractions[:points], rates)
    for k in range(count):
        for cell in range(len(table)):
            pair, prices = (
                branches[cell, :, 2 * k :],
                rates[cell, :, rates.shape[2] - 2 * (count - k) :],
            )
            riding, mass = False, 0.0
            for point in range(points):
                span = (edges[cell + 1] - edges[cell]) * at.quadrature[point]
                room = slacks[cell, point, k] - pair[point, 0]
                other_room = slacks[cell, point, k] - pair[point, 1]
                price = prices[point, 0] = prices[point, 0] - kinks.weights[k] * other_room
                other_price = prices[point, 1] = prices[point, 1] - kinks.weights[k] * room
                total, loose = price + other_price, span * min(room, other_room) / edges[-1]
                riding |= total > 0 and min(price, other_price) > total * abs(room - other_room)
                mass += total
                findings[k, PENALTY] += span * max(kinks.weights[k] * room * other_room, 0.0)
                findings[k, CONCAVITY] += span * max(-total, 0.0)
                findings[k, LOOSENESS] += loose
                findings[k, ROUNDING] += loose * (total < 0)
                findings[k, BURDENS] += span * price
                findings[k, BURDENS + 1] += span * other_price
            kept = (riding or (mass >= 0 and _crosses(pair))) / kinks.sizes[k]
            for point in range(points):
                prices[point, 0] *= kept
                prices[point, 1] *= kept
    return through(edges, at.fit, rates)


def _crosses(pair: Matrix) -> bool:
    below = above = False
    for point in range(len(pair)):
        below |= pair[point, 0] <= pair[point, 1]
        above |= pair[point, 0] >= pair[point, 1]
    return below and above
