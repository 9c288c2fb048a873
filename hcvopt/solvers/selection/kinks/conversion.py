"""Between the Paths of the two restatements: add the slacks to one, and take them from another.

`core` is the exact one. Arrays of the kinks' branches, and of their prices, end in (kinks, 2).
"""

import math
from typing import NamedTuple

import numpy as np

from hcvopt.codegen.array_kernels import array_kernel
from hcvopt.model.core import Core
from hcvopt.solvers.selection.kinks.slacks import Constants, pairs_of
from hcvopt.solvers.trajectories.curve import GAUSS, Curve, fit, points_in
from hcvopt.solvers.trajectories.instance import instance_of
from hcvopt.solvers.trajectories.path import Path
from hcvopt.solvers.trajectories.radau import RADAU, WEIGHTS
from hcvopt.solvers.trajectories.rows import owners_of
from hcvopt.solvers.trajectories.sampling import arguments
from hcvopt_kernels.refinement.instance import Instance
from hcvopt_kernels.refinement.kinks import (
    BURDENS,
    CONCAVITY,
    FINDINGS,
    LOOSENESS,
    OFFSET,
    PENALTY,
    ROUNDING,
    Kinks,
    Points,
    add_slacks,
    price_branches,
)
from hcvopt_kernels.refinement.piecewise import Piecewise

# A row is read this share of the horizon before its date, under the controls that lead up to it.
_JUST_BEFORE = 1e-12
# Where the methods meet a kink in a cell, then where the audit does.
_POINTS = Points(np.array(RADAU + GAUSS), WEIGHTS, fit(RADAU))
# A cold slack starts so far above its kink, as an interior point needs room.
_COLD_ROOM = 0.2
_add_slacks = array_kernel(add_slacks, "the slacks of kinks")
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
    points, room = len(at_dates), _COLD_ROOM * math.isnan(guess.cost)
    controls = _add_slacks(*_along(core, guess, given), guess.controls, room)
    prices, path_prices = np.append(guess.prices, [given.cost] * points), guess.path_prices
    if last is not None:
        times = points_in(edges, RADAU)
        (rows, columns), rates = _prices_of_kinks(core, guess), path_prices(times)
        prices[rows] = last.prices[rows]
        rates[..., columns] = last.path_prices.stretched(edges[-1])(times)[..., columns]
        path_prices = Curve.through(edges, RADAU, rates)
    return guess._replace(
        controls=Curve(*controls),
        prices=prices,
        path_prices=path_prices,
        decisions=np.concatenate([guess.decisions, at_dates.max(axis=-1), [OFFSET] * points]),
    )


def lowered(core: Core, smooth: Path, given: Constants) -> Lowered:
    """A branch's price is that of its slack's constraint, less the penalty's pull on it."""
    edges, points, m = smooth.edges, len(pairs_of(core.graph).dates), len(core.controls)
    prices, own = smooth.prices[: -points or None].copy(), len(core.decisions)
    path = smooth._replace(
        controls=Curve(edges, smooth.controls.coefficients[..., :m]),
        decisions=smooth.decisions[:own],
        prices=prices,
    )
    findings = np.zeros((len(given.sizes), FINDINGS))
    if points:
        rows, _ = _prices_of_kinks(core, path)
        room = smooth.decisions[own : own + points, None] - _at_dates(core, path, given)
        pull = given.weights[:points, None] * given.cost * room[:, ::-1]
        findings[:points, PENALTY] = (room * pull)[:, 0].clip(0)
        findings[:points, BURDENS:] = prices[rows] - pull
        prices[rows] = findings[:points, BURDENS:] / given.sizes[:points, None]

    curves = smooth.controls.coefficients, smooth.path_prices.coefficients
    rates = _price_branches(*_along(core, path, given), *curves, findings[points:])
    path = path._replace(path_prices=Curve(*rates))
    sums = (findings[:, i] for i in (CONCAVITY, LOOSENESS, ROUNDING))
    return Lowered(path, findings[:, PENALTY], findings[:, BURDENS:], *sums)


def _prices_of_kinks(core: Core, path: Path) -> tuple[np.ndarray, np.ndarray]:
    """Where they stand among a path's prices, and among its path prices."""
    places, dates = pairs_of(core.graph)[:2]
    found = np.searchsorted(owners_of(core, path.horizon), places)
    return found[: len(dates)], found[len(dates) :] - len(path.prices)


def _along(core: Core, path: Path, given: Constants) -> tuple[Kinks, Instance, Points, Piecewise]:
    """What the kernels need first, for the kinks that are met at all times."""
    pairs, instance = pairs_of(core.graph), instance_of(core.with_decisions(path.decisions))
    own, weights = slice(len(pairs.dates), None), given.weights * (given.cost / given.horizon)
    kinks = Kinks(pairs.branches.formulas, given.sizes[own], weights[own], given.margins[own])
    return kinks, instance, _POINTS, path.states


def _at_dates(core: Core, path: Path, given: Constants) -> np.ndarray:
    """The branches of the kinks that are met at a point, in the slacks' units."""
    if not len(dates := pairs_of(core.graph).dates):
        return np.empty((0, 2))
    dates = np.minimum(dates, path.horizon) - _JUST_BEFORE * path.horizon
    x, u, own = path.states(dates), path.controls(dates).clip(*core.bounds), np.arange(len(dates))
    inputs = arguments(core.with_decisions(path.decisions), dates, x, u)
    found = pairs_of(core.graph).branches(*inputs)[0].reshape(len(dates), -1, 2)[own, own]
    return OFFSET + found / given.sizes[own, None] + given.margins[own]
