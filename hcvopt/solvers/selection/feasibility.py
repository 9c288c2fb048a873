"""Say that a problem is infeasible only on evidence: a converged minimum of its violation.

That minimum is the optimum of another problem, in which each constraint gives way by one share of
its size. The same method solves it. If the share is nil, its policy starts the real solve again.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import casadi as ca
import numpy as np

from hcvopt.errors import SolveError
from hcvopt.model.core import Core
from hcvopt.model.graph import Graph, per_graph
from hcvopt.solvers.refinement.initial_guess import initial_guess, ramp
from hcvopt.solvers.refinement.method import MethodClass
from hcvopt.solvers.refinement.scaling import scales_for
from hcvopt.solvers.selection.kinks.riding import refine_over_kinks
from hcvopt.solvers.selection.restatement import core_on, extended
from hcvopt.solvers.simulation.replay import Miss, replay
from hcvopt.solvers.trajectories.curve import Curve
from hcvopt.solvers.trajectories.mesh import Stretch
from hcvopt.solvers.trajectories.optimum import BarePath, Optimum
from hcvopt.solvers.trajectories.options import Allowance, Effort, Options, is_limit
from hcvopt.solvers.trajectories.path import Path
from hcvopt.solvers.trajectories.rows import owners_of, rows_of
from hcvopt_kernels.refinement.cell_errors import REPLAY_SHARE

# The failures that constraints which cannot be met may bring about.
_SUSPECT = ("infeasible", "not converged", "not finite")
# A violation needs few digits, unless it is too small to tell from nil at this tolerance.
_ROUGH = 1e-3
# A violation is evidence if it is so many times the tolerance to which it was found.
_EVIDENT = 3
# A constraint is part of a conflict if it bears this share of the prices.
_INVOLVED = 1e-3
# Which constraint of a conflict is said to be missed: a target before a cap before a budget.
_YIELDING = ("terminal", "path", "integral")
_MOST_NAMED = 4


class Nearest(NamedTuple):
    """The policy that comes nearest to meeting the constraints."""

    violation: float  # the share of its size by which each soft constraint must give way
    path: Path  # in the original's terms, with no prices
    conflict: list[int]  # the constraints that keep the violation from falling


def refine_or_explain(
    method: MethodClass,
    core: Core,
    options: Options,
    start: Curve | None,
    allowance: Allowance,
    stretch: Stretch | None = None,
) -> Optimum:
    """As `refine`, but the status "infeasible" comes only with evidence."""
    solve = partial(
        refine_over_kinks, method, options=options, allowance=allowance, stretch=stretch
    )
    try:
        with allowance.spending(Effort.HASTY if core.graph.constraints else Effort.FULL):
            return solve(core, start=start)
    except SolveError as error:
        if not core.graph.constraints or error.status not in _SUSPECT:
            raise _unproven(error, "") from None
        failure = error
    search = _Search(method, core, options, allowance, stretch, failure)
    nearest, tries = search.feasible_policy(max(_ROUGH, options.tol)), [(core, start)]
    if nearest:
        tries.insert(0, (core.with_decisions(nearest.decisions), nearest.controls))
    for decided, controls in tries:
        try:
            return solve(decided, start=controls)
        except SolveError as error:
            if error.status not in _SUSPECT:
                raise
            failure = error
    if nearest and options.tol < _ROUGH:
        nearest = search.feasible_policy(options.tol)
    raise _unproven(failure, " Yet some policy meets every constraint." * bool(nearest)) from None


def _unproven(error: SolveError, remark: str) -> SolveError:
    if error.status != "infeasible" and not remark:
        return error
    status = "not converged" if error.status == "infeasible" else error.status
    advice = "Give a `start`, or try the other method." if remark else error.advice
    return SolveError(error.cause + remark, advice, status, error.last_iterate)


@per_graph
def _softened(graph: Graph, split: tuple[int, ...]) -> tuple[Graph, list[int]]:
    """The graph that minimises the violation, and which constraint each of its own stems from.

    Each has a parameter for its size, 0 if it is to hold. The equalities in `split` may give way.
    """
    sizes = [f"size of {constraint.label}" for constraint in graph.constraints]
    soft, size, violation = extended(graph, sizes, ["violation"])
    constraints, origins = [], []
    for i, constraint in enumerate(graph.constraints):
        for relation in ("<=", ">=") if i in split else (constraint.relation,):
            side = constraint._replace(relation=relation)
            give = 0 if side.equality else side.direction * size[i] * violation
            constraints.append(side._replace(right=side.right + give))
            origins.append(i)
    # The 1 makes the objective's relative error an absolute one of the violation.
    soft.sign, soft.running, soft.terminal = 1.0, ca.SX(0), 1 + violation
    soft.constraints = tuple(constraints)
    return soft, origins


class _Search:
    def __init__(
        self,
        method: MethodClass,
        core: Core,
        options: Options,
        allowance: Allowance,
        stretch: Stretch | None,
        failure: SolveError,
    ) -> None:
        self._allowance, self._failure = allowance, failure
        self.core, self._options = core, options._replace(mesh=None, relaxation=None)
        self._refine = partial(refine_over_kinks, method, allowance=allowance, stretch=stretch)
        with np.errstate(all="ignore"):
            self._initial = initial = initial_guess(core, None)
            self._sizes = scales_for(core, initial.path(core), initial, 1.0).constraints

    def feasible_policy(self, tol: float) -> Path | None:
        """Raises the verdict if there is evidence of none. None if there is no telling."""
        nearest = self._least_violation(tol)
        if nearest and nearest.violation > _EVIDENT * tol:
            if verdict := self._verdict(nearest, tol):
                raise verdict from None
            return None
        return nearest.path if nearest else None

    def _least_violation(self, tol: float) -> Nearest | None:
        """From two starts, as a constant policy may be a saddle. None if neither converges."""
        found, every = [], range(len(self._sizes))
        for start in () if self._initial.failure else (ramp(self.core, 0), None):
            if nearest := self._minimised(every, start, self._initial.decisions, tol):
                found.append(nearest)
                if nearest.violation <= _EVIDENT * tol:
                    break
        return min(found, key=lambda nearest: nearest.violation, default=None)

    def _verdict(self, nearest: Nearest, tol: float) -> SolveError | None:
        """Names the conflict and, if it can, how near the targets come while the rest hold."""
        graph, conflict, alone = self.core.graph, nearest.conflict, None
        kind = min((graph.constraints[i].kind for i in conflict), key=_YIELDING.index)
        targets = [i for i in conflict if graph.constraints[i].kind == kind]
        targets = targets[:1] if targets == conflict else targets
        if others := [i for i in conflict if i not in targets]:
            start = nearest.path.controls, nearest.path.decisions
            alone = self._minimised(targets, *start, tol, Effort.HASTY)
        path = (alone or nearest).path
        try:
            objective, misses = replay(self.core, path, REPLAY_SHARE * tol)
        except SolveError:
            return None
        owners = owners_of(self.core, path.horizon)
        worst = {i: max(misses[row] for row in np.flatnonzero(owners == i)) for i in conflict}
        missed = [i for i in alone.conflict if i in targets] or targets if alone else conflict
        cause = _conflict(graph, targets, others)
        cause += _nearness([worst[i] for i in missed], len(targets) == 1, alone is not None)
        last = self._failure.last_iterate._replace(
            outline=path.states,
            objective=objective,
            error_estimate=np.inf,
            source=BarePath(path._replace(cost=graph.sign * objective)),
        )
        advice = f"Relax {'one of them' if others else 'it'}, or widen the bounds."
        return SolveError(f"The problem is infeasible: {cause}", advice, "infeasible", last)

    def _minimised(
        self,
        soft: Sequence[int],
        start: Curve | None,
        decisions: np.ndarray,
        tol: float,
        effort: Effort = Effort.FULL,
    ) -> Nearest | None:
        """The least violation of the `soft` constraints, while the others hold."""
        core = self.core.with_decisions(decisions)
        graph, origins = _softened(
            core.graph, tuple(i for i in soft if core.graph.constraints[i].equality)
        )
        sizes = np.where(np.isin(range(len(self._sizes)), soft), self._sizes, 0.0)
        softened = core_on(core, graph, sizes, [1.0], 0.0, np.inf)
        try:
            with self._allowance.spending(Effort.ROUGH | effort):
                path = self._refine(softened, self._options._replace(tol=tol), start).source.path
        except SolveError as error:
            if is_limit(error):
                error.last_iterate = self._failure.last_iterate  # Its own is another problem's.
                raise
            return None
        owners = np.array(origins)[owners_of(softened, path.horizon)]
        shares = np.bincount(owners, np.abs(path.all_prices())) * self._sizes
        plain = self._initial.path(core)
        original = path._replace(
            costates=Curve.constant(path.edges, np.zeros(len(core.states))),
            prices=np.zeros(len(rows_of(core, path.horizon).end)),
            path_prices=Curve.constant(path.edges, plain.path_prices.coefficients[0, 0]),
            decisions=path.decisions[:-1],
        )
        conflict = np.flatnonzero(shares >= _INVOLVED * shares.sum()).tolist()
        return Nearest(float(path.decisions[-1]), original, conflict)


def _conflict(graph: Graph, targets: list[int], others: list[int]) -> str:
    named, rest = (
        _listed([f"'{graph.constraints[i].label}'" for i in group]) for group in (targets, others)
    )
    if not others:
        return f"{named} cannot be met within the bounds."
    return f"{named} conflict{'s' * (len(targets) == 1)} with {rest}."


def _nearness(misses: list[Miss], one_target: bool, others_hold: bool) -> str:
    if one_target and len(misses) == 1:
        text = f"it is missed by at least {_shortfall(misses[0])}"
    else:
        shortfalls = _listed([f"'{miss.label}' by {_shortfall(miss)}" for miss in misses])
        text = f"the policy that comes nearest misses {shortfalls}"
    return f" Unless that gives way, {text}." if others_hold else f" {text[0].upper()}{text[1:]}."


def _shortfall(miss: Miss) -> str:
    gap = abs(miss.left - miss.right)
    amount = f"{float(f'{100 * gap / abs(miss.right):.3g}'):,g}%" if miss.right else f"{gap:.3g}"
    return f"{amount} ({miss.detail})"


def _listed(items: list[str]) -> str:
    if len(items) > _MOST_NAMED:
        items = [*items[: _MOST_NAMED - 1], f"{len(items) - _MOST_NAMED + 1} more"]
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))
