"""Say why a solve failed, in the problem's own terms."""

import casadi as ca
import numpy as np

from hcvopt.errors import SolveError
from hcvopt.model.core import Core
from hcvopt.model.derivation import Derivation
from hcvopt.model.graph import Graph, per_graph
from hcvopt.solvers.optimality.error_estimate import path_violation
from hcvopt.solvers.refinement.initial_guess import InitialGuess
from hcvopt.solvers.refinement.marking import Attempt
from hcvopt.solvers.simulation.replay import replay
from hcvopt.solvers.trajectories.curve import Curve
from hcvopt.solvers.trajectories.options import Options
from hcvopt.solvers.trajectories.path import Path
from hcvopt_kernels.refinement.marking import PATH_SLACK

# A cost so many times its natural size below zero has no floor.
_BOTTOMLESS = 1e8
# An iterate that has crept this far towards that is pushed on, by this factor in its controls.
_SINKING, _PUSH = 1e3, 1e6
# The last policy is replayed to this tolerance.
_REPLAY_TOL = 1e-8
# The misses worth naming if the method suspects the constraints, and if it does not.
_SLIGHT_MISS, _PLAIN_MISS = 1e-6, 1e-3
# More would bury the worst.
_MOST_NAMED = 3


def diagnosed(error: SolveError, core: Core, path: Path, initial: InitialGuess) -> SolveError:
    """A more telling error than the method's own, if the last iterate suggests one."""
    if initial.failure is not None:
        cause = f"{initial.failure.cause} Every policy tried fails."
        return SolveError(cause, initial.failure.advice, initial.failure.status)
    with np.errstate(all="ignore"):
        far = _pushed_on(core, path, initial) if error.status == "not converged" else path
        found = _unbounded(core, far, initial, error.status == "unbounded")
        if found is not None and core.graph.constraints and _replayed(core, far, True):
            found = None  # It got there by breaking a constraint.
        if found is None and error.status != "unresolved":
            found = _replayed(core, path, error.status == "infeasible")
    return found or error


def _pushed_on(core: Core, path: Path, initial: InitialGuess) -> Path:
    """The path with far more of each control that has no bound, if its cost falls in step."""
    (low, high), size = core.bounds, initial.size or 1.0
    if not -_BOTTOMLESS * size <= path.cost < -_SINKING * size:
        return path
    means = path.controls.means()
    pushed = np.where(np.isinf(np.where(means > 0, high, low)), _PUSH, 1.0)[:, None]
    terms = path.controls.coefficients * pushed
    far = path._replace(controls=path.controls._replace(coefficients=terms))
    try:
        # The iterate's own cost may owe much to a loose slack.
        near, cost = (core.graph.sign * replay(core, p, _REPLAY_TOL)[0] for p in (path, far))
    except SolveError:
        return path
    return far._replace(cost=cost) if cost < _PUSH * near / 2 < 0 else path


def _unbounded(core: Core, path: Path, initial: InitialGuess, certain: bool) -> SolveError | None:
    if not (certain or path.cost < -_BOTTOMLESS * (initial.size or 1.0)):
        return None
    low, high = core.bounds
    controls = np.nan_to_num(np.abs(path.controls.means())) * (high - low == np.inf)
    states = np.nan_to_num(np.abs(path.states.means()), nan=np.inf)
    states /= np.where(initial.peaks > 0, initial.peaks, 1.0)
    kind, values = ("control", controls) if controls.any() else ("state", states)
    decisions = np.nan_to_num(np.abs(path.decisions)) * np.isinf(core.decision_bounds).any(axis=0)
    if decisions.max(initial=0) > controls.max(initial=0):
        name = core.graph.decisions[decisions.argmax()]
        cause = f"the objective keeps improving as the decision '{name}' grows without limit."
        advice = "Bound it, give it a cost, or check objective.sense."
        return SolveError(f"The problem is unbounded: {cause}", advice, "unbounded")
    cell, column = np.unravel_index(values.argmax(), values.shape)
    name = getattr(core, f"{kind}s")[column]
    return SolveError(
        f"The problem is unbounded: the objective keeps improving as the {kind} '{name}' grows "
        f"without limit near t = {path.edges[cell] + core.graph.start_time:.6g}.",
        "Bound the controls, add a cost of effort, or check objective.sense.",
        "unbounded",
    )


