"""Bounds of controls and decisions that are formulas of parameters."""

import math

import casadi as ca
import numpy as np

from hcvopt.errors import ProblemError
from hcvopt.model.derivation import Derivation
from hcvopt.model.graph import Graph, per_graph
from hcvopt.model.pointwise import SYMBOLIC_LOCK, Pointwise
from hcvopt.model.sections import Derived, Frozen
from hcvopt.model.statement import Statement


def evaluated(problem: Statement, derived: Derivation, values: np.ndarray) -> dict[str, Frozen]:
    """The sections of decisions and controls, with the value of each formula."""
    graph = problem.graph
    with SYMBOLIC_LOCK:
        decided = [*range(len(graph.slot_names))[graph.decision_slots], *derived.decided]
        graph.forbid_in_bounds(ca.vertcat(graph.x, graph.p)[decided, 0])
    numbers = bounds_and_slopes(graph)(derived.formulas.apply(values)[:-1])[0]
    found = dict(zip(graph.moving_bounds, numbers.tolist(), strict=True))

    def pair(section: str, name: str, ends: tuple[float, float]) -> tuple[float, float]:
        low, high = (
            Derived(found[name, side], end.formula) if isinstance(end, Derived) else end
            for side, end in enumerate(ends)
        )
        if not (low <= high and low < math.inf and high > -math.inf):
            raise ProblemError(f"{section}.{name}: no number lies within [{low:g}, {high:g}].")
        return low, high

    return {
        section: Frozen((k, pair(section, k, v)) for k, v in getattr(problem, section).items())
        for section in ("decisions", "controls")
    }


@per_graph
def bounds_and_slopes(graph: Graph) -> Pointwise:
    """From [x, p] to the graph's `moving_bounds`, and their gradients one after another."""
    slots, ends = ca.vertcat(graph.x, graph.p), ca.vertcat(*graph.moving_bounds.values())
    return Pointwise([slots], [ends, ca.jacobian(ends, slots).T])


@per_graph
def slots_used(graph: Graph) -> frozenset[int]:
    """Those that a bound uses, itself or through the formula of a parameter."""
    slots, ends = ca.vertcat(graph.x, graph.p), ca.vertcat(*graph.moving_bounds.values())
    used = {symbol.element_hash() for symbol in ca.symvar(ends)}
    hashes = [symbol.element_hash() for symbol in slots.elements()]
    for slot, formula in reversed(graph.formulas.items()):
        if hashes[slot] in used:
            used.update(symbol.element_hash() for symbol in ca.symvar(formula))
    return frozenset(slot for slot, each in enumerate(hashes) if each in used)
