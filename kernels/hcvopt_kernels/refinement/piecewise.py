"""Piecewise polynomials, for kernels on arrays. See hcvopt.solvers.trajectories.curve."""

from typing import NamedTuple

from hcvopt_kernels.arrays import Cube, Matrix, Vector, zeros
from hcvopt_kernels.layout import INSET


class Piecewise(NamedTuple):
    edges: Vector
    coefficients: Cube  # (cells, terms, columns), the constant first


def points_in(edges: Vector, fractions: Vector, times: Matrix) -> None:
    """Times (cells, fractions), kept a hair inside their cells to see a jump from that side."""
    for cell in range(len(edges) - 1):
        width = edges[cell + 1] - edges[cell]
        inset = min(INSET * edges[-1], width / 2)
        for point in range(len(fractions)):
            times[cell, point] = edges[cell] + min(
                max(width * fractions[point], inset), width - inset
            )


def within(coefficients: Cube, fractions: Vector, values: Cube) -> None:
    """Fill the first columns of `values` (cells, fractions, columns)."""
    cells, _, columns = coefficients.shape
    for column in range(columns):
        for cell in range(cells):
            for point in range(len(fractions)):
                values[cell, point, column] = horner(
                    coefficients[cell, :, column], fractions[point]
                )


def horner(coefficients: Vector, fraction: float) -> float:
    value = coefficients[-1]
    for power in range(len(coefficients) - 2, -1, -1):
        value = value * fraction + coefficients[power]
    return value


def cell_of(edges: Vector, time: float, cell: int) -> int:
    """The cell that holds this time, sought from an earlier one on."""
    while cell < len(edges) - 2 and edges[cell + 1] <= time:
        cell += 1
    return cell


def fraction_of(edges: Vector, cell: int, time: float) -> float:
    return min(max((time - edges[cell]) / (edges[cell + 1] - edges[cell]), 0.0), 1.0)


def sample(curve: Piecewise, times: Matrix, values: Cube) -> None:
    """Fill the first columns of `values` with the curve at increasing times (cells, points)."""
    own, columns = 0, curve.coefficients.shape[2]
    for cell in range(len(times) if columns else 0):
        for point in range(times.shape[1]):
            own = cell_of(curve.edges, times[cell, point], own)
            fraction = fraction_of(curve.edges, own, times[cell, point])
            for column in range(columns):
                values[cell, point, column] = horner(curve.coefficients[own, :, column], fraction)


def through(edges: Vector, fit: Matrix, values: Cube) -> Piecewise:
    """The polynomials with coefficients `fit @ values` in each cell. A constant stays exact."""
    cells, terms, columns = values.shape
    coefficients = zeros(cells, terms, columns)
    for cell in range(cells):
        for column in range(columns):
            first = coefficients[cell, 0, column] = values[cell, 0, column]
            for point in range(1, terms):
                rise = values[cell, point, column] - first
                for power in range(terms):
                    coefficients[cell, power, column] += fit[power, point] * rise
    return Piecewise(edges, coefficients)


def parabolas(curve: Piecewise, edges: Vector, found: Cube) -> None:
    """On segments that each lie within one cell: (segments, columns, powers of the time since)."""
    own = 0
    for segment in range(len(edges) - 1):
        start, width = edges[segment], edges[segment + 1] - edges[segment]
        own = cell_of(curve.edges, start + width / 2, own)
        low = fraction_of(curve.edges, own, start)
        high = fraction_of(curve.edges, own, start + width)
        for column in range(curve.coefficients.shape[2]):
            terms = curve.coefficients[own, :, column]
            first = found[segment, column, 0] = horner(terms, low)
            middle, last = horner(terms, (low + high) / 2) - first, horner(terms, high) - first
            found[segment, column, 1] = (4 * middle - last) / width
            found[segment, column, 2] = (2 * last - 4 * middle) / width**2
