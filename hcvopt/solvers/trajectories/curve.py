"""Piecewise polynomials, the form in which every method hands over a trajectory."""

from functools import cache

import numpy as np

from hcvopt_kernels.layout import INSET
from hcvopt_kernels.refinement.piecewise import Piecewise

Fractions = tuple[float, ...]
ENDS: Fractions = (0.0, 1.0)
SIMPSON: Fractions = (0.0, 0.5, 1.0)
# Gauss and Legendre's five points.
_SPREAD = np.sqrt(5 + np.array([2, -2]) * np.sqrt(10 / 7)) / 6
GAUSS: Fractions = tuple((0.5 + np.array([*-_SPREAD, 0, *_SPREAD[::-1]])).tolist())


@cache
def basis(fractions: Fractions, terms: int, derivative: bool = False) -> np.ndarray:
    """The matrix from a polynomial's coefficients to its values, or slopes, at these points."""
    powers, points = np.arange(terms), np.array(fractions)[:, None]
    return powers * points ** np.maximum(powers - 1, 0) if derivative else points**powers


@cache
def fit(fractions: Fractions) -> np.ndarray:
    """The matrix from values at these points to the coefficients of their polynomial."""
    inverse = np.linalg.inv(basis(fractions, len(fractions)))
    return np.where(np.abs(inverse) < 1e-13, 0.0, inverse)


def quadrature(fractions: Fractions) -> np.ndarray:
    """The weights that integrate over a cell from values at these points."""
    return 1 / np.arange(1, len(fractions) + 1) @ fit(fractions)


GAUSS_WEIGHTS = quadrature(GAUSS)


def points_in(edges: np.ndarray, fractions: Fractions) -> np.ndarray:
    """Times (cells, fractions), kept a hair inside their cells to see a jump from that side."""
    starts = edges[:-1, None]
    widths = edges[1:, None] - starts
    inset = np.minimum(INSET * edges[-1], widths / 2)
    return starts + np.minimum(np.maximum(widths * fractions, inset), widths - inset)


def merged(edges: np.ndarray, *others: np.ndarray) -> np.ndarray:
    """These edges and the others that lie within them, less those that only rounding parts."""
    end = edges[-1]
    union = np.sort(np.concatenate([edges, *others]))
    union = union[(union >= 0) & (union < end * (1 - INSET / 2))]
    apart = union[1:] - union[:-1] > end * INSET / 2
    return np.concatenate([union[:1], union[1:][apart], [end]])


def subdivided(edges: np.ndarray, pieces: np.ndarray | int) -> np.ndarray:
    """Each cell cut into its number of equal pieces."""
    counts = np.zeros(len(edges), int)
    counts[1:] = pieces
    counts = counts.cumsum()
    return np.interp(np.arange(counts[-1] + 1), counts, edges)


def located(edges: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each time's cell, and its fraction of that cell."""
    cells = edges[1:-1].searchsorted(times, "right")
    starts = edges.take(cells)
    fractions = (times - starts) / (edges[1:].take(cells) - starts)
    return cells, np.minimum(np.maximum(fractions, 0.0), 1.0)


class Curve(Piecewise):
    """Columns of polynomials in the fraction of each cell. At an edge the later cell holds."""

    __slots__ = ()

    @classmethod
    def through(cls, edges: np.ndarray, fractions: Fractions, values: np.ndarray) -> "Curve":
        """The polynomials through values (cells, fractions, columns). A constant stays exact."""
        coefficients = fit(fractions) @ (values - values[:, :1])
        coefficients[:, 0] += values[:, 0]
        return cls(edges, coefficients)

    @classmethod
    def linear(cls, times: np.ndarray, values: np.ndarray) -> "Curve":
        """Straight lines through values (times, columns). A repeated time is a jump."""
        wide = np.diff(times) > 0
        coefficients = np.stack([values[:-1], np.diff(values, axis=0)], axis=1)
        return cls(np.append(times[:-1][wide], times[-1]), coefficients[wide])

    @classmethod
    def constant(cls, edges: np.ndarray, levels: np.ndarray) -> "Curve":
        """Steps at levels (columns,) or (cells, columns)."""
        coefficients = np.empty((len(edges) - 1, 1, levels.shape[-1]))
        coefficients[:, 0] = levels
        return cls(edges, coefficients)

    def __call__(self, times: np.ndarray) -> np.ndarray:
        """Values (..., columns). Beyond its ends a curve is level."""
        cells, fractions = located(self.edges, times)
        coefficients, fractions = self.coefficients.take(cells, axis=0), fractions[..., None]
        values = coefficients[..., -1, :]
        for power in reversed(range(self.coefficients.shape[1] - 1)):
            values = values * fractions + coefficients[..., power, :]
        return values

    def within(self, fractions: Fractions) -> np.ndarray:
        """Values (cells, fractions, columns)."""
        return basis(fractions, self.coefficients.shape[1]) @ self.coefficients

    def rises(self, fractions: Fractions) -> np.ndarray:
        """Slopes times the cell's width, (cells, fractions, columns)."""
        return basis(fractions, self.coefficients.shape[1], True) @ self.coefficients

    def means(self) -> np.ndarray:
        return 1 / np.arange(1, self.coefficients.shape[1] + 1) @ self.coefficients

    def on(self, edges: np.ndarray) -> "Curve":
        """The same curve on cells that each lie within one of its own."""
        if self.coefficients.shape[:2] == (1, 1):
            return Curve.constant(edges, self.coefficients[0, 0])
        fractions = tuple(np.linspace(0, 1, self.coefficients.shape[1]).tolist())
        return Curve.through(edges, fractions, self(points_in(edges, fractions)))

    def stretched(self, end: float) -> "Curve":
        return Curve(self.edges * (end / self.edges[-1]), self.coefficients)


NO_COLUMNS = Curve.constant(np.array([0.0, 1.0]), np.empty(0))


def divided(horizon: float, division: int | tuple[float, ...]) -> np.ndarray:
    """The edges of so many equal parts of a horizon, or of its parts between these times."""
    ends = np.array([0.0, horizon])
    if isinstance(division, int):
        return subdivided(ends, division)
    return merged(ends, np.array(division, float))
