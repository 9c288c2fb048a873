"""Between the Paths of the two restatements: add the slacks to one, and take them from another.

`core` is the exact one. Arrays of the kinks' branches, and of their prices, end in (kinks, 2).
"""

from typing import NamedTuple

import numpy as np

from hcvopt.codegen.array_kernels import array_kernel
from hcvopt.model.core import Core
from hcvopt.solvers.selection.kinks.slacks import OFFSET, Constants, pairs_of
from hcvopt.solvers.trajectories.curve import GAUSS, Curve, points_in
from hcvopt.solvers.trajectories.path import Path
from hcvopt.solvers.trajectories.radau import RADAU, WEIGHTS
from hcvopt.solvers.trajectories.rows import owners_of
from hcvopt.solvers.trajectories.sampling import arguments
from hcvopt_kernels.kinks import (
    BURDENS,
    CONCAVITY,
    FINDINGS,
    LOOSENESS,
    PENALTY,
    ROUNDING,
    Slacks,
    price_branches,
)

# A row is read this share of the horizon before its date, under the controls that lead up to it.
_JUST_BEFORE = 1e-12
# Where the methods meet a kink in a cell, then where the audit does.
_SAMPLED = RADAU + GAUSS
# A cold slack starts so far above its kink, as an interior point needs room.
_COLD_ROOM = 0.2
_price_branches = array_kernel(price_branches, "the prices of kinks")


class Lowered(NamedTuple):
    path: Path
    penalties: np.ndarray  # what each slack paid for being loose
    burdens: np.ndarray  # what it would cost to raise each branch by its kink's size
    concavity: np.ndarray  # what raising each kink so would gain, wherever it would
    looseness: np.ndarray  # how far each slack along the path lies above its kink, on average
    rounding: np.ndarray  # the part of that by which the optimum gains


def lifted(core: Core, guess: Path, given: Constants, last: Path | None) -> Path:
    """With tight slacks, and with their prices in the `last` smooth solve."""
    edges, at_dates = guess.edges, _at_dates(core, guess, given)
    times, points = points_in(edges, RADAU), len(at_dates)
    controls, prices = guess.controls(times), np.append(guess.prices, [given.cost] * points)
    along = _branches(core, guess, given, times, guess.states.within(RADAU), controls)
    slacks = along[..., points:, :].max(axis=-1) + _COLD_ROOM * np.isnan(guess.cost)
    path_prices = guess.path_prices
    if last is not None:
        (rows, columns), rates = _prices_of_kinks(core, guess), path_prices(times)
        prices[rows] = last.prices[rows]
        rates[..., columns] = last.path_prices.stretched(edges[-1])(times)[..., columns]
        path_prices = Curve.through(edges, RADAU, rates)
    return guess._replace(
        controls=Curve.through(edges, RADAU, np.concatenate([controls, slacks], axis=-1)),
        prices=prices,
        path_prices=path_prices,
        decisions=np.concatenate([guess.decisions, at_dates.max(axis=-1), [OFFSET] * points]),
    )


def lowered(core: Core, smooth: Path, given: Constants) -> Lowered:
    """A branch's price is that of its slack's constraint, less the penalty's pull on it."""
    edges, points, m = smooth.edges, len(pairs_of(core.graph).dates), len(core.controls)
    controls, own = smooth.controls.within(_SAMPLED), len(core.decisions)
    prices, rates = smooth.prices[: -points or None].copy(), smooth.path_prices.within(RADAU)
    path = smooth._replace(
        controls=Curve(edges, smooth.controls.coefficients[..., :m]),
        decisions=smooth.decisions[:own],
        prices=prices,
    )
    weights, findings = given.weights * given.cost, np.zeros((len(given.sizes), FINDINGS))
    if points:
        rows, _ = _prices_of_kinks(core, path)
        room = smooth.decisions[own : own + points, None] - _at_dates(core, path, given)
        pull = weights[:points, None] * room[:, ::-1]
        findings[:points, PENALTY] = (room * pull)[:, 0].clip(0)
        findings[:points, BURDENS:] = prices[rows] - pull
        prices[rows] = findings[:points, BURDENS:] / given.sizes[:points, None]

    sampled = points_in(edges, _SAMPLED), smooth.states.within(_SAMPLED), controls[..., :m]
    branches = _branches(core, path, given, *sampled).reshape(*controls.shape[:2], -1)
    values, branches = controls[:, : len(RADAU), m:], branches[..., 2 * points :]
    constants = weights[points:] / given.horizon, given.sizes[points:]
    slacks = Slacks(edges, WEIGHTS, values, branches, *constants)
    _price_branches(slacks, rates[..., rates.shape[-1] - branches.shape[-1] :], findings[points:])
    path = path._replace(path_prices=Curve.through(edges, RADAU, rates))
    sums = (findings[:, i] for i in (CONCAVITY, LOOSENESS, ROUNDING))
    return Lowered(path, findings[:, PENALTY], findings[:, BURDENS:], *sums)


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
    if not len(dates := pairs_of(core.graph).dates):
        return np.empty((0, 2))
    dates = np.minimum(dates, path.horizon) - _JUST_BEFORE * path.horizon
    own = np.arange(len(dates))
    return _branches(core, path, given, dates, path.states(dates), path.controls(dates))[own, own]
