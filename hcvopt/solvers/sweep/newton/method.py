"""The sweep of second order on one mesh."""

import math

import numpy as np

from hcvopt.codegen.array_kernels import array_kernel
from hcvopt.codegen.entries import workspace
from hcvopt.errors import SolveError
from hcvopt.model.core import Core
from hcvopt.solvers.refinement.initial_guess import InitialGuess, first_edges
from hcvopt.solvers.refinement.method import RadauMethod
from hcvopt.solvers.refinement.scaling import compartments, scales_for
from hcvopt.solvers.sweep.newton.model import RADAU_CELL, WHAT, newton_model
from hcvopt.solvers.trajectories.instance import instance_of
from hcvopt.solvers.trajectories.mesh import Mesh, Stretch
from hcvopt.solvers.trajectories.options import Allowance, Options
from hcvopt.solvers.trajectories.path import Path
from hcvopt.solvers.trajectories.radau import clock_of
from hcvopt_kernels.newton import mesh as newton_mesh
from hcvopt_kernels.newton.layout import MAX_ITERATIONS, Ending
from hcvopt_kernels.newton.solve import SEARCH_SIZE, Solved, Task, solve_on
from hcvopt_kernels.newton.units import Scaling

# Cells are cheap, so a first mesh follows each wave of a long horizon, up to so many.
_MOST_FIRST_CELLS = 512
# One call of the kernel passes over so many doubles, in about a tenth of a second.
_DOUBLES_IN_A_CALL = 100_000_000
_FAILURES = {
    Ending.NOT_FINITE: ("The sweep meets NaN or infinite values.", "not finite"),
    Ending.UNBOUNDED: ("The sweep's iterates grow without bound.", "unbounded"),
    Ending.STALLED: ("The sweep finds no step that improves its policy.", "not converged"),
    Ending.NONE: ("The sweep does not settle.", "not converged"),
}
_FIXED = np.empty(0), np.empty((0, 0, 0))
_solve_on = array_kernel(solve_on, WHAT)
_workspace_size = array_kernel(newton_mesh.workspace_size, WHAT)


class NewtonSweep(RadauMethod):
    name, max_cells = "sweep", 10_000

    def __init__(
        self, core: Core, options: Options, initial: InitialGuess, stretch: Stretch | None = None
    ) -> None:
        self.core, self.options, self.initial, self.stretch = core, options, initial, stretch
        self._compartments = compartments(core, initial)
        self._scaling: Scaling | None = None

    def first_edges(self) -> np.ndarray:
        return first_edges(self.initial, self.rounded, _MOST_FIRST_CELLS)

    def rounded(self, cells: int) -> int:
        return newton_mesh.whole_blocks(cells)

    def solve(self, mesh: Mesh, guess: Path, size: float, allowance: Allowance) -> Path:
        given = self.task(guess, mesh.edges[-1]), self.cells_of(mesh), guess.trajectory(), size
        doubles = _workspace_size(given[0].model, *mesh.held.shape)
        state, space, taken = np.zeros(SEARCH_SIZE), workspace(doubles), 0
        while True:
            try:
                most = taken + allowance.iterations_left(max(_DOUBLES_IN_A_CALL // doubles, 1))
            except SolveError as limit:
                limit.last_iterate = self._path(_solve_on(*given, state, space, taken))
                raise
            found = _solve_on(*given, state, space, most)
            allowance.iterations += found.iterations - taken
            taken = found.iterations
            if found.ending == Ending.CONVERGED:
                return self._path(found)
            if found.ending or taken >= MAX_ITERATIONS:
                cause, status = _FAILURES[Ending(found.ending)]
                raise SolveError(
                    cause, "Give a `start`, or try the other method.", status, self._path(found)
                )

    def task(self, guess: Path, horizon: float) -> Task:
        """The first warm guess's scales are kept."""
        core, warm = self.core, not math.isnan(guess.cost)
        scaling = (self._scaling if warm else None) or self._scaling_for(guess)
        self._scaling = scaling if warm else None
        bounds = np.array(core.decision_bounds)
        if self.stretch:
            bounds = np.column_stack([bounds, np.subtract(self.stretch[:2], horizon)])
        model = newton_model(core.graph, core.derivation, bool(self.stretch))
        return Task(
            model,
            instance_of(core, horizon),
            scaling._replace(constant_bounds=bounds),
            self.options.tol,
        )

    def _scaling_for(self, guess: Path) -> Scaling:
        scales = scales_for(self.core, guess, self.initial, 1.0)
        others = np.concatenate(
            [scales.decisions, [scales.horizon] * bool(self.stretch), scales.controls]
        )
        directions = np.array([c.direction for c in self.core.graph.of_kind("integral")], float)
        return Scaling(
            scales.states, others, scales.constraints, directions, self._compartments, None
        )

    def cells_of(self, mesh: Mesh) -> newton_mesh.Mesh:
        period, moving = np.arange(len(mesh.held)) if mesh.period is None else mesh.period, _FIXED
        if self.stretch:
            moving = (
                self.stretch.rates(mesh.edges),
                clock_of(self.core, mesh.edges, self.stretch)[1],
            )
        return newton_mesh.Mesh(mesh.edges, mesh.held, period, *moving)

    def _path(self, found: Solved) -> Path:
        core, path = self.core, Path.of(found.path)
        if core.derivation.decided_states:
            move = core.with_decisions(path.decisions).x0 - core.x0
            path.states.coefficients[0] += RADAU_CELL.node_fit[:, :1] * move
        return path
