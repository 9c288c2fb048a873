"""Between a path, in the problem's units, and the scaled points of the Newton kernels.

The `others` are the variables but the states: the constants, then the controls.
"""

from math import inf, sqrt
from typing import NamedTuple

from hcvopt_kernels.arrays import Cube, Flags, Matrix, Vector
from hcvopt_kernels.newton_layout import POINTS, Data, Point
from hcvopt_kernels.newton_mesh import Cells
from hcvopt_kernels.piecewise import Piecewise, sample

# A guess moves inside its bounds by at most this share of their range.
_MOST_ROOM = 0.25
# A slack vanishes if the barrier's last fall shrank it so many times more than its multiplier.
_CLEARLY = 10.0
# A constant moves to its bound only from this near, as the states do not follow it there.
_HAIR = 1e-7
# An empty compartment starts with this trace, as a root has no slope at zero.
_TRACE = 1e-6


class Units(NamedTuple):
    """A variable stands for its offset, plus its unit times itself."""

    states: Vector  # then the accumulators
    others: Vector  # 0 for one that its bounds pin, whose variable is a dummy
    offsets: Vector  # of the others
    bounds: Matrix  # (2, others) in the problem's units
    limits: Matrix  # the same, scaled
    constraints: Vector
    directions: Vector  # of the integral constraints
    cost: float
    compartments: Flags


class Guess(NamedTuple):
    states: Piecewise
    controls: Piecewise
    decisions: Vector
    # The rest counts only if it is warm.
    warm: bool
    costates: Piecewise
    prices: Vector
    path_prices: Piecewise
    bound_prices: Piecewise  # with no columns if there are none


class Found(NamedTuple):
    """In the problem's units. Each multiplier is a point's own, and not per unit of time."""

    nodes: Cube  # (cells, 1 + POINTS, states) but for the very first
    others: Cube
    costates: Cube  # the multipliers of the states' equations
    drops: Matrix  # of the costates, at the end of each cell
    bound_prices: Cube
    path_prices: Cube
    prices: Vector
    accrued: Vector


