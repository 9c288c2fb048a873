"""What a model's dependence on time asks of a mesh: edges at its jumps, cells for its pulses."""

from typing import NamedTuple

import numpy as np

from hcvopt.errors import SolveError
from hcvopt.model.core import Core
from hcvopt.model.graph import Graph, per_graph
from hcvopt.model.pointwise import Pointwise
from hcvopt.solvers.trajectories.curve import merged
from hcvopt.solvers.trajectories.forcing import Forcing, all_formulas, forcing
from hcvopt.solvers.trajectories.switching import Roots, resolving_edges, switching_times

_MAX_KEPT = 256
# Rounding in a pulse's ends may change what it delivers by this share.
_BLURRED = 1e-4
# A pulse within so many of its blurs of nothing may be none, as where two dates coincide. It
# counts only if it could move a state by this share of the state's size.
_VANISHING, _NOTICEABLE = 10, 1e-3


class Timeline(NamedTuple):
    """Times from 0 to the horizon."""

    knots: np.ndarray  # where the equations jump or kink
    edges: np.ndarray  # the knots, and enough more that no cell hides a pulse or a whole cycle
    # If some pulse is so brief that rounding decides its length: the edges of all the pulses, and
    # for each how far rounding may move its ends if it is one of those.
    blurred: tuple[np.ndarray, np.ndarray] | None = None


def timeline(core: Core) -> Timeline:
    """Raises SolveError if the model's pulses are too many, or too brief to be resolved."""
    found = _kept_timeline(core)
    if found.blurred and (effects := _rounding_effects(core, core.values, *found.blurred)).any():
        (jumps, doubts), worst = found.blurred, effects.argmax()
        raise SolveError(
            f"The pulse at {core.when(jumps[worst])} is too brief to be resolved: it lasts "
            f"{np.diff(jumps)[worst]:.2g}, and rounding moves its ends by {doubts[worst]:.2g}.",
            "Make it longer and lower, with the same area.",
            "unresolved",
        )
    return found


def unresolved_rows(core: Core, rows: np.ndarray) -> np.ndarray:
    """Which of the rows of values, all timed as the core is, `timeline` would refuse."""
    try:
        blurred = _kept_timeline(core).blurred
    except SolveError:
        return np.ones(len(rows), bool)
    return (
        _rounding_effects(core, rows, *blurred).max(-1) > 0
        if blurred
        else np.zeros(len(rows), bool)
    )


def _kept_timeline(core: Core) -> Timeline:
    values, force = core.values, forcing(core.graph)
    kept = core.cache.setdefault("timelines", {})
    key = core.graph, values[-1], values[force.slots].tobytes()
    if (found := kept.get(key)) is None:
        if len(kept) > _MAX_KEPT:
            kept.clear()
        found = kept[key] = traced(core, force)
    return found


@np.errstate(all="ignore")
def traced(core: Core, force: Forcing) -> Timeline:
    ends = np.array([0.0, core.horizon])
    knots = merged(ends, *(known for known, _, _ in core.tables))
    found, blurred = [Roots(ends, np.zeros(2), np.ones(2, bool))], None
    for switches in force.switches:
        found.append(switching_times(core, switches, knots))
        knots = merged(knots, found[-1].times)
    if force.switches:
        times, blurs, jumps = map(np.concatenate, zip(*found, strict=True))
        order = np.flatnonzero(jumps)[times[jumps].argsort()]
        doubts = blurs[order[:-1]] + blurs[order[1:]]
        doubts *= doubts > _BLURRED * np.diff(times[order])
        blurred = (times[order], doubts) if doubts.any() else None
    edges = resolving_edges(core, force.waves, knots) if force.waves else knots
    return Timeline(knots, edges, blurred)


@per_graph
def _formulas(graph: Graph) -> Pointwise:
    return Pointwise([graph.t, graph.x, graph.u, graph.w, graph.p], [all_formulas(graph)])


@np.errstate(all="ignore")
def _rounding_effects(
    core: Core, values: np.ndarray, jumps: np.ndarray, doubts: np.ndarray
) -> np.ndarray:
    """For values (..., size), the error that each pulse adds (..., pulses), where they matter."""
    n, widths, (low, high) = len(core.states), np.diff(jumps), core.bounds
    x0, p = values[..., None, :n], values[..., None, n : n + len(core.p)]
    # The rates are judged with no state empty and no control at rest, which could hide a pulse.
    usual = np.abs(x0).max(axis=-1, keepdims=True)
    usual[usual == 0] = 1.0
    states, middles = np.where(x0 == 0, usual, x0), jumps[:-1] + widths / 2
    controls = np.where(high - low < np.inf, low / 2 + high / 2, np.clip(1.0, low, high))
    (rates,) = _formulas(core.graph)(middles[:, None], states, controls, core.inputs_at(middles), p)
    rates = np.abs(np.nan_to_num(rates))
    sizes = np.concatenate([np.abs(states), usual.repeat(rates.shape[-1] - n, axis=-1)], axis=-1)
    effects, vanishing = doubts[:, None] * rates, widths < _VANISHING * doubts
    slight = effects[..., vanishing, :].sum(axis=-2, keepdims=True) <= _NOTICEABLE * sizes
    effects *= ~(slight & vanishing[:, None])
    spoilt = effects.sum(axis=-2) > _BLURRED * (widths @ rates)
    return (effects * spoilt[..., None, :]).max(axis=-1)
