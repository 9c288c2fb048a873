"""Between the Paths of the two restatements: add the slacks to one, and take them from another.

`core` is the exact one. Arrays of the kinks' branches, and of their prices, end in (kinks, 2).
"""

from typing import NamedTuple

import numpy as np

from hcvopt.model.core import Core
from hcvopt.solvers.selection.kinks.slacks import OFFSET, Constants, pairs_of
from hcvopt.solvers.trajectories.curve import GAUSS, Curve, points_in
from hcvopt.solvers.trajectories.path import Path
from hcvopt.solvers.trajectories.radau import NODES, RADAU, WEIGHTS
from hcvopt.solvers.trajectories.rows import owners_of
from hcvopt.solvers.trajectories.sampling import arguments

# A row is read this share of the horizon before its date, under the controls that lead up to it.
_JUST_BEFORE = 1e-12
# Where the methods meet a kink in a cell, then where the audit does.
_SAMPLED = RADAU + GAUSS


class Lowered(NamedTuple):
    path: Path
    penalties: np.ndarray  # what each slack paid for being loose
    burdens: np.ndarray  # what it would cost to raise each branch by its kink's size
    concavity: float  # what raising the kinks so would gain, wherever it would
    looseness: float  # how far the slacks along the path lie above their kinks, on average


def lifted(core: Core, guess: Path, edges: np.ndarray, given: Constants, last: Path | None) -> Path:
    """On these cells, with tight slacks, and with their prices in the `last` smooth solve."""
    edges = edges * (guess.horizon / edges[-1])
    nodes, (rows, columns) = points_in(edges, NODES), _prices_of_kinks(core, guess)
    times, states = nodes[:, 1:], Curve.through(edges, NODES, guess.states(nodes))
    controls = guess.controls(times)
    along = _branches(core, guess, given, times, states.within(RADAU), controls)
    at_dates = _at_dates(core, guess, given)
    prices = np.append(guess.prices, np.full(len(at_dates), given.cost))
    path_prices = guess.path_prices(times)
    if last is not None:
        prices[rows] = last.prices[rows]
        path_prices[..., columns] = last.path_prices.stretched(edges[-1])(times)[..., columns]
    slacks = along[..., len(at_dates) :, :].max(axis=-1)
    return guess._replace(
        states=states,
        controls=Curve.through(edges, RADAU, np.dstack([controls, slacks])),
        costates=guess.costates.on(edges),
        prices=prices,
        path_prices=Curve.through(edges, RADAU, path_prices),
        accrued=np.zeros(len(times)),
        decisions=np.hstack([guess.decisions, at_dates.max(axis=-1), [OFFSET] * len(at_dates)]),
    )


def lowered(core: Core, smooth: Path, given: Constants) -> Lowered:
    """A branch's price is that of its slack's constraint, less the penalty's pull on it."""
    edges, points = smooth.edges, len(pairs_of(core.graph).dates)
    controls, slacks = np.split(smooth.controls.coefficients, [len(core.controls)], axis=-1)
    decisions, added = np.split(smooth.decisions, [len(core.decisions)])
    prices, rates = smooth.prices[: -points or None].copy(), smooth.path_prices.within(RADAU)
    path = smooth._replace(controls=Curve(edges, controls), decisions=decisions, prices=prices)
    rows, columns = _prices_of_kinks(core, path)
    sampled = (curve.within(_SAMPLED) for curve in path[:2])
    along = _branches(core, path, given, points_in(edges, _SAMPLED), *sampled)[..., points:, :]
    weights, sizes = given.weights[:, None] * given.cost, given.sizes[:, None]

    room = added[:points, None] - _at_dates(core, path, given)
    pull = weights[:points] * room[..., ::-1]
    dated, penalties = prices[rows] - pull, (room * pull)[..., 0].clip(0)
    prices[rows] = dated / sizes[:points]

    spans = np.diff(edges)[:, None] * WEIGHTS
    room = Curve(edges, slacks).within(RADAU)[..., None] - along[:, : len(RADAU)]
    pull = weights[points:] / given.horizon * room[..., ::-1]
    running = rates[..., columns] - pull
    penalties = np.append(penalties, np.tensordot(spans, (room * pull)[..., 0].clip(0)))
    on_kink = _on_kink(running, np.diff(along)[..., 0])[:, None, :, None]
    rates[..., columns] = running * on_kink / sizes[points:]

    path = path._replace(path_prices=Curve.through(edges, RADAU, rates))
    burdens = np.vstack([dated, np.tensordot(spans, running)])
    concavity = np.tensordot(spans, -running.sum(axis=-1).clip(max=0)).sum()
    looseness = np.tensordot(spans, room.min(axis=-1)).sum() / edges[-1]
    return Lowered(path, penalties, burdens, float(concavity), float(looseness))


def _prices_of_kinks(core: Core, path: Path) -> tuple[np.ndarray, np.ndarray]:
    """Where they stand among a path's prices, and among its path prices."""
    places, dates = pairs_of(core.graph)[:2]
    found = np.searchsorted(owners_of(core, path.horizon), places)
    return found[: len(dates)], found[len(dates) :] - len(path.prices)


def _branches(
    core: Core, path: Path, given: Constants, t: np.ndarray, x: np.ndarray, u: np.ndarray
) -> np.ndarray:
    """In the slacks' units, under the path's decisions."""
    inputs = arguments(core.with_decisions(path.decisions), t, x, u.clip(*core.bounds))
    (found,) = pairs_of(core.graph).branches(*inputs)
    return OFFSET + found.reshape(*t.shape, -1, 2) / given.sizes[:, None] + given.margins


def _at_dates(core: Core, path: Path, given: Constants) -> np.ndarray:
    """The branches of the kinks that are met at a point."""
    dates = np.minimum(pairs_of(core.graph).dates, path.horizon) - _JUST_BEFORE * path.horizon
    if not len(dates):
        return np.empty((0, 2))
    own = np.arange(len(dates))
    return _branches(core, path, given, dates, path.states(dates), path.controls(dates))[own, own]


def _on_kink(prices: np.ndarray, apart: np.ndarray) -> np.ndarray:
    """The cells (cells, kinks) that ride a kink, or cross one that an optimum could ride.

    Elsewhere the formulas' own derivative holds, and the audit may search beyond the kink.
    """
    total = prices.sum(axis=-1)
    riding = (prices.min(axis=-1) > total * np.abs(apart[:, : len(RADAU)])) & (total > 0)
    crossing = (apart.min(axis=1) <= 0) & (apart.max(axis=1) >= 0)
    return riding.any(axis=1) | (crossing & (total.sum(axis=1) >= 0))
