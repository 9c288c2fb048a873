"""How far a Path is from the true optimum, cell by cell, whichever method found it.

Two things separate its cost from the optimum. Its states do not quite obey the equations, and that
residual, weighted by the costates, is the error of the cost. Its controls do not quite minimise
the Hamiltonian, and the gap is what better ones would gain. Both are measured at points that
no method used.
"""

import contextlib
from typing import NamedTuple

import casadi as ca
import numpy as np

from hcvopt.model.core import Core
from hcvopt.model.graph import Graph, per_graph
from hcvopt.model.pointwise import Pointwise
from hcvopt.solvers.optimality.hamiltonian import Along, Parts, is_flat, may_bend_down, shape_of
from hcvopt.solvers.optimality.probes import best_probe
from hcvopt.solvers.trajectories.curve import GAUSS, GAUSS_WEIGHTS, Fractions, points_in
from hcvopt.solvers.trajectories.path import Path
from hcvopt.solvers.trajectories.sampling import arguments

# Where path constraints are checked in each cell, at its ends and between any method's points.
BETWEEN: Fractions = tuple(np.linspace(0, 1, 13).tolist())
# Damping takes a dense solve in each cell. With more states than this, the error is overstated.
_MOST_DAMPED = 100
# A path constraint is active with less room than this. A barrier leaves more where it has a price.
_ROOM, _PRICED_ROOM = 1e-6, 1e-3
# A residual changes sign twice or more in a cell, so only this share of it accumulates.
_ACCUMULATING = 0.2
# The costates' residual is damped as by an implicit step over this share of the cell.
_DAMPING_STEP = 0.2
# A costate times its state is only noise below this share of the largest such product.
_COSTATE_NOISE = 1e-4
# No column is measured against less than this share of the largest, nor against 0.
_LEAST_PEAK, _TINY = 1e-9, 1e-300
# Another minimum of H counts for what it gains beyond this multiple of the local model's promise.
_LOCAL_MARGIN = 2
# The share of a cell's multiplier that may belong to a peak in the next.
_SPILL = 0.5
# What clipping takes from a control counts this many times, against at least this of its range.
_CLIPPING_WEIGHT, _LEAST_CONTROL = 3, 0.01
# An equality with 0 on its right has no size of its own while its left is below this.
_VANISHING = 1e-2


class Audit(NamedTuple):
    """Each is by cell. The first four are in units of the objective."""

    drift: np.ndarray  # the true cost of the policy, less the method's
    gap: np.ndarray  # what nearby controls would gain
    missed: np.ndarray  # what controls elsewhere in the box would gain beyond that
    violation_gain: np.ndarray  # what is gained by exceeding path constraints between points
    state_error: np.ndarray  # the states' largest local error, relative to their peaks
    lasting_error: np.ndarray  # what of that outlasts the cell, and the controls' overshoot
    violation: np.ndarray  # (cells, path constraints) relative to each constraint's size
    flat: np.ndarray  # (cells, controls) whether H is nowhere convex in the control
    active: np.ndarray  # whether a path constraint is active
    steered: np.ndarray  # (cells, controls) whether that dictates the control
    gross_cost: float  # the size of the terms that may cancel in the cost


def audit(core: Core, path: Path, free: bool = True, noise: np.ndarray | float = 0.0) -> Audit:
    """Unless the controls are `free`, but held over periods, they owe nothing to Pontryagin.

    A state that stays below `noise` is measured against that, and not against its own peak.
    """
    along, widths = Along(core, path, GAUSS), np.diff(path.edges)
    with np.errstate(all="ignore"):
        point = along.parts()
        flat = is_flat(point)
        residual = widths[:, None, None] * point.rates - path.states.rises(GAUSS)
        integrand = widths[:, None] * point.cost[..., 0] + (along.costates * residual).sum(axis=-1)
        violation, sizes = path_violation(core, path)
        active = _active(core.graph, path, violation)
        gap = missed = np.zeros(len(widths))
        if free and core.controls:
            gain = _local_gain(along, point, active)
            gap = widths * (gain @ GAUSS_WEIGHTS + _gain_at_ends(along, point, flat) * ~active)
            if may_bend_down(core.graph, path, point):
                further = np.maximum(best_probe(core, along)[1] - _LOCAL_MARGIN * gain, 0.0)
                priced = path.path_prices.coefficients.any(axis=(1, 2))
                missed = widths * (further @ GAUSS_WEIGHTS) * ~(active | priced)
        if core.graph.prices_kinks or _is_mixed(core.graph).any():
            gap = gap + widths * _complementarity_gap(along, point, violation, free)
        peaks = np.maximum(_peaks(along.states), noise)
        return Audit(
            integrand @ GAUSS_WEIGHTS - path.accrued,
            gap,
            missed,
            _violation_gain(path, violation * sizes),
            _local_error(residual, peaks),
            _lasting_error(residual / peaks, along, path),
            violation,
            flat,
            active,
            active[:, None] & shape_of(core.graph).steering,
            float(np.abs(path.accrued).sum()),
        )


