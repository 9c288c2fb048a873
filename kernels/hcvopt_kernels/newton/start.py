"""From a guess to the Newton kernels' first iterate."""

from math import inf, isnan, sqrt

from hcvopt_kernels.arrays import Cube, Matrix, zeros
from hcvopt_kernels.newton.layout import POINTS, Data, Point
from hcvopt_kernels.newton.mesh import Mesh, Transcribed
from hcvopt_kernels.refinement.instance import Trajectory, clipped
from hcvopt_kernels.refinement.piecewise import sample

# A guess moves inside its bounds by at most this share of their range.
_MOST_ROOM = 0.25
# An empty compartment starts with this trace, as a root has no slope at zero.
_TRACE = 1e-6


def start_from(problem: Transcribed, guess: Trajectory, barrier: float, points: Point) -> None:
    """Put the points, which are zero, on this barrier's central path and near the guess."""
    mesh, size = problem.mesh, len(problem.units.states)
    times, stretch = zeros(len(mesh.held), POINTS), guess.states.edges[-1] / mesh.edges[-1]
    for cell in range(len(times)):
        for point in range(POINTS):
            times[cell, point] = problem.data.clock[cell, point, 0] * stretch
    if not isnan(guess.cost):
        take_multipliers(problem, guess, times, points)
    others = points.variables[:, :, size:]
    sample(guess.states, times, points.variables)
    sample(guess.controls, times, others[:, :, others.shape[2] - mesh.held.shape[1] :])
    centre(problem, guess, barrier, points)
    tie(mesh, problem.data, others)
    fill_last_block(len(times), points)
    set_bounds_slacks(problem.units.limits, others, points.slacks)


def take_multipliers(problem: Transcribed, guess: Trajectory, times: Matrix, points: Point) -> None:
    rows, data, units = problem.rows, problem.data, problem.units
    n, bounds, multipliers = len(units.compartments), 2 * len(units.others), points.multipliers
    first_path = multipliers.shape[2] - guess.path_prices.coefficients.shape[2]
    sample(guess.costates, times, points.costates)
    sample(guess.path_prices, times, multipliers[:, :, first_path:])
    if guess.bound_prices.coefficients.shape[2] == bounds:
        sample(guess.bound_prices, times, multipliers)
    for row in range(len(rows)):
        own, price = problem.instance.rows.constraint[row], guess.prices[row]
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


def centre(problem: Transcribed, guess: Trajectory, barrier: float, points: Point) -> None:
    """Scale the variables, and move them inside their bounds."""
    data, units = problem.data, problem.units
    size, count = len(units.states), len(units.others)
    for cell in range(len(problem.mesh.held)):
        for point in range(POINTS):
            own, room = points.variables[cell, point], points.slacks[cell, point]
            for state in range(len(units.compartments)):
                own[state] /= units.states[state]
                if isnan(guess.cost) and units.compartments[state] and own[state] == 0:
                    own[state] = _TRACE
            # A row that has a price is as near as the barrier allows, and any other has room.
            for row in range(len(room)):
                weight, price = data.share[cell, point, 0], sqrt(barrier)
                if row >= 2 * count:
                    weight = data.weights[cell, point, row - 2 * count]
                if weight > 0 and points.multipliers[cell, point, row] > weight * price:
                    price = points.multipliers[cell, point, row] / weight
                room[row] = barrier / price if weight > 0 else 1.0
            for i in range(count):
                value = guess.decisions[i] if i < len(guess.decisions) else own[size + i]
                value = value / units.others[i] if units.others[i] else 0.0
                most = _MOST_ROOM * (units.limits[1, i] - units.limits[0, i])
                low = units.limits[0, i] + min(room[i], most)
                own[size + i] = clipped(value, low, units.limits[1, i] - min(room[count + i], most))


def fill_last_block(cells: int, points: Point) -> None:
    """Cells of no width stay where the last real one ends."""
    for cell in range(cells, len(points.variables)):
        for point in range(POINTS):
            for i in range(points.variables.shape[2]):
                points.variables[cell, point, i] = points.variables[cells - 1, -1, i]
            for row in range(points.slacks.shape[2]):
                points.slacks[cell, point, row] = 1.0


def set_bounds_slacks(limits: Matrix, others: Cube, slacks: Cube) -> None:
    cells, _, count = others.shape
    for i in range(count):
        low, high = limits[0, i], limits[1, i]
        for cell in range(cells):
            for point in range(POINTS):
                slacks[cell, point, i] = others[cell, point, i] - low if low > -inf else 1.0
                slacks[cell, point, count + i] = (
                    high - others[cell, point, i] if high < inf else 1.0
                )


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
