"""Piecewise polynomials on arrays. See hcvopt.solvers.trajectories.curve."""

from typing import NamedTuple

from hcvopt_kernels.arrays import Cube, Matrix, Vector


class Piecewise(NamedTuple):
    edges: Vector
    coefficients: Cube  # (cells, terms, columns), the constant first


def sample(curve: Piecewise, times: Matrix, values: Cube, first: int) -> None:
    """Write the curve at increasing times (cells, points) to `values`, from the column `first`."""
    edges, coefficients, own = curve.edges, curve.coefficients, 0
    cells, terms, columns = coefficients.shape
    for cell in range(times.shape[0]):
        for point in range(times.shape[1]):
            time = times[cell, point]
            while own < cells - 1 and edges[own + 1] <= time:
                own += 1
            fraction = min(max((time - edges[own]) / (edges[own + 1] - edges[own]), 0.0), 1.0)
            for column in range(columns):
                value = coefficients[own, terms - 1, column]
                for power in range(terms - 2, -1, -1):
                    value = value * fraction + coefficients[own, power, column]
                values[cell, point, first + column] = value