@per_graph
def _is_kink(graph: Graph) -> np.ndarray:
    return np.array([constraint.kink for constraint in graph.of_kind("path")], bool)


def _active(graph: Graph, path: Path, violation: np.ndarray) -> np.ndarray:
    """By cell. One branch of a kink is always the larger, so only their prices tell."""
    priced = path.path_prices.coefficients.any(axis=1)
    met = violation > np.where(priced, -_PRICED_ROOM, -_ROOM)
    return np.asarray(np.where(_is_kink(graph), priced, met).any(axis=1))


@per_graph
def _is_mixed(graph: Graph) -> np.ndarray:
    """Which path constraints are inequalities that a control enters."""
    paths = graph.of_kind("path")
    mixed = [not c.equality and ca.depends_on(c.left - c.right, graph.u) for c in paths]
    return np.array(mixed, bool)


def _complementarity_gap(
    along: Along, point: Parts, violation: np.ndarray, free: bool
) -> np.ndarray:
    """By cell, the mean gap in complementarity: a price on a path constraint that leaves room.

    At a junction the price rounds off just as a free control does, which no slope of H shows.
    Where a cell crosses a kink, each branch has a price even while it is the smaller.
    """
    graph, room = along.core.graph, np.maximum(-point.excesses, 0)
    counted = (_is_mixed(graph) & free) | (_is_kink(graph) & (violation == 0))
    # What is left everywhere is the optimiser's slack, which no mesh takes up.
    room -= room.min(axis=(0, 1))
    gaps = GAUSS_WEIGHTS @ (np.abs(along.path_prices) * room)
    # A junction before a cell's first point leaves no room there, but a price that starts below 0.
    first, second = along.path_prices[1:, 0], along.path_prices[1:, 1]
    rise = (second - first) / (GAUSS[1] - GAUSS[0])
    below = np.maximum(rise * GAUSS[0] - first, 0)
    gaps[1:] += np.where(second > first.clip(0), below**2 / rise, 0) * room[:-1, -1] / 6
    return (gaps * counted).sum(axis=-1)


@per_graph
def _jacobian(graph: Graph) -> Pointwise:
    inputs = [graph.t, graph.x, graph.u, graph.w, graph.p]
    return Pointwise(inputs, [ca.jacobian(graph.rates, graph.x)])


def costate_error(core: Core, path: Path) -> np.ndarray:
    """The costates' largest local error in each cell, relative to their peaks."""
    along, widths = Along(core, path, GAUSS), np.diff(path.edges)[:, None, None]
    residual = widths * along.parts().state_slope + path.costates.rises(GAUSS)
    # A stiff mode has a large residual, but forgets it at once. An implicit step does likewise.
    if (n := len(core.states)) <= _MOST_DAMPED:
        middles = Along(core, path, (0.5,)).inputs()[:5]
        transposed = np.nan_to_num(_jacobian(core.graph)(*middles)[0], posinf=0, neginf=0)
        damping = np.eye(n) - _DAMPING_STEP * widths * transposed.reshape(-1, n, n)
        with contextlib.suppress(np.linalg.LinAlgError):
            residual = np.linalg.solve(damping, residual.swapaxes(1, 2)).swapaxes(1, 2)
    stake = max(np.abs(along.costates * along.states).max(), path.size)
    least = _COSTATE_NOISE * stake / _peaks(along.states)
    return _local_error(residual, np.maximum(_peaks(along.costates), least))


def _violation_gain(path: Path, excess: np.ndarray) -> np.ndarray:
    """A multiplier at a cell's end may belong to a peak in the next cell, so that counts too."""
    masses = np.abs(path.path_prices.means()) * np.diff(path.edges)[:, None]
    nearby = masses.copy()
    nearby[1:] += _SPILL * masses[:-1]
    return (nearby * np.maximum(excess, 0)).sum(axis=1)


def _peaks(values: np.ndarray) -> np.ndarray:
    peaks = np.abs(values).max(axis=(0, 1))
    return peaks + _LEAST_PEAK * peaks.max(initial=0) + _TINY


