"""Piecewise polynomials on arrays. See hcvopt.solvers.trajectories.curve."""

from typing import NamedTuple

from hcvopt_kernels.arrays import Cube, Matrix, Vector


class Piecewise(NamedTuple):
    edges: Vector
    coefficients: Cube  # (cells, terms, columns), the constant first


def cell_of(curve: Piecewise, time: float, cell: int) -> int:
    """The cell that holds this time, sought from an earlier one on."""
    while cell < len(curve.coefficients) - 1 and curve.edges[cell + 1] <= time:
        cell += 1
    return cell


def value_at(curve: Piecewise, cell: int, time: float, column: int) -> float:
    start, coefficients = curve.edges[cell], curve.coefficients
    fraction = min(max((time - start) / (curve.edges[cell + 1] - start), 0.0), 1.0)
    value = coefficients[cell, -1, column]
    for power in range(coefficients.shape[1] - 2, -1, -1):
        value = value * fraction + coefficients[cell, power, column]
    return value


def sample(curve: Piecewise, times: Matrix, values: Cube, first: int) -> None:
    """Write the curve at increasing times (cells, points) to `values`, from the column `first`."""
    own = 0
    for cell in range(times.shape[0]):
        for point in range(times.shape[1]):
            own = cell_of(curve, times[cell, point], own)
            for column in range(curve.coefficients.shape[2]):
                values[cell, point, first + column] = value_at(
                    curve, own, times[cell, point], column
                )


def parabolas(curve: Piecewise, edges: Vector, found: Cube) -> None:
    """On segments that each lie within one cell: (segments, columns, powers of the time since)."""
    own = 0
    for segment in range(len(edges) - 1):
        start, width = edges[segment], edges[segment + 1] - edges[segment]
        own = cell_of(curve, start + width / 2, own)
        for column in range(curve.coefficients.shape[2]):
            first = found[segment, column, 0] = value_at(curve, own, start, column)
            middle = value_at(curve, own, start + width / 2, column) - first
            last = value_at(curve, own, start + width, column) - first
            found[segment, column, 1] = (4 * middle - last) / width
            found[segment, column, 2] = (2 * last - 4 * middle) / width**2
