"""From a guess to the Newton kernels' first iterate."""

from math import inf, isnan, sqrt

from hcvopt_kernels.arrays import Cube, IndexMatrix, Indices, Matrix, zeros
from hcvopt_kernels.instance import Trajectory, clipped
from hcvopt_kernels.newton_layout import POINTS, Data, Point
from hcvopt_kernels.newton_mesh import Mesh
from hcvopt_kernels.newton_units import Units
from hcvopt_kernels.piecewise import sample

# A guess moves inside its bounds by at most this share of their range.
_MOST_ROOM = 0.25
# An empty compartment starts with this trace, as a root has no slope at zero.
_TRACE = 1e-6


def times_in(guess: Trajectory, mesh: Mesh, data: Data) -> Matrix:
    """The points' times, stretched to the guess's horizon."""
    times, stretch = zeros(len(mesh.held), POINTS), guess.states.edges[-1] / mesh.edges[-1]
    for cell in range(len(times)):
        for point in range(POINTS):
            times[cell, point] = data.clock[cell, point, 0] * stretch
    return times


def take_multipliers(
    guess: Trajectory,
    times: Matrix,
    owners: Indices,
    rows: IndexMatrix,
    data: Data,
    units: Units,
    points: Point,
) -> None:
    """`owners` and `rows` are each row's constraint and cells."""
    n, bounds, multipliers = len(units.compartments), 2 * len(units.others), points.multipliers
    first_path = multipliers.shape[2] - guess.path_prices.coefficients.shape[2]
    sample(guess.costates, times, points.costates)
    sample(guess.path_prices, times, multipliers[:, :, first_path:])
    if guess.bound_prices.coefficients.shape[2] == bounds:
        sample(guess.bound_prices, times, multipliers)
    for row in range(len(rows)):
        own, price = owners[row], guess.prices[row]
        multipliers[rows[row, 1] - 1, -1, bounds + own] = price
        for cell in range(rows[row, 0], rows[row, 1] if own < len(units.directions) else 0):
            for point in range(POINTS):
                points.costates[cell, point, n + own] = price * units.directions[own]
    for cell in range(len(times)):
        for point in range(POINTS):
            weight, width = data.weight[cell, point, 0], data.clock[cell, point, 1]
            for state in range(len(units.states)):
                points.costates[cell, point, state] *= weight * units.states[state] / units.cost
            for row in range(len(units.rows)):
                span = 1.0 if bounds <= row < first_path else weight * width
                multipliers[cell, point, row] *= units.rows[row] * span / units.cost


def centre(
    guess: Trajectory,
    times: Matrix,
    mesh: Mesh,
    data: Data,
    units: Units,
    barrier: float,
    points: Point,
) -> None:
    """Put the variables and slacks on this barrier's central path, near the guess."""
    cells, size, count = len(times), len(units.states), len(units.others)
    variables = points.variables
    sample(guess.states, times, variables)
    sample(guess.controls, times, variables[:, :, size + count - mesh.held.shape[1] :])
    for cell in range(cells):
        for point in range(POINTS):
            own, room = variables[cell, point], points.slacks[cell, point]
            for state in range(len(units.compartments)):
                own[state] /= units.states[state]
                if isnan(guess.cost) and units.compartments[state] and own[state] == 0:
                    own[state] = _TRACE
            # A row that has a price is as near as the barrier allows, and any other has room.
            for row in range(len(room)):
                bound, price = row < 2 * count, sqrt(barrier)
                weight = (
                    data.share[cell, point, 0]
                    if bound
                    else data.weights[cell, point, row - 2 * count]
                )
                if weight > 0 and points.multipliers[cell, point, row] > weight * price:
                    price = points.multipliers[cell, point, row] / weight
                room[row] = barrier / price if weight > 0 else 1.0
            for i in range(count):
                low, high = units.limits[0, i], units.limits[1, i]
                value = guess.decisions[i] if i < len(guess.decisions) else own[size + i]
                value, most = (
                    value / units.others[i] if units.others[i] else 0.0,
                    _MOST_ROOM * (high - low),
                )
                own[size + i] = clipped(
                    value, low + min(room[i], most), high - min(room[count + i], most)
                )
    tie(mesh, data, variables[:, :, size:])
    for cell in range(len(variables)):
        for point in range(POINTS):
            own, room = variables[cell, point], points.slacks[cell, point]
            if cell >= cells:  # It has no width, and stays where the last one ends.
                for i in range(len(own)):
                    own[i] = variables[cells - 1, -1, i]
                for row in range(len(room)):
                    room[row] = 1.0
            for i in range(count):
                low, high = units.limits[0, i], units.limits[1, i]
                room[i] = own[size + i] - low if low > -inf else 1.0
                room[count + i] = high - own[size + i] if high < inf else 1.0


def tie(mesh: Mesh, data: Data, others: Cube) -> None:
    """Give the values that are one variable their mean over time."""
    cells, fixed = len(mesh.held), others.shape[2] - mesh.held.shape[1]
    for i in range(others.shape[2]):
        first, total, span = 0, 0.0, 0.0
        for cell in range(cells):
            if i >= fixed and not mesh.held[cell, i - fixed]:
                first = cell + 1
                continue
            for point in range(POINTS):
                total += others[cell, point, i] * data.share[cell, point, 0]
                span += data.share[cell, point, 0]
            if cell + 1 < cells and (i < fixed or mesh.period[cell + 1] == mesh.period[cell]):
                continue
            for member in range(first, cell + 1):
                for point in range(POINTS):
                    others[member, point, i] = total / span
            first, total, span = cell + 1, 0.0, 0.0


def accumulate(defects: Cube, keep: Matrix, integrals: Matrix, first: int, variables: Cube) -> None:
    """The accumulators, which are the states from `first` on, from their defects while zero."""
    for state in range(first, defects.shape[2]):
        before = 0.0
        for cell in range(len(keep)):
            for point in range(POINTS):
                total = before * keep[cell, state]
                for other in range(POINTS):
                    total += integrals[point, other] * defects[cell, other, state]
                variables[cell, point, state] = total
            before = variables[cell, -1, state]