def _local_error(residual: np.ndarray, peaks: np.ndarray) -> np.ndarray:
    return _ACCUMULATING * (GAUSS_WEIGHTS @ np.abs(residual) / peaks).max(axis=1)


def _lasting_error(residual: np.ndarray, along: Along, path: Path) -> np.ndarray:
    sizes = np.maximum(
        _peaks(along.controls), _LEAST_CONTROL * np.minimum(_finite_ranges(along), 1)
    )
    clipped = GAUSS_WEIGHTS @ (path.controls.within(GAUSS) - along.controls) / sizes
    lasting = np.abs(GAUSS_WEIGHTS @ residual).max(axis=1)
    overshoot = _CLIPPING_WEIGHT * np.abs(clipped).max(axis=1, initial=0)
    return lasting + overshoot * np.diff(path.edges) / path.horizon


def _finite_ranges(along: Along) -> np.ndarray:
    return np.where(along.high - along.low < np.inf, along.high - along.low, 0.0)


def _gain_at_ends(along: Along, point: Parts, flat: np.ndarray) -> np.ndarray:
    """By cell, what a switch would gain before the first of all the points or after the last."""
    gain, reach = np.zeros(len(along.times)), _finite_ranges(along)
    for end, inner in ((0, 1), (-1, -2)) if flat.any() else ():
        near, far = point.slope[end, end], point.slope[end, inner]
        outer = near + (near - far) * GAUSS[0] / (GAUSS[1] - GAUSS[0])
        switches = (outer * near < 0) & flat[end]
        gain[end] += GAUSS[0] / 2 * (reach * outer**2 / np.abs(outer - near))[switches].sum()
    return gain


def _local_gain(along: Along, point: Parts, active: np.ndarray) -> np.ndarray:
    """What a quadratic model of H promises at each point, summed over the controls."""
    u, low, high = along.controls, along.low, along.high
    move = np.abs(along.newton_step(point))
    convex = move * (np.abs(point.slope) - 0.5 * move * point.curvature)
    if (point.curvature > 0).all():
        return convex.sum(axis=-1)
    reach = np.where(high - low < np.inf, high - low, np.maximum(np.abs(u).max(axis=(0, 1)), 1))
    room = np.minimum(np.where(point.slope > 0, u - low, high - u), reach)
    # On a singular or constrained arc H is flat, and the true control is near its neighbours'.
    padded = np.concatenate([u[:1], u, u[-1:]])
    spread = np.ptp(np.concatenate([padded[:-2], u, padded[2:]], axis=1), axis=1, keepdims=True)
    singular = ((u > low) & (u < high)).all(axis=1, keepdims=True) | active[:, None, None]
    swing = np.abs(point.slope - (GAUSS_WEIGHTS @ point.slope)[:, None])
    flat = np.where(singular, swing * spread, np.abs(point.slope) * room)
    return np.where(point.curvature > 0, convex, flat).sum(axis=-1)


@per_graph
def path_sides(graph: Graph) -> Pointwise:
    paths = graph.of_kind("path")
    sides = [ca.vertcat(*(c.direction * getattr(c, s) for c in paths)) for s in ("left", "right")]
    return Pointwise([graph.t, graph.x, graph.u, graph.w, graph.p], sides)


def relative_excess(core: Core, inputs: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """By how much each path constraint is exceeded relative to its size, and that size."""
    left, right = path_sides(core.graph)(*inputs[:5])
    size = np.maximum(np.abs(left), np.abs(right)).reshape(-1, left.shape[-1]).max(axis=0)
    equality = np.array([c.equality for c in core.graph.of_kind("path")])
    # Both sides of `g == 0` vanish, which leaves only the unit to measure against.
    size = np.where((size > 0) & ~(equality & (size < _VANISHING) & ~right.any()), size, 1.0)
    return np.where(equality, np.abs(left - right), left - right) / size, size


def path_violation(core: Core, path: Path) -> tuple[np.ndarray, np.ndarray]:
    """As `relative_excess`, the worst in each cell."""
    if not core.graph.of_kind("path"):
        return np.empty((len(path.edges) - 1, 0)), np.empty(0)
    core, controls = core.with_decisions(path.decisions), path.controls.within(BETWEEN)
    between = points_in(path.edges, BETWEEN), path.states.within(BETWEEN)
    excess, size = relative_excess(core, arguments(core, *between, controls.clip(*core.bounds)))
    return excess.max(axis=1), size