def _replayed(core: Core, path: Path, infeasible: bool) -> SolveError | None:
    """What goes wrong when the last policy is really carried out."""
    if not np.isfinite(path.controls.coefficients).all():
        return None
    try:
        misses = sorted(replay(core, path, _REPLAY_TOL)[1], reverse=True)
    except SolveError as error:
        return SolveError(f"{error.cause} That is under the last policy tried.", *error.args[1:])
    least = _SLIGHT_MISS if infeasible else _PLAIN_MISS
    missed = [f"'{miss.label}' ({miss.detail})" for miss in misses if miss.excess > least]
    if not missed:
        return None
    cause = f"No policy was found that meets the constraint {', or '.join(missed[:_MOST_NAMED])}."
    advice = "Give a `start` that meets the constraints, or try the other method."
    return SolveError(cause, advice, "infeasible" if infeasible else "not converged")


def check_start(core: Core, slack: float) -> None:
    """No control can mend a path constraint that the initial state already breaks."""
    graph, ends = core.graph, np.array([0.0, core.horizon])
    excess = path_violation(
        core, Curve.constant(ends, core.x0), Curve.constant(ends, core.rest), ends[:1]
    )
    for constraint, value, fixed in zip(
        graph.of_kind("path"), excess[0], _out_of_reach(graph, core.derivation), strict=True
    ):
        if fixed and value > slack:
            raise SolveError(
                f"The problem is infeasible: the initial state breaks the constraint "
                f"'{constraint.label}' at t = {graph.start_time:.10g}.",
                "Relax it, or change the initial state.",
                "infeasible",
            )


@per_graph
def _out_of_reach(graph: Graph, derivation: Derivation) -> list[bool]:
    """For each path constraint, whether neither a control nor a decision moves it at the start."""
    slots = ca.vertcat(graph.x, graph.p)
    levers = ca.vertcat(graph.u, *slots.elements()[graph.decision_slots])
    sides = [
        ca.substitute(c.left - c.right, slots, derivation.chosen) for c in graph.of_kind("path")
    ]
    return [not ca.depends_on(side, levers) for side in sides]


def oscillating(relaxation: float, path: Path) -> SolveError:
    return SolveError(
        f"The textbook sweep with weight {relaxation:g} does not converge.",
        "Leave out `relaxation` for safeguarded steps, or try a smaller weight.",
        "not converged",
        path,
    )


def stalled(attempt: Attempt, method: str, options: Options) -> SolveError:
    if options.relaxation:
        return oscillating(options.relaxation, attempt.path)
    return SolveError(
        f"The {method} stalls with a relative error near {attempt.error:.1e}.",
        "Give a `start`, or try the other method.",
        "not converged",
    )


def state_lost(state: str) -> SolveError:
    return SolveError(
        f"The state '{state}' falls below a millionth of its peak and is lost in the solver's "
        "errors, although it would grow again.",
        'Use method="sweep", or give it a small inflow, such as imported cases.',
        "unresolved",
    )


def too_coarse(attempt: Attempt, tol: float) -> SolveError:
    fault = f"the objective's relative error is about {attempt.error:.1e}"
    if attempt.error <= tol:
        fault = "the states or the path constraints are not resolved"
    return SolveError(
        f"The mesh of {len(attempt.errors)} cells is too coarse for tol = {tol:g}: {fault}.",
        "Leave out `mesh`, give a finer one, or loosen tol.",
        "unresolved",
    )


def unresolved(core: Core, attempt: Attempt | None, method: str, tol: float) -> SolveError:
    assert attempt is not None, "setbacks run out before rounds do"
    edges, report = attempt.path.edges + core.graph.start_time, attempt.report
    if attempt.missed.sum() > max(attempt.errors.sum(), tol / 2):
        return SolveError(
            "The control does not minimise the Hamiltonian near "
            f"t = {edges[attempt.missed.argmax()]:.6g}, and no nearby policy does.",
            "The optimum may chatter: make the cost convex in the controls, or give `periods`.",
            "not minimal",
        )
    what, errors = "the objective's error", attempt.errors
    if attempt.error <= tol:
        what, errors = "the states' error", report.state_error
        if report.violation.max(initial=0) > PATH_SLACK * tol:
            what, errors = "a path constraint's violation", report.violation.max(axis=1).clip(0)
    return SolveError(
        f"The {method} cannot meet tol = {tol:g}: on {len(errors)} cells {what} is about "
        f"{errors.sum():.1e}, mostly near t = {edges[errors.argmax()]:.6g}.",
        "Loosen tol, or smooth what is abrupt there.",
        "unresolved",
    )
