"""A method's answer on one mesh, in a form that does not depend on the method."""

from typing import NamedTuple

import numpy as np

from hcvopt.solvers.trajectories.curve import NO_COLUMNS, Curve
from hcvopt_kernels.refinement.instance import Trajectory


class Path(NamedTuple):
    """Everything is for minimising: `cost` is the objective, negated if that is maximised."""

    states: Curve
    controls: Curve  # to be clipped to their bounds
    costates: Curve  # they jump at the dates of terminal constraints
    prices: np.ndarray  # the multiplier of each row of the integral and terminal constraints
    path_prices: Curve  # the multipliers of path constraints, per unit of time
    cost: float = np.nan
    # What the method's own quadrature gave in each cell for the cost and the priced integrals.
    accrued: np.ndarray = np.empty(0)
    # What its optimiser may have left ungained on this mesh.
    slack: float = 0.0
    # What its errors were measured against, where the cost itself is too near 0.
    size: float = 0.0
    decisions: np.ndarray = np.empty(0)
    # Whether multipliers show that H bends upward at each abs, min or max within reach.
    convex_kinks: bool = False
    # The multipliers of the bounds, per unit of time, for a method that can start from them.
    bound_prices: Curve | None = None

    @classmethod
    def of(cls, found: Trajectory) -> "Path":
        """From a kernel."""
        curves = Curve(*found.states), Curve(*found.controls), Curve(*found.costates)
        whole = cls(*curves, found.prices, Curve(*found.path_prices), found.cost, found.accrued)
        bound_prices = Curve(*found.bound_prices)
        return whole._replace(
            slack=found.slack, decisions=found.decisions, bound_prices=bound_prices
        )

    def trajectory(self) -> Trajectory:
        """For a kernel."""
        return Trajectory._make((*self[:8], self.decisions, self.bound_prices or NO_COLUMNS))

    @property
    def edges(self) -> np.ndarray:
        return self.states.edges

    @property
    def horizon(self) -> float:
        return float(self.states.edges[-1])

    def all_prices(self) -> np.ndarray:
        """Each row's price, then the integral of each path constraint's."""
        return np.append(self.prices, np.diff(self.path_prices.edges) @ self.path_prices.means())

    def on(self, edges: np.ndarray) -> "Path":
        """The same path on cells that each lie within one of its own."""
        counts = np.interp(edges, self.edges, np.append(0.0, np.cumsum(self.accrued)))
        states, controls, costates = (curve.on(edges) for curve in self[:3])
        return self._replace(
            states=states,
            controls=controls,
            costates=costates,
            path_prices=self.path_prices.on(edges),
            accrued=np.diff(counts),
        )
