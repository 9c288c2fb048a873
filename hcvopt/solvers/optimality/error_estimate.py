"""How far a Path is from the true optimum, cell by cell, whichever method found it.

Two things separate its cost from the optimum. Its states do not quite obey the equations, and that
residual, weighted by the costates, is the error of the cost. Its controls do not quite minimise
the Hamiltonian, and the gap is what better ones would gain. Both are measured at points that
no method used.
"""

import contextlib

import casadi as ca
import numpy as np

from hcvopt.codegen.array_kernels import array_kernel
from hcvopt.model.core import Core
from hcvopt.model.graph import Graph, per_graph
from hcvopt.model.pointwise import Pointwise
from hcvopt.solvers.optimality.hamiltonian import INSIDE, Along, may_bend_down, parts_of, shape_of
from hcvopt.solvers.optimality.probes import best_probe
from hcvopt.solvers.trajectories.curve import GAUSS, GAUSS_WEIGHTS, Curve
from hcvopt.solvers.trajectories.instance import constraints_of, instance_of
from hcvopt.solvers.trajectories.path import Path
from hcvopt_kernels.refinement import audit as kernels
from hcvopt_kernels.refinement.audit import ACCUMULATING, LEAST_PEAK, TINY, Audit, Auditor
from hcvopt_kernels.refinement.violations import violation_of

# Where path constraints are checked in each cell, at its ends and between any method's points.
_BETWEEN = np.linspace(0, 1, 13)
# Damping takes a dense solve in each cell. With more states than this, the error is overstated.
_MOST_DAMPED = 100
# The costates' residual is damped as by an implicit step over this share of the cell.
_DAMPING_STEP = 0.2
# A costate times its state is only noise below this share of the largest such product.
_COSTATE_NOISE = 1e-4
# Another minimum of H counts for what it gains beyond this multiple of the local model's promise.
_LOCAL_MARGIN = 2
WHAT = "the solver"
_audit, _violation_of = array_kernel(kernels.audit, WHAT), array_kernel(violation_of, WHAT)


def audit(core: Core, path: Path, free: bool = True, noise: np.ndarray | None = None) -> Audit:
    """Unless the controls are `free`, but held over periods, they owe nothing to Pontryagin.

    A state that stays below `noise` is measured against that, and not against its own peak.
    """
    core = core.with_decisions(path.decisions)
    noise = np.zeros(len(core.states)) if noise is None else noise
    report = _audit(
        auditor_of(core.graph), instance_of(core, path.horizon), path.trajectory(), free, noise
    )
    if not (free and core.controls and may_bend_down(core.graph, path, report.concave)):
        return report
    with np.errstate(all="ignore"):
        gains = best_probe(core, Along(core, path, GAUSS))[1]
        further = np.maximum(gains - _LOCAL_MARGIN * report.gain, 0.0) @ GAUSS_WEIGHTS
        priced = path.path_prices.coefficients.any(axis=(1, 2))
        return report._replace(missed=np.diff(path.edges) * further * ~(report.active | priced))


@per_graph
def auditor_of(graph: Graph) -> Auditor:
    paths, shape = graph.of_kind("path"), shape_of(graph)
    mixed = [not c.equality and ca.depends_on(c.left - c.right, graph.u) for c in paths]
    return Auditor(
        parts_of(graph).formulas,
        INSIDE * shape.nonquadratic.any(),
        constraints_of(graph),
        np.array([constraint.kink for constraint in paths], bool),
        np.array(mixed, bool),
        shape.steering,
        graph.sign,
        np.array(GAUSS),
        GAUSS_WEIGHTS,
        _BETWEEN,
    )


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
    peaks = np.abs(values).max(axis=(0, 1))
    return peaks + LEAST_PEAK * peaks.max(initial=0) + TINY


def path_violation(
    core: Core, states: Curve, controls: Curve, fractions: np.ndarray = _BETWEEN
) -> np.ndarray:
    """Each path constraint's worst excess in each cell, as a share of its size."""
    if not core.graph.of_kind("path"):
        return np.empty((len(states.edges) - 1, 0))
    given = constraints_of(core.graph), instance_of(core)
    return _violation_of(*given, states, controls.coefficients, fractions).worst
