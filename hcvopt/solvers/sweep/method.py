"""The sweep of first order on any one mesh: the textbook's, and for what fixed meshes miss."""

import numpy as np

from hcvopt.errors import SolveError
from hcvopt.model.core import Core
from hcvopt.solvers.optimality.hamiltonian import shape_of
from hcvopt.solvers.refinement.diagnosis import oscillating
from hcvopt.solvers.refinement.initial_guess import InitialGuess
from hcvopt.solvers.sweep.discretisation import Discretisation, Sweeper
from hcvopt.solvers.trajectories.curve import subdivided
from hcvopt.solvers.trajectories.mesh import Mesh
from hcvopt.solvers.trajectories.options import Allowance, Options
from hcvopt.solvers.trajectories.path import Path
from hcvopt_kernels.layout import GAP, PASSES, RESULT_SIZE, STATUS, Status

# These problems defeated fixed meshes, so L-BFGS remembers more and runs longer.
_MEMORY, _MAX_PASSES = 16, 2000
# No cell of the first mesh is longer than one in so many of the horizon.
_FIRST_CELLS = 32
# The gap to reach, as a share of `tol`. The objective hardly feels a singular arc, so the shape
# of one needs the second.
_GAP_SHARE, _SINGULAR_GAP_SHARE = 1e-3, 1e-5
# The kernel cannot be interrupted, so one call does at most so many passes times cells and states.
_WORK_PER_CALL = 3e7
# Each call forgets the curvature, so it gets at least so many passes.
_FEWEST_PASSES = 20


class Sweep:
    name, order, max_cells = "sweep", 4, 20_000

    def __init__(self, core: Core, options: Options, initial: InitialGuess) -> None:
        if initial.stiff and not options.mesh:
            cause = "The problem is stiff: explicit steps cannot follow it."
            raise SolveError(cause, "Leave out `relaxation`.", "stiff")
        self.core, self.options, self.initial = core, options, initial

    def first_edges(self) -> np.ndarray:
        """The integrator's steps were stable, so these shorter ones are."""
        edges = self.initial.states.edges
        return subdivided(
            edges, np.ceil(np.diff(edges) / edges[-1] * _FIRST_CELLS).clip(2).astype(int)
        )

    def rounded(self, cells: int) -> int:
        return cells

    def solve(self, mesh: Mesh, guess: Path, size: float, allowance: Allowance) -> Path:
        core, tol, relaxation = self.core, self.options.tol, self.options.relaxation or 0.0
        level, values = Discretisation(core, mesh), core.values
        variables, prices = level.variables_of(guess.controls), guess.prices
        singular = shape_of(core.graph).affine.any() and not relaxation
        share = _SINGULAR_GAP_SHARE if singular else _GAP_SHARE
        per_call = max(int(_WORK_PER_CALL / (level.steps * len(core.states))), _FEWEST_PASSES)
        result, used = np.empty(RESULT_SIZE + len(prices)), 0
        while used < _MAX_PASSES:
            try:
                passes = allowance.iterations_left(min(per_call, _MAX_PASSES - used))
            except SolveError as error:
                error.last_iterate = level.path(core, variables, prices) if used else None
                raise
            sweeper = Sweeper(
                core,
                [level],
                tol=tol,
                target=max(share * tol, 1e-16),
                max_passes=passes,
                memory=_MEMORY,
                relaxation=relaxation,
            )
            sweeper.run(values, result, variables, warm=(0, np.append(variables, prices)))
            prices, used = result[RESULT_SIZE:].copy(), used + int(result[PASSES])
            allowance.iterations += int(result[PASSES])
            if result[PASSES] < passes or result[STATUS] <= Status.UNRESOLVED:
                break
        path = level.path(core, variables, prices)._replace(slack=result[GAP])
        if result[STATUS] == Status.NOT_FINITE and relaxation:
            raise oscillating(relaxation, path)
        if result[STATUS] == Status.NOT_FINITE:
            advice = 'Try method="collocation".'
            raise SolveError("The sweep meets NaN or infinite values.", advice, "not finite", path)
        if result[STATUS] == Status.INFEASIBLE:
            advice = 'Try method="collocation".'
            raise SolveError("The sweep cannot meet the constraints.", advice, "infeasible", path)
        return path
