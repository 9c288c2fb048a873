"""The slots of a value vector that follow from the others, and their derivatives.

Every method takes value vectors along the last axis, with or without the duration at their end.
"""

from collections.abc import Mapping, Sequence
from copy import copy
from functools import cached_property

import casadi as ca
import numpy as np

from hcvopt.model.graph import Graph, per_graph
from hcvopt.model.pointwise import SYMBOLIC_LOCK, Pointwise
from hcvopt.model.steady import NearbyStart, SteadyStart, steady_start


class Stage:
    """Recomputes some `slots` from the others. It is false if there are none.

    A derivative by a derived slot is that by a number which replaces its formula.
    """

    def __init__(self, graph: Graph, formulas: Mapping[int, ca.SX]) -> None:
        self.slots = np.array(list(formulas), dtype=int)
        self._formulas = formulas
        self._symbols = ca.vertcat(graph.x, graph.p)
        self._size: int = self._symbols.numel()

    def __bool__(self) -> bool:
        return bool(self._formulas)

    def apply(self, values: np.ndarray) -> np.ndarray:
        """A copy of `values` (..., size) with the derived slots brought up to date."""
        found = np.array(values, dtype=float)
        if self:
            found[..., self.slots] = self._evaluate(found[..., : self._size])[0]
        return found

    def pull_back(self, values: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """Total derivatives (..., size), from a `gradient` that took every slot as independent."""
        return self._chain(self._reverse, values, gradient) if self else np.array(gradient, float)

    def push_forward(self, values: np.ndarray, change: np.ndarray) -> np.ndarray:
        """How every slot (..., size) moves, to first order, when some are moved by `change`."""
        return self._chain(self._forward, values, change) if self else np.array(change, float)

    def expressions(self) -> ca.SX:
        """[x, p], with each derived slot as an expression of those that are not derived."""
        return self._resolved(list(self._formulas.values()))

    def _resolved(self, formulas: list[ca.SX]) -> ca.SX:
        with SYMBOLIC_LOCK:
            whole = ca.SX(self._symbols)
            if formulas:
                slots = self.slots.tolist()
                resolved, _ = ca.substitute_inplace(
                    [whole[slots]], [ca.vertcat(*formulas)], [], False
                )
                whole[slots] = resolved[0]
            return whole

    def _chain(self, function: Pointwise, values: np.ndarray, seed: np.ndarray) -> np.ndarray:
        (head,) = function(values[..., : self._size], seed[..., : self._size])
        found = np.array(np.broadcast_to(seed, (*head.shape[:-1], seed.shape[-1])), dtype=float)
        found[..., : self._size] = head
        return found

    @cached_property
    def _evaluate(self) -> Pointwise:
        with SYMBOLIC_LOCK:
            return Pointwise([self._symbols], [self.expressions()[self.slots.tolist()]])

    @cached_property
    def _forward(self) -> Pointwise:
        return self._derivative(reverse=False)

    @cached_property
    def _reverse(self) -> Pointwise:
        return self._derivative(reverse=True)

    def _derivative(self, *, reverse: bool) -> Pointwise:
        with SYMBOLIC_LOCK:
            nudges, seed = ca.SX.sym("nudge", len(self.slots)), ca.SX.sym("seed", self._size)
            free = ca.SX(self._symbols)
            free[self.slots.tolist()] = nudges
            nudged = self._resolved([ca.vertcat(*self._formulas.values()) + nudges])
            product = ca.jtimes(nudged, free, seed, reverse)
            product = ca.substitute(product, nudges, ca.SX.zeros(len(self.slots)))
            return Pointwise([self._symbols, seed], [product])


class Derivation:
    """All that is derived: the `formulas` of parameters and states, then the `initials`.

    A `steady` start goes between those two stages. It settles from the states that it is given, so
    `apply` takes values as stated, and the derivatives take those that `apply` returned.
    An `overridden` slot keeps its number. It is false if nothing is derived.
    """

    def __init__(self, graph: Graph, overridden: frozenset[int]) -> None:
        formulas = {slot: f for slot, f in graph.formulas.items() if slot not in overridden}
        self.overridden, self._graph, self._formulas = overridden, graph, formulas | graph.initials
        self.formulas, self.initials = Stage(graph, formulas), Stage(graph, graph.initials)
        self.unsettled = Stage(graph, self._formulas)
        self._stages: list[Stage | SteadyStart] = [self.unsettled]
        if graph.steady_start:
            self._stages = [self.formulas, steady_start(graph), self.initials]

    def __bool__(self) -> bool:
        return any(self._stages)

    def apply(self, values: np.ndarray) -> np.ndarray:
        """A copy of `values` (..., size) with the derived slots brought up to date."""
        for stage in self._stages:
            values = stage.apply(values)
            if stage is self.formulas:
                values[..., list(self._graph.seeds)] = values[..., list(self._graph.seeds.values())]
        return values

    def near(self, values: np.ndarray) -> "Derivation":
        """The same, but quicker for many rows that are close to this one result of `apply`."""
        if not self._graph.steady_start:
            return self
        nearby = copy(self)
        start = NearbyStart(steady_start(self._graph), values)
        nearby._stages = [self.formulas, start, self.initials]
        return nearby

    def pull_back(self, values: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """Total derivatives (..., size), from a `gradient` that took every slot as independent."""
        for stage in reversed(self._stages):
            gradient = stage.pull_back(self._seen_by(stage, values), gradient)
        return gradient

    def jacobian(self, values: np.ndarray, slots: Sequence[int] | np.ndarray) -> np.ndarray:
        """The derivative (..., size, slots) of every slot by each of these."""
        change = np.zeros((*values.shape[:-1], len(slots), values.shape[-1]))
        change[..., np.arange(len(slots)), slots] = 1
        for stage in self._stages:
            change = stage.push_forward(self._seen_by(stage, values)[..., None, :], change)
        return change.swapaxes(-1, -2)

    def _seen_by(self, stage: Stage | SteadyStart, values: np.ndarray) -> np.ndarray:
        """Formulas read the states as they were before they settled."""
        if stage is self.formulas and (seeds := self._graph.seeds):
            values = values.copy()
            values[..., list(seeds.values())] = values[..., list(seeds)]
        return values

    def expressions(self) -> ca.SX:
        return self.unsettled.expressions()

    @cached_property
    def decided(self) -> frozenset[int]:
        """The slots whose formulas depend on a decision."""
        graph = self._graph
        if not (self._formulas and graph.decisions):
            return frozenset()
        with SYMBOLIC_LOCK:
            decisions = ca.vertcat(graph.x, graph.p)[graph.decision_slots]
            moved = ca.which_depends(self.expressions(), decisions, 1, True)
        return frozenset(slot for slot in self._formulas if moved[slot])

    @cached_property
    def decided_states(self) -> list[int]:
        """The states whose stated initial values depend on a decision, in order."""
        return sorted(slot for slot in self.decided if slot < len(self._graph.states))

    @cached_property
    def start_is_decided(self) -> bool:
        """Whether a decision moves a steady start."""
        graph = self._graph
        if not (graph.steady_start and graph.decisions):
            return False
        with SYMBOLIC_LOCK:
            slots = ca.vertcat(graph.x, graph.p)
            moved = ca.vertcat(slots[graph.decision_slots], slots[list(self.decided), 0])
            return bool(self.decided_states) or ca.depends_on(graph.resting_rates, moved)

    @cached_property
    def chosen(self) -> ca.SX:
        """[x, p] for an optimiser: each slot that depends on a decision is its formula.

        A steady start that moves stays symbols, and every initial(...) is then a formula.
        """
        graph, slots = self._graph, self.decided
        if self.start_is_decided:
            slots = frozenset(s for s in slots if s >= len(graph.states)).union(graph.initials)
        with SYMBOLIC_LOCK:
            return Stage(
                graph, {s: f for s, f in self._formulas.items() if s in slots}
            ).expressions()


@per_graph
def derivation(graph: Graph, overridden: frozenset[int] = frozenset()) -> Derivation:
    return Derivation(graph, overridden)
