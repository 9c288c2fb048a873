"""Say why a solve failed, in the problem's own terms."""

from typing import NamedTuple

import casadi as ca
import numpy as np

from hcvopt.errors import SolveError
from hcvopt.model.graph import Graph, per_graph
from hcvopt.model.problem import Problem, control_bounds, value_vector
from hcvopt.solvers.audit import relative_excess
from hcvopt.solvers.curve import GAUSS, GAUSS_WEIGHTS, points_in
from hcvopt.solvers.path import Path
from hcvopt.solvers.pilot import Pilot
from hcvopt.solvers.sampling import arguments
from hcvopt.solvers.scaling import gauges
from hcvopt.solvers.simulate import replay


def diagnosed(error: SolveError, problem: Problem, path: Path, pilot: Pilot) -> SolveError:
    """A more telling error than the method's own, if the last iterate suggests one."""
    if error.status.endswith("limit") or "textbook" in error.cause:
        return error
    if pilot.failure is not None:
        cause = f"{pilot.failure.cause} Every policy tried fails."
        return SolveError(cause, pilot.failure.advice, pilot.failure.status)
    with np.errstate(all="ignore"):
        found = _unbounded(problem, path, pilot, error.status == "unbounded")
        if found is None and error.status != "unresolved":
            found = _replayed(problem, path, error.status == "infeasible")
    return found or error


def _unbounded(problem: Problem, path: Path, pilot: Pilot, certain: bool) -> SolveError | None:
    if not (certain or path.cost < -1e8 * (pilot.size or 1.0)):
        return None
    low, high = control_bounds(problem)
    controls = np.nan_to_num(np.abs(path.controls.means())) * (high - low == np.inf)
    states = np.nan_to_num(np.abs(path.states.means()), nan=np.inf)
    states /= np.where(pilot.peaks > 0, pilot.peaks, 1.0)
    kind, values = ("control", controls) if controls.any() else ("state", states)
    cell, column = np.unravel_index(values.argmax(), values.shape)
    name = list(getattr(problem, f"{kind}s"))[column]
    return SolveError(
        f"The problem is unbounded: the objective keeps improving as the {kind} '{name}' grows "
        f"without limit near t = {path.edges[cell]:.6g}.",
        "Bound the controls, add a cost of effort, or check objective.sense.",
        "unbounded",
    )


class Miss(NamedTuple):
    excess: float  # relative to the constraint's size, and negative if there is room
    label: str
    detail: str


def carry_out(problem: Problem, path: Path, tol: float) -> tuple[float, list[Miss]]:
    """Simulate a path's controls: the true objective, and how far each constraint is missed."""
    graph, problem = problem.graph, problem.with_values(horizon=path.horizon)
    times = points_in(path.edges, GAUSS) if graph.constraints else np.empty(0)
    run = replay(problem, path.controls, tol, times.ravel())
    n, at, misses = len(problem.states), np.append(times, path.horizon), []
    states = np.vstack([run.reports[0, :, :n], run.endings[0, :n]])
    inputs = arguments(problem, at, states, path.controls(at).clip(*control_bounds(problem)))
    *_, lefts, rights = gauges(graph)(*inputs)
    for constraint, left, right in zip(graph.constraints, lefts.T, rights.T, strict=True):
        size, where = max(np.abs(left).max(), np.abs(right).max()), -1
        if constraint.kind == "integral":
            shares = (np.diff(path.edges)[:, None] * GAUSS_WEIGHTS).ravel()
            size = max(shares @ np.abs(left[:-1]), abs(right[-1]))
            left = np.full_like(left, shares @ left[:-1])
        if constraint.kind == "path" and constraint.equality and not right.any():
            size = max(size, 1.0)
        excess = (
            np.abs(left - right) if constraint.equality else constraint.direction * (left - right)
        )
        if constraint.kind == "path":
            where = int(excess.argmax())
        detail = f"{left[where]:.6g} against {right[where]:.6g}"
        detail += f" at t = {at[where]:.6g}" * (constraint.kind == "path")
        misses.append(Miss(excess[where] / (size or 1.0), constraint.label, detail))
    return run.objective[0], misses


def _replayed(problem: Problem, path: Path, infeasible: bool) -> SolveError | None:
    """What goes wrong when the last policy is really carried out."""
    if not np.isfinite(path.controls.coefficients).all():
        return None
    try:
        misses = sorted(carry_out(problem, path, 1e-8)[1], reverse=True)
    except SolveError as error:
        return SolveError(f"{error.cause} That is under the last policy tried.", *error.args[1:])
    least = 1e-6 if infeasible else 1e-3
    missed = [f"'{miss.label}' ({miss.detail})" for miss in misses if miss.excess > least]
    if not missed:
        return None
    cause = f"No policy was found that meets the constraint {', or '.join(missed[:3])}."
    return SolveError(
        "The problem seems infeasible. " * infeasible + cause,
        "Relax it or another constraint, or widen the controls' bounds.",
        "infeasible" if infeasible else "not converged",
    )


def check_start(problem: Problem, slack: float) -> None:
    """No control can mend a path constraint that the initial state already breaks."""
    graph, (low, high) = problem.graph, control_bounds(problem)
    start = value_vector(problem)[None, : len(problem.states)]
    with np.errstate(all="ignore"):
        excess = relative_excess(
            problem, arguments(problem, np.zeros(1), start, np.clip(0, low, high))
        )
    for constraint, value, fixed in zip(
        graph.of_kind("path"), excess[0], _on_states(graph), strict=True
    ):
        if fixed and value > max(slack, 1e-12):
            raise SolveError(
                f"The problem is infeasible: the initial state breaks the constraint "
                f"'{constraint.label}' at t = 0.",
                "Relax it, or change the initial state.",
                "infeasible",
            )


@per_graph
def _on_states(graph: Graph) -> list[bool]:
    return [not ca.depends_on(c.left - c.right, graph.u) for c in graph.of_kind("path")]
