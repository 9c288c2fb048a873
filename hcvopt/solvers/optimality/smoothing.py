"""Make a converged policy fit to read: no ringing, sharp switches and smooth interior arcs."""

import numpy as np

from hcvopt.errors import SolveError
from hcvopt.model.core import Core
from hcvopt.solvers.optimality.arcs import SWITCH_LIMIT, kinds_of, runs_of
from hcvopt.solvers.optimality.error_estimate import Audit
from hcvopt.solvers.optimality.hamiltonian import Along
from hcvopt.solvers.simulation.replay import replay
from hcvopt.solvers.trajectories.curve import SIMPSON, Curve, merged, points_in, subdivided
from hcvopt.solvers.trajectories.path import Path
from hcvopt_kernels.refinement.marking import INTERIOR

# Interior arcs are redrawn on at least so many cells, which look smooth in a plot.
_DISPLAY_CELLS = 200
# A replay integrates so many times more tightly than the `tol` that it judges.
_REPLAY_TIGHTER = 100
# Tidying may add the first share of `tol` to a replay's miss, or raise it to the second.
_ADDED_MISS, _HARMLESS_MISS = 0.05, 0.7
# A switch within a cell shows as an interior value on at most so many cells.
_SWITCH_CELLS = 2
# Each is exact where H is a parabola. The second serves where it is not.
_NEWTON_STEPS = 2
# A peak or a trough on fewer cells than this is ringing.
_LEAST_PLATEAU = 4


def smoothed(core: Core, path: Path, report: Audit, size: float, tol: float) -> Path:
    """The tidiest version of the path that still replays to its objective and constraints."""
    if not core.controls:
        return path
    try:
        objective, misses = replay(core, path, tol / _REPLAY_TIGHTER)
        reported = core.graph.sign * path.cost
        miss = abs(objective - reported)
        allowed = max(miss + _ADDED_MISS * tol * size, _HARMLESS_MISS * tol * size)
        for pool, smooth in (True, True), (False, True), (True, False), (False, False):
            candidate = _with_steps(core, path, report, pool)
            if smooth and not report.flat.all():
                candidate = _at_minimisers(core, candidate, path.edges[:-1][report.active])
            new_objective, new_misses = replay(core, candidate, tol / _REPLAY_TIGHTER)
            pairs = zip(misses, new_misses, strict=True)
            kept = all(new.excess <= max(old.excess, 0) + tol for old, new in pairs)
            if kept and abs(new_objective - reported) <= allowed:
                return candidate
    except SolveError:
        pass  # A policy that cannot be replayed in open loop is best left as it was found.
    return path


def _with_steps(core: Core, path: Path, report: Audit, pool: bool) -> Path:
    """Treat the controls where H is flat in them. Each change keeps the control's integral."""
    edges, (low, high) = path.edges, core.bounds
    widths, means = np.diff(edges), path.controls.means().clip(low, high)
    fine = widths <= SWITCH_LIMIT * path.horizon
    stepped = report.flat & (fine[:, None] | ~report.steered)
    kinds, switches = kinds_of(means, low, high), []
    for j in np.flatnonzero(stepped.any(axis=0)):
        for first, stop in runs_of(stepped[:, j]):
            cells = slice(first, stop)
            if stepped[first, j] and pool:
                _pool(means[cells, j], widths[cells], kinds[cells, j] != INTERIOR)
        kinds = kinds_of(means, low, high)
        for first, stop in runs_of(kinds[:, j]):
            cells = slice(first, stop)
            brief = stop - first <= _SWITCH_CELLS and (fine & stepped[:, j])[cells].all()
            if brief and 0 < first < stop < len(widths) and kinds[first, j] == INTERIOR:
                before, after = means[first - 1, j], means[stop, j]
                if before != after and kinds[first - 1, j] != kinds[stop, j]:
                    time = edges[first] + (means[cells, j] - after) @ widths[cells] / (
                        before - after
                    )
                    switches.append((j, edges[first], time, edges[stop], before, after))
    coefficients = path.controls.coefficients * ~stepped[:, None]
    coefficients[:, 0] += means * stepped
    result = path._replace(controls=Curve(edges, coefficients))
    result = result.on(merged(edges, np.array([switch[2] for switch in switches])))
    middles = points_in(result.edges, (0.5,))[:, 0]
    for j, start, time, end, before, after in switches:
        cells = (middles > start) & (middles < end)
        result.controls.coefficients[cells, 0, j] = np.where(middles[cells] < time, before, after)
    return result


def _pool(values: np.ndarray, widths: np.ndarray, bound: np.ndarray) -> None:
    """Merge each narrow peak or trough into its nearer neighbour, in place.

    Only cells close to a singular arc take part, so a short arc at a bound elsewhere survives.
    """
    near = np.convolve(~bound, np.ones(2 * _LEAST_PLATEAU - 1))[_LEAST_PLATEAU - 1 :]
    loose = (near[: len(values)] >= 2).tolist()
    # Each block is its first cell, its stop, its value and its width.
    blocks = [[a, b, values[a], widths[a:b].sum()] for a, b in runs_of(values)]
    stuck = {a for a, b, _, _ in blocks if not all(loose[a:b]) or (bound[a] and b - a > 2)}
    i = 0
    while i < len(blocks):
        first, stop, value, width = blocks[i]
        sides = [k for k in (i - 1, i + 1) if 0 <= k < len(blocks)]
        rises = [blocks[k][2] - value for k in sides]
        open_sides = [k for k in sides if blocks[k][0] not in stuck]
        turning = len(sides) == 2 and rises[0] * rises[1] > 0
        if not (turning and open_sides and stop - first < _LEAST_PLATEAU and first not in stuck):
            i += 1
            continue
        k = min(open_sides, key=lambda k: abs(blocks[k][2] - value))
        other, i = blocks[k], min(i, k)
        mean = (value * width + other[2] * other[3]) / (width + other[3])
        blocks[i : i + 2] = [[min(first, other[0]), max(stop, other[1]), mean, width + other[3]]]
        i = max(i - 1, 0)
    for first, stop, value, _ in blocks:
        values[first:stop] = value


def _at_minimisers(core: Core, path: Path, active_starts: np.ndarray) -> Path:
    """Where H is convex, take its minimiser, which meets a bound at the right time."""
    pieces = np.ceil(np.diff(path.edges) / path.horizon * _DISPLAY_CELLS).astype(int)
    free = np.repeat(~np.isin(path.edges[:-1], active_starts), pieces)
    path = path.on(subdivided(path.edges, pieces))
    for _ in range(_NEWTON_STEPS):
        along = Along(core, path, SIMPSON)
        with np.errstate(all="ignore"):
            step = np.nan_to_num(along.newton_step(along.parts())) * free[:, None, None]
        path = path._replace(controls=Curve.through(path.edges, SIMPSON, along.controls + step))
    return path
