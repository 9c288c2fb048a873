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


def timeline(core: Core) -> Timeline:
    """Raises SolveError if the model's pulses are too many or too brief."""
    values, force = core.values, forcing(core.graph)
    kept = core.cache.setdefault("timelines", {})
    key = core.graph, values[-1], values[force.slots].tobytes()
    if (found := kept.get(key)) is None:
        if len(kept) > _MAX_KEPT:
            kept.clear()
        found = kept[key] = _trace(core, force)
    return found


@np.errstate(all="ignore")
def _trace(core: Core, force: Forcing) -> Timeline:
    ends = np.array([0.0, core.horizon])
    knots = merged(ends, *(known for known, _, _ in core.tables))
    found = [Roots(ends, np.zeros(2), np.ones(2, bool))]
    for switches in force.switches:
        found.append(switching_times(core, switches, knots))
        knots = merged(knots, found[-1].times)
    if force.switches:
        times, blurs, jumps = map(np.concatenate, zip(*found, strict=True))
        order = np.flatnonzero(jumps)[times[jumps].argsort()]
        _require_distinct(core, times[order], blurs[order])
    return Timeline(knots, resolving_edges(core, force.waves, knots) if force.waves else knots)


@per_graph
def _formulas(graph: Graph) -> Pointwise:
    return Pointwise([graph.t, graph.x, graph.u, graph.w, graph.p], [all_formulas(graph)])


def _require_distinct(core: Core, jumps: np.ndarray, blurs: np.ndarray) -> None:
    """Refuse a pulse that matters, but is so brief that rounding decides its length."""
    widths, doubts = np.diff(jumps), blurs[:-1] + blurs[1:]
    brief = doubts > _BLURRED * widths
    if not brief.any():
        return
    # The rates are judged with no state empty and no control at rest, which could hide a pulse.
    usual = np.abs(core.x0).max() or 1.0
    states, (low, high) = np.where(core.x0 == 0, usual, core.x0), core.bounds
    controls = np.where(high - low < np.inf, low / 2 + high / 2, np.clip(1.0, low, high))
    middles = jumps[:-1] + widths / 2
    (rates,) = _formulas(core.graph)(
        middles[:, None], states, controls, core.inputs_at(middles), core.p
    )
    rates = np.abs(np.nan_to_num(rates))
    sizes = np.append(np.abs(states), np.full(rates.shape[1] - len(states), usual))
    effects = (brief * doubts)[:, None] * rates
    vanishing = widths < _VANISHING * doubts
    effects[vanishing] *= effects[vanishing].sum(axis=0) > _NOTICEABLE * sizes
    spoilt = effects.sum(axis=0) > _BLURRED * (widths @ rates)
    if spoilt.any():
        worst = effects[:, spoilt.argmax()].argmax()
        raise SolveError(
            f"The pulse at t = {jumps[worst]:.6g} is too brief to be resolved: it lasts "
            f"{widths[worst]:.2g}, and rounding moves its ends by {doubts[worst]:.2g}.",
            "Make it longer and lower, with the same area.",
            "unresolved",
        )
