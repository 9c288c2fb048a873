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

from hcvopt.codegen.array_kernels import array_kernel
from hcvopt.codegen.vectorised import Vectorised
from hcvopt.model.core import Core
from hcvopt.model.graph import Graph, per_graph
from hcvopt.model.pointwise import Pointwise
from hcvopt.solvers.optimality.hamiltonian import Along, may_bend_down, shape_of
from hcvopt.solvers.optimality.probes import best_probe
from hcvopt.solvers.trajectories.curve import GAUSS, GAUSS_WEIGHTS, Fractions, points_in
from hcvopt.solvers.trajectories.path import Path
from hcvopt.solvers.trajectories.sampling import arguments
from hcvopt_kernels import audit as kernels
from hcvopt_kernels.audit import ACCUMULATING, Errors, Limits, Samples

# Where path constraints are checked in each cell, at its ends and between any method's points.
BETWEEN: Fractions = tuple(np.linspace(0, 1, 13).tolist())
# Damping takes a dense solve in each cell. With more states than this, the error is overstated.
_MOST_DAMPED = 100
# The costates' residual is damped as by an implicit step over this share of the cell.
_DAMPING_STEP = 0.2
# A costate times its state is only noise below this share of the largest such product.
_COSTATE_NOISE = 1e-4
# Another minimum of H counts for what it gains beyond this multiple of the local model's promise.
_LOCAL_MARGIN = 2
_FRACTIONS = np.array(GAUSS)
WHAT = "the error estimate"
_audit, _find_peaks = array_kernel(kernels.audit, WHAT), array_kernel(kernels.find_peaks, WHAT)
_worst_excesses = array_kernel(kernels.worst_excesses, WHAT)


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


def audit(core: Core, path: Path, free: bool = True, noise: np.ndarray | None = None) -> Audit:
    """Unless the controls are `free`, but held over periods, they owe nothing to Pontryagin.

    A state that stays below `noise` is measured against that, and not against its own peak.
    """
    graph, along = core.graph, Along(core, path, GAUSS)
    (cells, points, m), n = along.controls.shape, len(core.states)
    with np.errstate(all="ignore"):
        point, (violation, sizes) = along.parts(), path_violation(core, path)
        curves = along.states, path.states.rises(GAUSS), along.costates
        controls = along.unclipped, along.controls, along.low, along.high
        parts = point.rates, point.cost, point.slope, point.curvature
        samples = Samples(path.edges, _FRACTIONS, GAUSS_WEIGHTS, *curves, *controls, *parts)
        prices = path.path_prices.coefficients, along.path_prices
        limits = Limits(violation, sizes, *prices, point.excesses, *_kinks_and_mixed(graph, free))
        drift, gap, missed, gained, local, lasting = np.zeros((6, cells))
        flat, active = np.zeros((cells, m), bool), np.zeros(cells, bool)
        found = Errors(drift, gap, gained, local, lasting, flat, active, np.zeros((cells, points)))
        _audit(
            samples, limits, free, np.zeros(n) if noise is None else noise, np.empty(n + m), found
        )
        if free and m and may_bend_down(graph, path, point):
            further = np.maximum(best_probe(core, along)[1] - _LOCAL_MARGIN * found.gain, 0.0)
            priced = path.path_prices.coefficients.any(axis=(1, 2))
            missed = np.diff(path.edges) * (further @ GAUSS_WEIGHTS) * ~(active | priced)
        errors = drift - path.accrued, gap, missed, gained, local, lasting, violation
        steered = active[:, None] & shape_of(graph).steering
        return Audit(*errors, flat, active, steered, float(np.abs(path.accrued).sum()))


@per_graph
def _kinks_and_mixed(graph: Graph, free: bool) -> tuple[np.ndarray, np.ndarray]:
    """Which path constraints are branches of kinks, and which limit controls that are free."""
    paths = graph.of_kind("path")
    mixed = [free and not c.equality and ca.depends_on(c.left - c.right, graph.u) for c in paths]
    return np.array([constraint.kink for constraint in paths], bool), np.array(mixed, bool)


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
    peaks = np.maximum(_peaks(along.costates), least)
    return ACCUMULATING * (GAUSS_WEIGHTS @ np.abs(residual) / peaks).max(axis=1)


def _peaks(values: np.ndarray) -> np.ndarray:
    _find_peaks(values, peaks := np.empty(values.shape[-1]))
    return peaks


@per_graph
def _path_sides(graph: Graph) -> tuple[Pointwise, np.ndarray, np.ndarray]:
    """Each path constraint's two sides, whether it is an equality, and whether a cap on states."""
    paths = graph.of_kind("path")
    sides = [ca.vertcat(*(c.direction * getattr(c, s) for c in paths)) for s in ("left", "right")]
    function = Vectorised([graph.t, graph.x, graph.u, graph.w, graph.p], sides)
    caps = [not (c.equality or c.kink or ca.depends_on(c.left - c.right, graph.u)) for c in paths]
    return function, np.array([constraint.equality for constraint in paths]), np.array(caps)


def relative_excess(
    core: Core, times: np.ndarray, states: np.ndarray, controls: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each path constraint's worst excess in each cell, as a share of its size, and that size."""
    sides, equality, caps = _path_sides(core.graph)
    worst, sizes = np.empty((len(times), len(equality))), np.empty(len(equality))
    left, right = sides(*arguments(core, times, states, controls))
    _worst_excesses(left, right, equality, caps, worst, sizes)
    return worst, sizes


def path_violation(core: Core, path: Path) -> tuple[np.ndarray, np.ndarray]:
    """As `relative_excess`, along a path."""
    if not core.graph.of_kind("path"):
        return np.empty((len(path.edges) - 1, 0)), np.empty(0)
    core, controls = core.with_decisions(path.decisions), path.controls.within(BETWEEN)
    times, states = points_in(path.edges, BETWEEN), path.states.within(BETWEEN)
    return relative_excess(core, times, states, controls.clip(*core.bounds))
