"""Find every time at which a trigger changes sign, and every peak of a wave, however brief.

Both halve cells until interval arithmetic shows that nothing hides inside them.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hcvopt.errors import SolveError
from hcvopt.model.core import Core
from hcvopt.solvers.trajectories.curve import ENDS, SIMPSON, merged, points_in, subdivided
from hcvopt.solvers.trajectories.forcing import Signals, Switches
from hcvopt_kernels.layout import INSET

EPSILON = np.finfo(float).eps
# A round costs much the same up to a few hundred cells, so they start fine and split many ways.
_FIRST_CELLS, _PIECES = 256, 8
# Enough for some 50,000 pulses. Bounds are taken a block at a time, to spare memory.
_MAX_CELLS, _BLOCK = 2**20, 2**14
# Shares of a wave's range: what may hide between samples, and its bend within half a mesh cell.
_HIDDEN, _BENT = 0.05, 0.25
# A wave that varies by less than this share of its size is as good as constant.
_FLAT = 1e-3
# A wave's pole cannot be resolved, so cells near it stop at this share of the horizon.
_NEAR_POLE = 2.0**-12
# The most by which neighbouring cells may differ, or a long one would swallow a pulse's tail.
_GRADING = 4
# From the ends of cells to their starts, middles and ends.
_THREE_POINTS = np.array([[1.0, 0.5, 0.0], [0.0, 0.5, 1.0]])


class Roots(NamedTuple):
    times: np.ndarray
    blurs: np.ndarray  # how far rounding may have moved each
    jumps: np.ndarray  # whether each is a jump, or else a kink


def switching_times(core: Core, switches: Switches, knots: np.ndarray) -> Roots:
    """Where the triggers change sign between the knots."""
    triggers, least = switches.triggers, EPSILON * core.horizon
    if switches.straight:
        first, last = triggers.at(core, knots[[0, -1]])
        columns = np.flatnonzero(first * last < 0)
        slopes = (last - first)[columns] / core.horizon
        times = -first[columns] / slopes
        times -= triggers.at(core, times)[np.arange(len(times)), columns] / slopes
        return Roots(times, np.full(len(times), least), switches.jumps[columns])

    def may_hide_roots(cells: np.ndarray, samples: np.ndarray) -> np.ndarray:
        value, slope = triggers.over(core, cells)
        steepest = np.maximum(-slope.low, slope.high)
        reach = steepest * np.diff(cells) / 2
        low = np.fmax(value.low, samples[:, 1] - reach)
        high = np.fmin(value.high, samples[:, 1] + reach)
        monotone = ((slope.low >= 0) | (slope.high <= 0)) & (steepest < np.inf)
        return (low <= 0) & (high > 0) & ~monotone

    cells, samples, _ = _cover(core, triggers, knots, may_hide_roots)
    # A step is a <= b, and its trigger a - b.
    sides = samples[:, ::2] > 0
    crossed, columns = np.nonzero(sides[:, 0] != sides[:, 1])
    cells, rows, jumps = cells[crossed], np.arange(len(crossed)), switches.jumps[columns]
    while np.diff(cells).max(initial=0) > least:
        middles = cells.mean(axis=1)
        past = (triggers.at(core, middles)[rows, columns] > 0) != sides[crossed, 0, columns]
        cells[rows, past.astype(int)] = middles
    # Across so short a time, a trigger changes by its own rounding error.
    quanta = np.abs(np.diff(triggers.at(core, cells)[rows, :, columns])[:, 0])
    slopes = np.abs(triggers.over(core, cells)[1].high[rows, columns])
    blurs = np.nan_to_num(quanta / slopes, posinf=0.0)
    return Roots(cells[:, 1], np.maximum(blurs, least), jumps)


def resolving_edges(core: Core, waves: Signals, knots: np.ndarray) -> np.ndarray:
    """The knots, and enough more edges that each wave is roughly straight on every half cell."""
    lowest, highest = np.full((2, waves.formulas.numel()), np.nan)

    def may_hide_peaks(cells: np.ndarray, samples: np.ndarray) -> np.ndarray:
        finite = np.where(np.isfinite(samples), samples, np.nan)
        np.fmin(lowest, np.fmin.reduce(finite, axis=(0, 1)), out=lowest)
        np.fmax(highest, np.fmax.reduce(finite, axis=(0, 1)), out=highest)
        value, slope = waves.over(core, cells)
        off_chord = np.fmin(value.high - value.low, np.diff(cells) * (slope.high - slope.low) / 4)
        return off_chord > _HIDDEN * _span(lowest, highest)

    cells, samples, poles = _cover(core, waves, knots, may_hide_peaks)
    times, spans = (cells @ _THREE_POINTS).ravel(), _span(lowest, highest)
    samples, edges, levels = samples.reshape(len(times), -1), knots, np.zeros(len(knots) - 1, int)
    while True:
        nodes, owners = points_in(edges, SIMPSON).ravel(), np.searchsorted(edges[1:-1], times)
        chords = np.column_stack([np.interp(times, nodes, v) for v in waves.at(core, nodes).T])
        finest = core.horizon * np.where(poles, _NEAR_POLE, _PIECES * INSET)
        bent = (np.abs(samples - chords) > _BENT * spans) & (np.diff(edges)[owners, None] > finest)
        split = np.isin(np.arange(len(levels)), owners[bent.any(axis=1)])
        within = ~np.isin(edges[1:-1], knots)
        split[:-1] |= within & (2.0 ** np.diff(levels) > _GRADING)
        split[1:] |= within & (2.0 ** -np.diff(levels) > _GRADING)
        if not split.any():
            return edges
        times, samples = times[split[owners]], samples[split[owners]]
        edges, levels = subdivided(edges, 1 + split), np.repeat(levels + split, 1 + split)


def _span(lowest: np.ndarray, highest: np.ndarray) -> np.ndarray:
    return highest - lowest + _FLAT * np.maximum(-lowest, highest)


def _cover(
    core: Core,
    signals: Signals,
    knots: np.ndarray,
    may_hide: Callable[[np.ndarray, np.ndarray], np.ndarray],
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Cells (cells, 2) in which nothing hides, and the values (cells, 3, signals) in them.

    Also whether each signal stays in doubt in a cell too short to split.
    """
    edges = merged(knots, np.linspace(0, core.horizon, _FIRST_CELLS + 1))
    # Only at a knot is there a side to choose. Elsewhere no gap may be left for a pulse.
    inset, exact = points_in(edges, ENDS), np.column_stack([edges[:-1], edges[1:]])
    # An edge just before a knot has taken its place.
    at_knot = knots[np.searchsorted(knots, exact)] - exact <= INSET * core.horizon
    cells, done = np.where(at_knot, inset, exact), []
    watched, poles = (np.full(signals.formulas.numel(), value) for value in (True, False))
    while len(cells):
        samples = signals.at(core, cells @ _THREE_POINTS)
        blocks = (slice(first, first + _BLOCK) for first in range(0, len(cells), _BLOCK))
        doubts = np.vstack([may_hide(cells[block], samples[block]) for block in blocks])
        doubts &= watched & np.isfinite(samples).any(axis=1)
        short = np.diff(cells)[:, 0] < _PIECES * EPSILON * core.horizon
        poles |= doubts[short].any(axis=0)
        doubts[short] = False
        if _PIECES * doubts.any(axis=1).sum() > _MAX_CELLS:
            # No bounds can show that a difference of equal terms is constant.
            watched &= (doubts & (np.ptp(samples, axis=1) != 0)).any(axis=0) | ~doubts.any(axis=0)
            doubts &= watched
        again = doubts.any(axis=1)
        if _PIECES * again.sum() > _MAX_CELLS:
            raise _too_busy(core, cells[again][0, 0])
        done.append((cells[~again], samples[~again]))
        cuts = np.linspace(cells[again, 0], cells[again, 1], _PIECES + 1, axis=1)
        cells = np.column_stack([cuts[:, :-1].ravel(), cuts[:, 1:].ravel()])
    cells, samples = map(np.concatenate, zip(*done, strict=True))
    return cells, samples, poles


def _too_busy(core: Core, time: float) -> SolveError:
    return SolveError(
        "A formula of time switches or oscillates too often to be resolved, from about "
        f"{core.when(time)}.",
        "Replace it by its average, or shorten the horizon.",
        "unresolved",
    )
