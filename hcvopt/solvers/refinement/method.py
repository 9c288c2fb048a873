"""What refinement asks of a method."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from hcvopt.model.core import Core
from hcvopt.solvers.refinement.initial_guess import InitialGuess
from hcvopt.solvers.trajectories.mesh import Mesh, Stretch
from hcvopt.solvers.trajectories.options import Allowance, Options
from hcvopt.solvers.trajectories.path import Path
from hcvopt_kernels.newton.layout import ORDER


class Method(Protocol):
    """A way to solve a problem on one mesh."""

    name: str
    order: int
    max_cells: int
    core: Core  # its values may change between solves
    options: Options

    def first_edges(self) -> np.ndarray:
        """The first mesh, to which the required edges are still to be added."""

    def rounded(self, cells: int) -> int:
        """The count of cells to use when at least so many are needed."""

    def solve(self, mesh: Mesh, guess: Path, size: float, allowance: Allowance) -> Path:
        """The optimum, from a guess that is cold if its cost is NaN. `size` is the objective's.

        A SolveError's `last_iterate` is a Path here, and its status "infeasible" only a suspicion.
        """


class RadauMethod:
    """A Method on Radau cells. Its class takes any core, and it can go on from any such path."""

    order = ORDER


MethodClass = Callable[[Core, Options, InitialGuess, Stretch | None], Method]
