"""The sweep of second order on one mesh."""

import numpy as np

from hcvopt.errors import SolveError
from hcvopt.model.core import Core
from hcvopt.solvers.refinement.initial_guess import InitialGuess, first_edges
from hcvopt.solvers.refinement.method import RadauMethod
from hcvopt.solvers.refinement.scaling import Scales, compartments, scales_for
from hcvopt.solvers.sweep.newton.iterate import Transcribed
from hcvopt.solvers.trajectories.mesh import Mesh, Stretch
from hcvopt.solvers.trajectories.options import Allowance, Options
from hcvopt.solvers.trajectories.path import Path
from hcvopt_kernels.newton_layout import WIDTH, Ending

# The first barrier: from a constant policy, and at least, from an optimum under other conditions.
_COLD, _WARM = 1e-2, 1e-5
# The last is this share of `tol`, as each bound and constraint withholds that much.
# Near rounding, a larger share must do.
_LAST_SHARE, _TIGHT_SHARE, _TIGHT_BARRIER, _LEAST_BARRIER = 1e-3, 0.03, 1e-12, 1e-14
# Controls are put on the bounds that they press on, which the states do not follow. While that
# moves them by more than this share of `tol`, the barrier falls further.
_SNAP = 0.3
# Cells are cheap, so a first mesh follows each wave of a long horizon, up to so many.
_MOST_FIRST_CELLS = 512
_FAILURES = {
    Ending.NOT_FINITE: ("The sweep meets NaN or infinite values.", "not finite"),
    Ending.UNBOUNDED: ("The sweep's iterates grow without bound.", "unbounded"),
    Ending.STALLED: ("The sweep finds no step that improves its policy.", "not converged"),
    Ending.NONE: ("The sweep does not settle.", "not converged"),
}


class NewtonSweep(RadauMethod):
    name, max_cells = "sweep", 10_000

    def __init__(
        self, core: Core, options: Options, initial: InitialGuess, stretch: Stretch | None = None
    ) -> None:
        self.core, self.options, self.initial, self.stretch = core, options, initial, stretch
        self._compartments = compartments(core, initial)
        self._scales: Scales | None = None

    def first_edges(self) -> np.ndarray:
        return first_edges(self.initial, self.rounded, _MOST_FIRST_CELLS)

    def rounded(self, cells: int) -> int:
        """The lanes of a block cost the same, filled or not."""
        return -(-cells // WIDTH) * WIDTH

    def solve(self, mesh: Mesh, guess: Path, size: float, allowance: Allowance) -> Path:
        tol, warm = self.options.tol, not np.isnan(guess.cost)
        scales = (self._scales if warm else None) or scales_for(self.core, guess, self.initial, 1.0)
        self._scales = scales if warm else None
        scales = scales._replace(cost=size)
        barrier = min(max(_WARM, guess.slack / size), _COLD) if warm else _COLD
        problem = Transcribed(self.core, mesh, scales, self.stretch, self._compartments)
        problem.start(guess, barrier)
        program, allowed = problem.program, _SNAP * tol
        program.aim(barrier, max(_LAST_SHARE * tol, min(_TIGHT_SHARE * tol, _TIGHT_BARRIER)))
        try:
            while (ending := program.iterate(allowance)) is Ending.CONVERGED:
                path, shortfall = problem.path(allowed)
                if not (shortfall > allowed and program.go_further(_LEAST_BARRIER)):
                    return path
        except SolveError as limit:
            limit.last_iterate = problem.path()[0]
            raise
        cause, status = _FAILURES[ending]
        raise SolveError(
            cause, "Give a `start`, or try the other method.", status, problem.path()[0]
        )
