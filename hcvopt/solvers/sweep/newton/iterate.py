"""A problem on one mesh: its units, and the way from a Path to the kernels' points and back."""

import math

import numpy as np

from hcvopt.codegen.array_kernels import array_kernel
from hcvopt.model.core import Core
from hcvopt.solvers.refinement.scaling import Scales
from hcvopt.solvers.sweep.newton.program import WHAT, Program
from hcvopt.solvers.sweep.newton.routines import Values, newton_model
from hcvopt.solvers.trajectories.curve import Curve
from hcvopt.solvers.trajectories.mesh import Mesh, Stretch
from hcvopt.solvers.trajectories.path import Path
from hcvopt.solvers.trajectories.radau import NODES, RADAU, SLOPES, WEIGHTS, clock_of, costates_from
from hcvopt.solvers.trajectories.rows import rows_of
from hcvopt_kernels import newton_transfer
from hcvopt_kernels.newton_layout import POINTS
from hcvopt_kernels.newton_mesh import Cells
from hcvopt_kernels.newton_transfer import Found, Guess, Units

# From the rates at a cell's points, times its width, to their integrals up to each point.
_INTEGRALS = np.linalg.inv(SLOPES[:, 1:])
_NO_PRICES = Curve.constant(np.array([0.0, 1.0]), np.empty(0))
# The limits of a dummy variable.
_ANYWHERE = np.array([[-1.0], [1.0]])
_start_from = array_kernel(newton_transfer.start_from, WHAT)
_accumulate = array_kernel(newton_transfer.accumulate, WHAT)
_read = array_kernel(newton_transfer.read, WHAT)


class Transcribed:
    def __init__(
        self,
        core: Core,
        mesh: Mesh,
        scales: Scales,
        stretch: Stretch | None,
        compartments: np.ndarray,
    ) -> None:
        self.core, self.stretch, edges = core, stretch, mesh.edges
        self._units = units = _units_of(core, edges[-1], scales, stretch, compartments)
        bounded = np.isfinite(units.limits).ravel()
        values = Values(
            core.values[:-1],
            np.concatenate([np.zeros(len(units.states)), units.offsets]),
            np.concatenate([units.states, units.others]),
            np.where(bounded, units.limits.ravel(), 0.0),
            bounded,
            scales.constraints,
            [scales.cost],
            compartments,
        )
        rows = rows_of(core, edges[-1])
        period = np.arange(len(mesh.held)) if mesh.period is None else mesh.period
        self._mesh = Cells(
            edges, mesh.held, period, WEIGHTS, rows.constraint, *rows.edges_in(edges)
        )
        model, clock = (
            newton_model(core.graph, core.derivation, bool(stretch)),
            clock_of(core, edges, stretch),
        )
        self.program = Program(model, self._mesh, np.concatenate(values), clock)

    def start(self, path: Path, barrier: float) -> None:
        """Give the program the iterate on this barrier's central path that is nearest a guess.

        The guess's multipliers are used too, unless it is cold.
        """
        program, mesh, n = self.program, self._mesh, len(self.core.states)
        multipliers = path.costates, path.prices, path.path_prices, path.bound_prices or _NO_PRICES
        warm = not math.isnan(path.cost)
        guess = Guess(path.states, path.controls, path.decisions, warm, *multipliers)
        times = program.data.clock[: len(mesh.held), :, 0] * (path.horizon / mesh.edges[-1])
        _start_from(guess, times, mesh, program.data, self._units, barrier, program.given)
        if len(self._units.directions):
            program.settle(barrier)
            _accumulate(program.found.defects, program.keep, _INTEGRALS, n, program.given.variables)

    def path(self, reach: float = np.inf) -> tuple[Path, float]:
        """The iterate, and how far its controls are from the bounds that they press on.

        They are put there, unless that is on average beyond `reach`. Then only the near ones are.
        """
        core, program, mesh, units = self.core, self.program, self._mesh, self._units
        (cells, m), n, count = mesh.held.shape, len(core.states), len(units.others)
        # The others, and the prices of the bounds and the path, go through one fit.
        curves = np.empty((cells, POINTS, 3 * count + len(core.graph.of_kind("path"))))
        found = Found(
            np.empty((cells, 1 + POINTS, n)),
            curves[..., :count],
            np.empty((cells, POINTS, n)),
            np.empty((cells, n)),
            curves[..., count : 3 * count],
            curves[..., 3 * count :],
            np.empty(len(mesh.constraint)),
            np.empty(cells),
        )
        shortfall = _read(program.found, program.earlier, mesh, program.data, units, reach, found)
        decisions, edges = found.others[0, 0, : len(core.graph.decisions)].copy(), mesh.edges
        if self.stretch:
            edges = edges + found.others[0, 0, len(decisions)] * self.stretch.rates(edges)
        found.nodes[0, 0] = core.with_decisions(decisions).x0
        curves[..., count:] /= (edges[1:] - edges[:-1])[:, None, None] * WEIGHTS[:, None]
        fitted = Curve.through(edges, RADAU, curves).coefficients
        path = Path(
            Curve.through(edges, NODES, found.nodes),
            Curve(edges, fitted[..., count - m : count]),
            costates_from(edges, found.costates, found.drops),
            found.prices,
            Curve(edges, fitted[..., 3 * count :]),
            float(program.search["cost"] * units.cost),
            found.accrued,
            float(program.search["gap"] * units.cost),
            decisions=decisions,
            bound_prices=Curve(edges, fitted[..., count : 3 * count]),
        )
        return path, shortfall


def _units_of(
    core: Core, horizon: float, scales: Scales, stretch: Stretch | None, compartments: np.ndarray
) -> Units:
    parts = [(core.decision_bounds, scales.decisions), (core.bounds, scales.controls)]
    if stretch:
        parts.insert(
            1,
            (
                (np.array([stretch.low - horizon]), np.array([stretch.high - horizon])),
                [scales.horizon],
            ),
        )
    bounds = np.concatenate([ends for ends, _ in parts], axis=1)
    units = np.concatenate([sizes for _, sizes in parts])
    integrals, pinned = core.graph.of_kind("integral"), bounds[0] == bounds[1]
    return Units(
        np.concatenate([scales.states, scales.constraints[: len(integrals)]]),
        np.where(pinned, 0.0, units),
        np.where(pinned, bounds[0], 0.0),
        bounds,
        np.where(pinned, _ANYWHERE, bounds / units),
        scales.constraints,
        np.array([constraint.direction for constraint in integrals], float),
        scales.cost,
        compartments,
    )
