"""What a solve hands back to the entry points, which make a Solution of it."""

from typing import NamedTuple, Protocol

import numpy as np

from hcvopt.solvers.trajectories.curve import Curve
from hcvopt.solvers.trajectories.path import Path


class Source(Protocol):
    """What a solver leaves behind, to derive more from when it is asked for."""

    @property
    def path(self) -> Path: ...

    def gradient(self) -> np.ndarray | None:
        """d objective / d the initial states and `p`. None if it must come from the path."""


class BarePath(NamedTuple):
    """A Source with no solver behind it."""

    path: Path

    def gradient(self) -> None:
        return None


class Optimum(NamedTuple):
    """Not `converged` only as the `last_iterate` of a SolveError."""

    objective: float  # in the problem's own sense
    error_estimate: float
    method: str
    iterations: int
    source: Source
    converged: bool = True
    reason: str = ""  # why that method ran
    # The states, at least at the edges of a mesh, where the source's path takes longer to make.
    # It has no columns if none of them turns negative.
    outline: Curve | None = None


# What a solve may start from: an earlier optimum, or controls alone.
Start = Source | Curve | None
