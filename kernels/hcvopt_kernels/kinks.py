"""What a solve with slacks says of each kink. See hcvopt.solvers.selection.kinks.conversion."""

from typing import NamedTuple

from hcvopt_kernels.arrays import Cube, Matrix, Vector

# A row of findings for each kink. Two burdens, one for each branch, come last.
PENALTY, CONCAVITY, LOOSENESS, ROUNDING, BURDENS, FINDINGS = 0, 1, 2, 3, 4, 6


class Slacks(NamedTuple):
    """The last axis runs over the kinks, or over the two branches of each in turn."""

    edges: Vector
    quadrature: Vector  # the weights of the method's points in a cell
    values: Cube  # (cells, points, kinks)
    branches: Cube  # in the slacks' units, at the same points and then at the audit's
    weights: Vector  # of each penalty, per unit of time
    sizes: Vector


def price_branches(slacks: Slacks, prices: Cube, findings: Matrix) -> None:
    """Turn the `prices` of the slacks' constraints into the branches', and add to the `findings`.

    Those are kept in the cells that ride a kink, or cross one that an optimum could ride. Elsewhere
    the formulas' own derivative holds, and the audit may search beyond the kink.
    """
    cells, points, kinks = slacks.values.shape
    for k in range(kinks):
        one, two = 2 * k, 2 * k + 1
        for cell in range(cells):
            branches, width = slacks.branches[cell], slacks.edges[cell + 1] - slacks.edges[cell]
            riding, mass = False, 0.0
            for point in range(points):
                span, slack = width * slacks.quadrature[point], slacks.values[cell, point, k]
                room, other_room = slack - branches[point, one], slack - branches[point, two]
                price = prices[cell, point, one] - slacks.weights[k] * other_room
                other_price = prices[cell, point, two] - slacks.weights[k] * room
                prices[cell, point, one], prices[cell, point, two] = price, other_price
                total = price + other_price
                riding |= total > 0 and min(price, other_price) > total * abs(room - other_room)
                mass += total
                findings[k, PENALTY] += span * max(slacks.weights[k] * room * other_room, 0.0)
                findings[k, CONCAVITY] += span * max(-total, 0.0)
                loose = span * min(room, other_room) / slacks.edges[cells]
                findings[k, LOOSENESS] += loose
                findings[k, ROUNDING] += loose * (total < 0)
                findings[k, BURDENS] += span * price
                findings[k, BURDENS + 1] += span * other_price
            below = above = False
            for point in range(len(branches)):
                below |= branches[point, one] <= branches[point, two]
                above |= branches[point, one] >= branches[point, two]
            kept = (riding or (below and above and mass >= 0)) / slacks.sizes[k]
            for point in range(points):
                prices[cell, point, one] *= kept
                prices[cell, point, two] *= kept
