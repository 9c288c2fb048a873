"""From the Newton kernels' iterate to a path, in the problem's units."""

from hcvopt_kernels.arrays import Cube, IndexCube, IndexMatrix, Indices, Vector, zero_indices, zeros
from hcvopt_kernels.newton.layout import POINTS, Data, Point
from hcvopt_kernels.newton.mesh import Radau, Transcribed
from hcvopt_kernels.newton.units import Units
from hcvopt_kernels.refinement.instance import Instance, Trajectory, clipped
from hcvopt_kernels.refinement.piecewise import Piecewise, through

# A slack vanishes if the barrier's last fall shrank it so many times more than its multiplier.
_CLEARLY = 10.0
# A constant moves to its bound only from this near, as the states do not follow it there.
_HAIR = 1e-7
TIGHT, LOOSE = 1, -1


def activity_of(points: Point, earlier: Point, cells: int) -> IndexCube:
    """Tapia's test: TIGHT where a slack vanishes with the barrier, LOOSE where its price does."""
    found = zero_indices(cells, POINTS, points.slacks.shape[2])
    for cell in range(cells):
        for point in range(POINTS):
            for row in range(found.shape[2]):
                slack = points.slacks[cell, point, row] / earlier.slacks[cell, point, row]
                price = points.multipliers[cell, point, row] / earlier.multipliers[cell, point, row]
                if _CLEARLY * slack < price:
                    found[cell, point, row] = TIGHT
                elif _CLEARLY * price < slack and points.slacks[cell, point, row] != 1:
                    found[cell, point, row] = LOOSE  # An equality's slack stays 1.
    return found


def shortfall_of(points: Point, activity: IndexCube, data: Data, bounds: int) -> float:
    """How far the controls still are from the bounds that they press on, on average."""
    total = 0.0
    for cell in range(len(activity)):
        for point in range(POINTS):
            for row in range(bounds):
                if activity[cell, point, row] == TIGHT:
                    total += data.share[cell, point, 0] * points.slacks[cell, point, row]
    return total


def others_of(points: Point, activity: IndexCube, units: Units, fixed: int, reach: float) -> Cube:
    """The constants and controls, each on the bound that it presses on if within `reach`."""
    size, count = len(units.states), len(units.others)
    others = zeros(len(activity), POINTS, count)
    for cell in range(len(activity)):
        for point in range(POINTS):
            for i in range(count):
                value = units.offsets[i] + units.others[i] * points.variables[cell, point, size + i]
                for side in range(2):
                    near = points.slacks[cell, point, side * count + i] < (
                        _HAIR if i < fixed else reach
                    )
                    if near and activity[cell, point, side * count + i] == TIGHT:
                        value = units.bounds[side, i]
                others[cell, point, i] = clipped(value, units.bounds[0, i], units.bounds[1, i])
    return others


def path_of(
    problem: Transcribed, points: Point, activity: IndexCube, reach: float, cost: float, gap: float
) -> Trajectory:
    """The first state is the instance's, even where a decision moves it."""
    radau, instance, mesh, rows, _, units = problem
    cells, owners, bounds = len(activity), instance.rows.constraint, 2 * len(units.others)
    fixed, free = len(units.others) - len(instance.low), len(mesh.moves) > 0
    others, edges = others_of(points, activity, units, fixed, reach), zeros(cells + 1)
    for edge in range(cells + 1):
        edges[edge] = mesh.edges[edge] + (others[0, 0, fixed - 1] * mesh.moves[edge] if free else 0)
    first_path = bounds + (owners[-1] + 1 if len(rows) else 0)
    multipliers, prices = zeros(cells, POINTS, len(units.rows)), zeros(len(rows))
    for cell in range(cells):
        for point in range(POINTS):
            found, own = multipliers[cell, point], points.multipliers[cell, point]
            span = radau.weights[point] * (edges[cell + 1] - edges[cell])
            for row in range(len(units.rows)):
                if activity[cell, point, row] != LOOSE and units.rows[row]:
                    unit = units.rows[row] * (1.0 if bounds <= row < first_path else span)
                    found[row] = own[row] * units.cost / unit
    for row in range(len(rows)):
        prices[row] = multipliers[rows[row, 1] - 1, -1, bounds + owners[row]]
    return Trajectory(
        through(edges, radau.node_fit, nodes_of(instance, units, points, cells)),
        through(edges, radau.point_fit, others[:, :, fixed:]),
        Piecewise(edges, costates_of(radau, units, points, cells)),
        prices,
        through(edges, radau.point_fit, multipliers[:, :, first_path:]),
        cost * units.cost,
        accrued_of(owners, rows, prices, units, points, cells),
        gap * units.cost,
        others[0, 0, : fixed - free],
        through(edges, radau.point_fit, multipliers[:, :, :bounds]),
    )


def nodes_of(instance: Instance, units: Units, points: Point, cells: int) -> Cube:
    nodes = zeros(cells, 1 + POINTS, instance.states)
    for state in range(instance.states):
        value = instance.values[state]
        for cell in range(cells):
            nodes[cell, 0, state] = value
            for point in range(POINTS):
                value = points.variables[cell, point, state] * units.states[state]
                nodes[cell, 1 + point, state] = value
    return nodes


def costates_of(radau: Radau, units: Units, points: Point, cells: int) -> Cube:
    """The cubics of hcvopt.solvers.trajectories.radau.costates_from."""
    cubics = zeros(cells, 1 + POINTS, len(units.compartments))
    for state in range(cubics.shape[2]):
        worth, after = units.cost / units.states[state], 0.0
        for cell in range(cells - 1, -1, -1):
            after += worth * points.drops[cell, -1, state]
            for power in range(1 + POINTS):
                total = radau.costates[power, POINTS] * after
                for point in range(POINTS):
                    multiplier = worth * points.costates[cell, point, state]
                    total += radau.costates[power, point] * multiplier
                cubics[cell, power, state] = total
            after = cubics[cell, 0, state]
    return cubics


def accrued_of(
    owners: Indices, rows: IndexMatrix, prices: Vector, units: Units, points: Point, cells: int
) -> Vector:
    """In each cell: the running cost, and the integrals at their rows' prices."""
    accrued = zeros(cells)
    for cell in range(cells):
        for point in range(POINTS):
            accrued[cell] += points.cost[cell, point, 0] * units.cost
    for row in range(len(rows)):
        own, state, before = owners[row], len(units.compartments) + owners[row], 0.0
        for cell in range(rows[row, 0], rows[row, 1] if own < len(units.directions) else 0):
            rise = points.variables[cell, -1, state] - before
            before = points.variables[cell, -1, state]
            accrued[cell] += prices[row] * units.directions[own] * units.states[state] * rise
    return accrued
