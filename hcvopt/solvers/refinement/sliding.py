"""Slide a policy's switches to their best times, by the time-scaling transformation.

Where the objective is concave in a control, each cell edge is a local optimum for a switch, and
refinement moves it a few cells in a round. Here the controls stay as they are on the solver's
clock, and the pace of real time along each arc is what is chosen.
"""

import copy
from collections.abc import Callable

import casadi as ca
import numpy as np

from hcvopt.errors import SolveError
from hcvopt.model.constraints import Constraint
from hcvopt.model.core import Core, InputTable
from hcvopt.model.derivation import derivation
from hcvopt.model.graph import Graph, per_graph
from hcvopt.solvers.optimality.arcs import kinds_of
from hcvopt.solvers.refinement.initial_guess import initial_guess
from hcvopt.solvers.refinement.marking import Attempt
from hcvopt.solvers.refinement.method import Method
from hcvopt.solvers.refinement.time_scaling import in_real_time, scale_time
from hcvopt.solvers.trajectories.curve import Curve
from hcvopt.solvers.trajectories.mesh import Mesh
from hcvopt.solvers.trajectories.options import Allowance, Options
from hcvopt.solvers.trajectories.path import Path
from hcvopt.solvers.trajectories.rows import has_plain_rows
from hcvopt.solvers.trajectories.timeline import timeline

# An arc may shrink or grow by these factors, which leaves its cells about fit for their places.
_PACES = np.array([0.1]), np.array([3.0])
# Refinement creeps if a round leaves more than this share of the error, mostly in the gap in H.
_CREEPING = 0.2


def switches_creep(core: Core, attempt: Attempt, earlier: Attempt) -> bool:
    """Whether switches hold the error up, and may slide as no date is fixed."""
    gaps = attempt.report.gap[attempt.report.flat.any(axis=1)].sum() / attempt.size
    if not gaps > _CREEPING * max(attempt.error, earlier.error / 2):
        return False
    dated = core.tables or len(timeline(core).knots) > 2 or not has_plain_rows(core.graph)
    return attempt.mesh.period is None and not dated


def slide_switches(
    method: Callable[..., Method],
    core: Core,
    options: Options,
    attempt: Attempt,
    allowance: Allowance,
) -> tuple[Mesh, Path] | None:
    """The mesh and the path at the best paces, or None if the method does not find those."""
    core, (mesh, path), n = core.with_decisions(attempt.path.decisions), attempt[:2], len(core.x0)
    levels = path.controls.means().clip(*core.bounds)
    arcs = np.diff(kinds_of(levels, *core.bounds), axis=0, prepend=-1).any(axis=1).cumsum()
    graph, nothing = _paced(core.graph), (np.empty(0), np.empty(0))
    values = np.concatenate([core.x0, [0.0], core.p, [path.horizon] * 2])
    tables = tuple(InputTable(mesh.edges[:-1], column, True) for column in levels.T)
    paced = Core(graph, values, _PACES, None, tables, {}, nothing, derivation(graph))
    initial = initial_guess(paced, Curve.constant(mesh.edges[[0, -1]], np.ones(1)))
    by_arc = Mesh(mesh.edges, np.ones((len(arcs), 1), bool), arcs)
    # A warm start, as the first barrier of a cold one would push the pulses to another optimum.
    guess = path._replace(
        states=_with_column(path.states, Curve.linear(mesh.edges, mesh.edges[:, None])),
        controls=Curve.constant(mesh.edges, np.ones(1)),
        costates=_with_column(path.costates, Curve.constant(mesh.edges, np.zeros(1))),
        prices=np.append(path.prices, 0.0),
        decisions=np.empty(0),
        bound_prices=None,
    )
    try:
        found = method(paced, options, initial).solve(by_arc, guess, attempt.size, allowance)
    except SolveError:
        return None
    if found.cost > path.cost + attempt.error * attempt.size:
        return None

    edges = np.append(0.0, np.cumsum(found.controls.coefficients[:, 0, 0] * mesh.widths))
    edges = np.append(edges[:-1] * (path.horizon / edges[-1]), path.horizon)
    slid = path._replace(
        states=Curve(mesh.edges, found.states.coefficients[..., :n]),
        costates=Curve(mesh.edges, found.costates.coefficients[..., :n]),
        prices=found.prices[:-1],
        path_prices=found.path_prices,
        bound_prices=path.bound_prices and Curve(edges, path.bound_prices.coefficients),
    )
    return mesh._replace(edges=edges), in_real_time(slid, edges)


def _with_column(curve: Curve, column: Curve) -> Curve:
    missing = curve.coefficients.shape[1] - column.coefficients.shape[1]
    padded = np.pad(column.coefficients, ((0, 0), (0, missing), (0, 0)))
    return Curve(curve.edges, np.concatenate([curve.coefficients, padded], axis=-1))


@per_graph
def _paced(graph: Graph) -> Graph:
    """Real time is a state, which must end at a last parameter. The controls are inputs."""
    new, (time, pace, horizon) = copy.copy(graph), ca.SX.sym("s", 3).elements()
    new.x, new.u, new.w = ca.vertcat(graph.x, time), pace, graph.u
    new.p = ca.vertcat(graph.p, horizon)
    new.states, new.controls, new.inputs = (*graph.states, "time"), ("pace",), graph.controls
    new.parameters, new.decisions = (*graph.slot_names[len(graph.states) :], "horizon"), ()
    new.decision_slots, new.hidden, new.steady_start = slice(0, 0), [], False
    new.formulas, new.initials, new.held, new.derived = {}, {}, {}, {}
    new.rates = ca.vertcat(graph.rates, 1)
    scale_time(new, graph.t, time, pace)
    constraints = list(new.constraints)
    on_time = Constraint("terminal", "", time, "==", horizon, "the horizon", "", "", "")
    constraints.insert(len(graph.of_kind("integral", "terminal")), on_time)
    new.constraints = tuple(constraints)
    return new
