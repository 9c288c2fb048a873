"""Many scenarios as one Core: each has its own states, and all share the controls and decisions."""

import copy

import casadi as ca
import numpy as np

from hcvopt.errors import ProblemError
from hcvopt.model.core import Core
from hcvopt.model.derivation import derivation
from hcvopt.model.graph import SYMBOLIC_LOCK

# Beyond so many states in all, building the equations alone takes minutes.
MAX_STATES = 5_000


def stacked(core: Core, rows: np.ndarray, weights: np.ndarray) -> Core:
    """The objective and both sides of each constraint are means over these `rows` of values.

    Those become constants in the equations, so the core serves this one ensemble.
    """
    graph, n, count = core.graph, len(core.states), len(rows)
    if n * count > MAX_STATES:
        raise ProblemError(
            "scenarios: with decisions, dates or budgets by period, all are solved as one model of "
            f"at most {MAX_STATES:,} states. Give at most {MAX_STATES // n} scenarios."
        )
    if core.derivation.start_is_decided:
        raise ProblemError("steady_start: robust_policy cannot follow one that a decision moves.")
    with SYMBOLIC_LOCK:
        slots, new = ca.vertcat(graph.x, graph.p), copy.copy(graph)
        new.x, new.p = ca.SX.sym("x", n * count), slots[graph.decision_slots, 0]
        values = ca.SX(ca.DM(rows[:, :-1].T))
        values[graph.decision_slots, :] = ca.repmat(new.p, 1, count)
        values = ca.Function("chosen", [slots], [core.derivation.chosen]).map(count)(values)
        sides = [side for c in graph.constraints for side in (c.left, c.right)]
        parts = [graph.rates, ca.vertcat(graph.running, graph.terminal, *sides)]
        each = ca.Function("scenario", [graph.t, graph.x, graph.u, graph.w, graph.p], parts)
        states = ca.reshape(new.x, n, count)
        rates, charges = each.map(count)(graph.t, states, graph.u, graph.w, values[n:, :])
        new.running, new.terminal, *sides = (charges @ weights).elements()
        new.rates, starts = ca.vec(rates), ca.vec(values[:n, :]).elements()
    new.constraints = tuple(
        c._replace(left=left, right=right)
        for c, left, right in zip(graph.constraints, sides[::2], sides[1::2], strict=True)
    )
    new.states = tuple(f"{name} in row {i + 1}" for i in range(count) for name in graph.states)
    new.decision_slots = slice(n * count, n * count + len(graph.decisions))
    new.formulas = {slot: x0 for slot, x0 in enumerate(starts) if not x0.is_constant()}
    new.parameters, new.hidden, new.steady_start, new.derived = (), [], False, {}
    new.initials, new.held, new.moving_bounds = {}, {}, {}
    numbers = np.concatenate([rows[:, :n].ravel(), core.decisions, rows[0, -1:]])
    derived = derivation(new)
    return core._replace(graph=new, values=derived.apply(numbers), cache={}, derivation=derived)
