"""Radau's cell of three points, the implicit scheme of fifth order."""

import numpy as np

from hcvopt.model.core import Core
from hcvopt.solvers.trajectories.curve import Curve, Fractions, basis, points_in, quadrature
from hcvopt.solvers.trajectories.mesh import Stretch

RADAU: Fractions = (0.4 - 0.06**0.5, 0.4 + 0.06**0.5, 1.0)
NODES: Fractions = (0.0, *RADAU)
WEIGHTS = quadrature(RADAU)
# From a cubic's values at the nodes to its slopes at the Radau points.
SLOPES = basis(RADAU, 4, True) @ np.linalg.inv(basis(NODES, 4))
# From slopes at the Radau points to the coefficients of their cubic, but its constant.
_RISING = np.linalg.inv(basis(RADAU, 4, True)[:, 1:])
# From the multipliers of a cell's equations, then the costate after it, to the costate's cubic.
COSTATES = np.block(
    [[-SLOPES[:, 0], 0.0], [-_RISING / WEIGHTS @ SLOPES[:, 1:].T, _RISING[:, -1:] / WEIGHTS[-1]]]
)


def clock_of(core: Core, edges: np.ndarray, stretch: Stretch | None) -> tuple[np.ndarray, ...]:
    """Each point's time, width and inputs, and how fast they grow with a horizon that is free."""

    def at(edges: np.ndarray) -> np.ndarray:
        clock = np.empty((len(edges) - 1, len(RADAU), 2 + len(core.tables)))
        clock[..., 0], clock[..., 1] = points_in(edges, RADAU), np.diff(edges)[:, None]
        clock[..., 2:] = core.inputs_at(clock[..., 0])
        return clock

    clock = at(edges)
    if stretch is None:
        return clock, clock[..., :0]
    # Everything is linear in the horizon within its range, so a difference is exact.
    step = (max(stretch[:2], key=lambda end: abs(end - edges[-1])) - edges[-1]) / 2
    return clock, (at(edges + step * stretch.rates(edges)) - clock) / step


def costates_from(edges: np.ndarray, multipliers: np.ndarray, drops: np.ndarray) -> Curve:
    """Cubics from the multipliers of the equations, (cells, 3, states).

    `drops` (cells, states) is how far the costates fall at the end of each cell, to 0 at the last.
    Stationarity in a cell's first state gives the costate there. Stationarity in the others gives
    its slope at each Radau point.
    """
    coefficients, after = COSTATES[:, :-1] @ multipliers, drops.copy()
    after[:-1] += coefficients[1:, 0]
    coefficients += COSTATES[:, -1:] * after[:, None]
    return Curve(edges, coefficients)
