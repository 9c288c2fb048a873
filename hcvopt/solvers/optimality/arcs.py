"""Arcs: the stretches over which a control is at a bound, interior or singular."""

import numpy as np

from hcvopt.model.core import Core
from hcvopt.solvers.optimality.error_estimate import path_violation
from hcvopt.solvers.optimality.hamiltonian import Along, is_flat, shape_of
from hcvopt.solvers.trajectories.curve import GAUSS
from hcvopt.solvers.trajectories.path import Path
from hcvopt_kernels.refinement.marking import (
    INTERIOR,
    LOWER,
    ON_BOUND,
    SINGULAR,
    SWITCH_WIDTH,
    UPPER,
)

KINDS = ("lower", "upper", "interior", "singular")
# No wider than this, an arc or a cell is a switch's, whatever rounding did to its edges.
SWITCH_LIMIT = 1.01 * SWITCH_WIDTH
# Arcs begin and end at so many places in each cell.
_POINTS = 8
# A path constraint with less relative room than this is being ridden.
_RIDDEN = 1e-4
# A control that rides a kink is nearer to it than this share of its own peak.
_NUDGE = 1e-4


def kinds_of(controls: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """LOWER, UPPER or INTERIOR for values (..., controls)."""
    largest = np.abs(controls).reshape(-1, len(low)).max(axis=0, initial=0)
    near = ON_BOUND * np.minimum(high - low, largest)
    kinds = np.where(controls >= high - near, UPPER, INTERIOR)
    return np.where(controls <= low + near, LOWER, kinds)


def runs_of(values: np.ndarray) -> list[tuple[int, int]]:
    """The first and the stop of each run of equal values."""
    stops = [*(np.flatnonzero(values[1:] != values[:-1]) + 1).tolist(), len(values)]
    return list(zip([0, *stops], stops, strict=False))


def arcs_of(core: Core, path: Path, stepped: bool) -> list[tuple[str, str, float, float]]:
    """Rows of control, kind, start and end."""
    if not core.controls:
        return []
    along = Along(core, path, tuple((np.arange(_POINTS) + 0.5) / _POINTS))
    kinds = kinds_of(along.controls, along.low, along.high)
    if not stepped:
        flat = is_flat(Along(core, path, GAUSS).parts())
        # Riding a path constraint is not singular: the constraint dictates the control.
        flat &= ~(path_violation(along.core, path.states, path.controls) > -_RIDDEN).any(
            axis=1, keepdims=True
        )
        kinds[(kinds == INTERIOR) & flat[:, None] & ~_on_kink(along)] = SINGULAR
    times = np.interp(
        np.arange(kinds[..., 0].size + 1) / _POINTS, range(len(path.edges)), path.edges
    )
    rows = []
    for name, column in zip(core.controls, kinds.reshape(-1, kinds.shape[-1]).T, strict=True):
        if not stepped:
            _absorb_flickers(column, times)
        rows += [(name, KINDS[column[a]], times[a], times[b]) for a, b in runs_of(column)]
    return rows


def _on_kink(along: Along) -> np.ndarray:
    """Where H falls toward a control from both sides, as abs(u) makes it at 0."""
    u = along.controls
    found = np.zeros(u.shape, bool)
    for j in np.flatnonzero(shape_of(along.core.graph).nonquadratic):
        nudge = _NUDGE * np.abs(u[..., j]).max() * (np.arange(u.shape[-1]) == j)
        below, above = (along.parts(u + side * nudge).slope[..., j] for side in (-1, 1))
        found[..., j] = (below < 0) & (above > 0)
    return found


def _absorb_flickers(kinds: np.ndarray, times: np.ndarray) -> None:
    """Join an arc to its neighbours if it is too short to tell from a junction."""
    runs = runs_of(kinds)
    long = np.array([times[b] - times[a] > SWITCH_LIMIT * times[-1] for a, b in runs])
    keep = np.flatnonzero(np.repeat(long, [b - a for a, b in runs]))
    if len(keep):
        middles = (times[:-1] + times[1:]) / 2
        kinds[:] = kinds[
            keep[np.rint(np.interp(middles, middles[keep], range(len(keep)))).astype(int)]
        ]
