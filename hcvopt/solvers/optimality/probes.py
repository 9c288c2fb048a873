"""Search the whole box of controls for a lower Hamiltonian than a stationary point gives."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hcvopt.model.core import Core
from hcvopt.solvers.optimality.hamiltonian import Along, shape_of
from hcvopt_kernels.layout import RESPONSES

# The factor and the offset that leave a control as it is.
_KEEP = (1.0, 0.0)
# Shares of a control's range: a grid for distant minima, and nudges each way for those close by.
_GRID = np.linspace(0, 1, 9)[1:-1]
_NUDGES = np.array([0.04, 1e-3, 3e-5])
# An unbounded control has no range to divide, so it is scaled and shifted by many magnitudes.
_FACTORS = (-4, -1, 0, 0.5, 0.9, 1.1, 2, 8)
_OFFSETS = (-10, -1, -0.1, -1e-3, 1e-3, 0.1, 1, 10)
# The corners of the box double with each coupled control, so only so many are tried.
_MAX_CORNERS = 32
# A control jumps if it moves by this share of its swing from one point to the next.
_JUMP = 0.1


class Probes(NamedTuple):
    """Trial controls `u * factor + offset`. The other controls respond to the first `descents`."""

    rules: np.ndarray  # (probes, controls, 2)
    descents: int


def probes_of(core: Core) -> Probes:
    cache = core.cache
    if "probes" not in cache:
        cache["probes"] = _planned(core)
    return cache["probes"]


def _planned(core: Core) -> Probes:
    """Each control takes its bounds, and more values unless H is a parabola. Then the corners."""
    shape, m = shape_of(core.graph), len(core.controls)
    descents: list[list[tuple[float, float]]] = []
    others: list[list[tuple[float, float]]] = []
    sides = []
    for j, (low, high) in enumerate(zip(*core.bounds, strict=True)):
        ends = [(0.0, end) for end in (low, high) if abs(end) < np.inf]
        if len(ends) < 2:
            inner = [(factor, 0.0) for factor in _FACTORS]
            inner += [(1.0, offset) for offset in _OFFSETS]
        else:
            inner = [(0.0, low + share * (high - low)) for share in _GRID]
            inner += [(1.0, share * (high - low)) for share in (*_NUDGES, *-_NUDGES)]
        for rule in ends + inner * bool(shape.nonquadratic[j] or len(ends) < 2):
            probe = [rule if i == j else _KEEP for i in range(m)]
            (descents if shape.coupled[j] and rule in ends else others).append(probe)
        sides.append(ends if ends and shape.coupled[j] else [_KEEP])
    if shape.coupled.any():
        others += map(list, itertools.islice(itertools.product(*sides), _MAX_CORNERS))
    rules = np.array(descents + others, np.float64).reshape(len(descents) + len(others), m, 2)
    return Probes(rules, len(descents))


def trials(core: Core, along: Along, respond: bool = True) -> Iterator[np.ndarray]:
    """The controls to try at each point, as hcvopt_kernels.first_order.checks tries them."""
    rules, descents = probes_of(core)
    for i, (factors, offsets) in enumerate(rules.swapaxes(1, 2)):
        trial = (along.controls * factors + offsets).clip(along.low, along.high)
        yield trial
        for response in range(RESPONSES * (respond and i < descents)):
            point = along.parts(trial)
            stiffness = np.maximum(point.curvature, np.abs(point.slope) / (along.high - along.low))
            moved = (trial - point.slope / (stiffness + 1e-300)).clip(along.low, along.high)
            trial = np.where((factors == 0) & (2 * response < RESPONSES), trial, moved)
            yield trial


def _across_jumps(core: Core, along: Along) -> Iterator[np.ndarray]:
    """The minima of H on either side of a control's jump, which place it as no grid does."""
    u = along.controls.reshape(-1, len(core.controls))
    jumping = np.abs(np.diff(u, axis=0)).max(axis=0, initial=0) > _JUMP * np.ptp(u, axis=0)
    for j in np.flatnonzero(jumping & shape_of(core.graph).nonquadratic):
        own = np.arange(len(jumping)) == j
        for level in u[:, j].min(), u[:, j].max():
            trial = np.where(own, level, along.controls)
            point = along.parts(trial)
            step = own * point.slope / np.where(point.curvature > 0, point.curvature, np.inf)
            yield (trial - step).clip(along.low, along.high)


def best_probe(core: Core, along: Along) -> tuple[np.ndarray, np.ndarray]:
    """The best of the trials at each point, and how much lower H is there."""
    best, current = along.controls, along.value()
    lowest = current
    for trial in itertools.chain(trials(core, along), _across_jumps(core, along)):
        value = along.value(trial)
        best, lowest = np.where((value < lowest)[..., None], trial, best), np.fmin(value, lowest)
    return best, current - lowest