def row_weight(data: Data, units: Units, cell: int, point: int, row: int) -> float:
    """In the barrier."""
    count = len(units.others)
    if row >= 2 * count:
        return data.weights[cell, point, row - 2 * count]
    return data.share[cell, point, 0] * (abs(units.limits[row // count, row % count]) < inf)


def start_from(
    guess: Guess,
    times: Matrix,
    mesh: Cells,
    data: Data,
    units: Units,
    barrier: float,
    points: Point,
) -> None:
    """Fill in the points, which are zero, on this barrier's central path and near the guess."""
    cells, size, count = len(times), len(units.states), len(units.others)
    variables, first_control = points.variables, size + count - mesh.held.shape[1]
    sample(guess.states, times, variables, 0)
    sample(guess.controls, times, variables, first_control)
    if guess.warm:
        take_multipliers(guess, times, mesh, units, points)
    for cell in range(cells):
        for point in range(POINTS):
            own, room = variables[cell, point], points.slacks[cell, point]
            for state in range(len(units.compartments)):
                own[state] /= units.states[state]
                if not guess.warm and units.compartments[state] and own[state] == 0:
                    own[state] = _TRACE
            # A row that has a price is as near as the barrier allows, and any other has room.
            for row in range(len(room)):
                weight, price = row_weight(data, units, cell, point, row), sqrt(barrier)
                if weight > 0 and points.multipliers[cell, point, row] > weight * price:
                    price = points.multipliers[cell, point, row] / weight
                room[row] = barrier / price if weight > 0 else 1.0
            for i in range(count):
                low, high = units.limits[0, i], units.limits[1, i]
                value = guess.decisions[i] if i < len(guess.decisions) else own[size + i]
                value = value / units.others[i] if units.others[i] > 0 else 0.0
                most = _MOST_ROOM * (high - low)
                low, high = low + min(room[i], most), high - min(room[count + i], most)
                own[size + i] = low if value < low else high if value > high else value
    tie(mesh, data, variables, size)
    for cell in range(len(variables)):
        for point in range(POINTS):
            own, room = variables[cell, point], points.slacks[cell, point]
            if cell >= cells:  # It has no width, and stays where the last one ends.
                for i in range(len(own)):
                    own[i] = variables[cells - 1, POINTS - 1, i]
                for row in range(len(room)):
                    room[row] = 1.0
            for i in range(count):
                low, high = units.limits[0, i], units.limits[1, i]
                room[i] = own[size + i] - low if low > -inf else 1.0
                room[count + i] = high - own[size + i] if high < inf else 1.0


def take_multipliers(guess: Guess, times: Matrix, mesh: Cells, units: Units, points: Point) -> None:
    n, count, multipliers = len(units.compartments), len(units.others), points.multipliers
    first_path = multipliers.shape[2] - guess.path_prices.coefficients.shape[2]
    sample(guess.costates, times, points.costates, 0)
    sample(guess.path_prices, times, multipliers, first_path)
    if guess.bound_prices.coefficients.shape[2] == 2 * count:
        sample(guess.bound_prices, times, multipliers, 0)
    for row in range(len(mesh.constraint)):
        own, price = mesh.constraint[row], guess.prices[row]
        multipliers[mesh.stop[row] - 1, POINTS - 1, 2 * count + own] = price
        if own < len(units.directions):
            for cell in range(mesh.first[row], mesh.stop[row]):
                for point in range(POINTS):
                    points.costates[cell, point, n + own] = price * units.directions[own]
    for cell in range(len(times)):
        for point in range(POINTS):
            weight = mesh.quadrature[point]
            span = weight * (mesh.edges[cell + 1] - mesh.edges[cell])
            for state in range(len(units.states)):
                points.costates[cell, point, state] *= weight * units.states[state] / units.cost
            for row in range(multipliers.shape[2]):
                lasting = row < 2 * count or row >= first_path
                unit = row_unit(units, row) * (span if lasting else 1.0)
                multipliers[cell, point, row] *= unit / units.cost


def row_unit(units: Units, row: int) -> float:
    count = len(units.others)
    if row >= 2 * count:
        return units.constraints[row - 2 * count]
    return units.others[row if row < count else row - count]


def tie(mesh: Cells, data: Data, variables: Cube, size: int) -> None:
    """Give the values that are one variable their mean over time."""
    cells, first_control = len(mesh.held), variables.shape[2] - mesh.held.shape[1]
    for i in range(size, variables.shape[2]):
        first, total, span = 0, 0.0, 0.0
        for cell in range(cells):
            if i >= first_control and not mesh.held[cell, i - first_control]:
                first = cell + 1
                continue
            for point in range(POINTS):
                total += variables[cell, point, i] * data.share[cell, point, 0]
                span += data.share[cell, point, 0]
            if cell + 1 < cells and (
                i < first_control or mesh.period[cell + 1] == mesh.period[cell]
            ):
                continue
            for member in range(first, cell + 1):
                for point in range(POINTS):
                    variables[member, point, i] = total / span
            first, total, span = cell + 1, 0.0, 0.0


def accumulate(defects: Cube, keep: Matrix, integrals: Matrix, first: int, variables: Cube) -> None:
    """The accumulators, which are the states from `first` on, from their defects while zero.

    `integrals` leads from the rates at a cell's points, times its width, to their integrals.
    """
    for state in range(first, defects.shape[2]):
        before = 0.0
        for cell in range(len(keep)):
            for point in range(POINTS):
                total = before * keep[cell, state]
                for other in range(POINTS):
                    total += integrals[point, other] * defects[cell, other, state]
                variables[cell, point, state] = total
            before = variables[cell, POINTS - 1, state]


def read(
    points: Point, earlier: Point, mesh: Cells, data: Data, units: Units, reach: float, found: Found
) -> float:
    """Return how far the others are, on average, from the bounds that they press on.

    They are put on those bounds. If they are further than `reach`, only controls within it are.
    """
    cells, size, count = len(mesh.held), len(units.states), len(units.others)
    shortfall = 0.0
    for cell in range(cells):
        for point in range(POINTS):
            for row in range(2 * count):
                if vanishing(points, earlier, cell, point, row) > 0:
                    weight = row_weight(data, units, cell, point, row)
                    shortfall += weight * points.slacks[cell, point, row]
    reach = reach if shortfall > reach else inf
    for cell in range(cells):
        for point in range(POINTS):
            for i in range(count):
                value = units.offsets[i] + units.others[i] * points.variables[cell, point, size + i]
                near = _HAIR if i < count - mesh.held.shape[1] else reach
                for side in range(2):
                    row = side * count + i
                    tight = vanishing(points, earlier, cell, point, row) > 0
                    if tight and points.slacks[cell, point, row] < near:
                        value = units.bounds[side, i]
                low, high = units.bounds[0, i], units.bounds[1, i]
                found.others[cell, point, i] = (
                    low if value < low else high if value > high else value
                )
    read_prices(points, earlier, mesh, units, found)
    read_states(points, mesh, units, found)
    return shortfall


def vanishing(points: Point, earlier: Point, cell: int, point: int, row: int) -> int:
    """Tapia's indicator: 1 if a row's slack vanishes with the barrier, -1 if its price does."""
    slack = points.slacks[cell, point, row] / earlier.slacks[cell, point, row]
    price = points.multipliers[cell, point, row] / earlier.multipliers[cell, point, row]
    equality = points.slacks[cell, point, row] == 1
    return 1 if _CLEARLY * slack < price else -1 if _CLEARLY * price < slack and not equality else 0


def read_prices(points: Point, earlier: Point, mesh: Cells, units: Units, found: Found) -> None:
    bounds, rows = 2 * len(units.others), points.multipliers.shape[2]
    first_path = rows - found.path_prices.shape[2]
    for cell in range(len(mesh.held)):
        for point in range(POINTS):
            for row in range(rows):
                priced = vanishing(points, earlier, cell, point, row) >= 0 and row_unit(units, row)
                price = points.multipliers[cell, point, row] * units.cost / row_unit(units, row)
                price = points.multipliers[cell, point, row] = price if priced else 0.0
                if row < bounds:
                    found.bound_prices[cell, point, row] = price
                elif row >= first_path:
                    found.path_prices[cell, point, row - first_path] = price
    for row in range(len(mesh.constraint)):
        last, own = mesh.stop[row] - 1, bounds + mesh.constraint[row]
        found.prices[row] = points.multipliers[last, POINTS - 1, own]


def read_states(points: Point, mesh: Cells, units: Units, found: Found) -> None:
    """With their costates, and what accrues in each cell at the rows' prices."""
    n, last = len(units.compartments), POINTS - 1
    for cell in range(len(mesh.held)):
        found.accrued[cell] = 0.0
        for point in range(POINTS):
            found.accrued[cell] += points.cost[cell, point, 0] * units.cost
        for state in range(n):
            unit, worth = units.states[state], units.cost / units.states[state]
            found.nodes[cell, 0, state] = points.variables[cell - 1, last, state] * unit
            found.drops[cell, state] = points.drops[cell, last, state] * worth
            for point in range(POINTS):
                found.nodes[cell, 1 + point, state] = points.variables[cell, point, state] * unit
                found.costates[cell, point, state] = points.costates[cell, point, state] * worth
    for row in range(len(mesh.constraint)):
        own, before = mesh.constraint[row], 0.0
        if own < len(units.directions):
            price = found.prices[row] * units.directions[own] * units.states[n + own]
            for cell in range(mesh.first[row], mesh.stop[row]):
                found.accrued[cell] += price * (points.variables[cell, last, n + own] - before)
                before = points.variables[cell, last, n + own]
