"""Smooth regression on a few inputs: products of cubic splines, penalised by their roughness."""

from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.linalg import eigh

# Knots for each input, at its quantiles.
_KNOTS = 14
# The most terms, and the fewest rows for each. The roughest products are left out.
_MOST_TERMS, _ROWS_PER_TERM = 240, 5
# So that the design takes 400 MB at most.
_MOST_CELLS = 50_000_000
# A term's penalty is its roughness to this power, as a spline's curvature squared would be.
_PENALTY_POWER = 4
_PENALTIES = 10.0 ** np.arange(-12, 3.1, 0.5)
# Plain cross-validation follows the noise too often, so each parameter counts for more (Kim, Gu).
_CAUTION = 1.4


class Smoother(NamedTuple):
    """The fit is `basis @ coefficients`, about the mean. The basis is orthonormal."""

    basis: np.ndarray  # (rows, terms)
    coefficients: np.ndarray  # (terms, responses)
    shrinkage: np.ndarray  # (terms, responses), from 0 for a term that is dropped to 1


def smoothed(inputs: np.ndarray, responses: np.ndarray) -> Smoother:
    """Each centred response (rows, responses) gets the penalty that cross-validation prefers."""
    rows = len(inputs)
    shapes = [_shapes(column) for column in inputs.T]
    most = min(_MOST_TERMS, rows // _ROWS_PER_TERM, _MOST_CELLS // rows)
    terms = _smoothest([each.shape[1] for each in shapes], most)
    design = np.ones((rows, len(terms)), order="F")
    for j, term in enumerate(terms):
        for each, order in zip(shapes, term, strict=True):
            design[:, j] *= each[:, order] if order else 1
        design[:, j] /= _roughness(term) ** (_PENALTY_POWER / 2)
    design -= design.mean(axis=0)
    strengths, turn = np.linalg.eigh(design.T @ design / rows)
    sound = strengths > 1e-13 * strengths.max(initial=0)
    basis = design @ (turn[:, sound] / np.sqrt(rows * strengths[sound]))
    plain = basis.T @ responses
    shrinkages = strengths[sound] / (strengths[sound] + _PENALTIES[:, None])
    left = (responses**2).sum(axis=0) - (shrinkages * (2 - shrinkages)) @ plain**2
    scores = np.maximum(left, 0) / (rows - 1 - _CAUTION * shrinkages.sum(axis=1))[:, None] ** 2
    shrinkage = shrinkages[scores.argmin(axis=0)].T
    return Smoother(basis, shrinkage * plain, shrinkage)


def _shapes(column: np.ndarray) -> np.ndarray:
    """Orthonormal natural splines at each row: a constant, a line, then ever more wavy ones."""
    if len(knots := np.unique(column)) > _KNOTS:
        knots = np.unique(np.quantile(column, np.linspace(0, 1, _KNOTS), method="nearest"))
    if len(knots) < 2:
        return np.ones((len(column), 1))
    column, knots = ((each - knots[0]) / (knots[-1] - knots[0]) for each in (column, knots))
    spline = CubicSpline(knots, np.eye(len(knots)), bc_type="natural")
    values = spline(column)
    line = np.column_stack([np.ones_like(column), column])
    shapes = np.linalg.qr(np.hstack([line, values @ _waves(spline, values)]))[0]
    return np.asfortranarray(shapes * np.sqrt(len(column)))


def _waves(spline: CubicSpline, values: np.ndarray) -> np.ndarray:
    """The splines that bend, in order of how much their slope changes from knot to knot."""
    bends = np.diff(np.eye(len(spline.x)), 2, axis=0)
    # By rank rather than by value, so that a long tail does not take all the smooth shapes.
    waves = eigh(bends.T @ bends, values.T @ values)[1]
    return waves[:, 2:]


def _roughness(term: tuple[int, ...]) -> float:
    return float(np.prod(1 + np.array(term)))


def _smoothest(sizes: list[int], most: int) -> list[tuple[int, ...]]:
    """The order in each input of each product that is kept. The constant is not among them."""
    terms: list[tuple[int, ...]] = [()]
    for size in sizes:
        longer = [(*term, order) for term in terms for order in range(size)]
        terms = sorted(longer, key=_roughness)[: max(most, len(sizes)) + 1]
    return terms[1:]
