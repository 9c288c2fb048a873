"""Derive one Core from another, with more constants and other equations.

A restated graph keeps the original's symbols, so the original's expressions still hold in it.
"""

import copy
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from hcvopt.errors import SolveError
from hcvopt.model.constraints import Constraint
from hcvopt.model.core import Core
from hcvopt.model.derivation import derivation
from hcvopt.model.graph import Graph
from hcvopt.solvers.trajectories.curve import Curve
from hcvopt.solvers.trajectories.optimum import Optimum, Source
from hcvopt.solvers.trajectories.path import Path

Solve = Callable[[Core, Curve | None], Optimum]


class Extension(NamedTuple):
    """A copy of a graph, for its maker to change before any use, and the symbols that it gained."""

    graph: Graph
    parameters: ca.SX
    decisions: ca.SX


def extended(graph: Graph, parameters: Sequence[str], decisions: Sequence[str]) -> Extension:
    """The new constants follow those of their kind. A start that is settled for good stays so."""
    new, added = copy.copy(graph), len(parameters) + len(decisions)
    symbols = ca.SX.sym("c", len(parameters)), ca.SX.sym("d", len(decisions))
    n, slots = len(graph.states), graph.decision_slots
    old = ca.vertsplit(graph.p, [0, slots.start - n, slots.stop - n, graph.p.numel()])
    new.p = ca.vertcat(old[0], symbols[0], old[1], symbols[1], old[2])
    new.parameters += tuple(parameters)
    new.decisions += tuple(decisions)
    new.decision_slots = slice(slots.start + len(parameters), slots.stop + added)
    new.initials = {slot + added: formula for slot, formula in graph.initials.items()}
    new.held = {slot + added: position for slot, position in graph.held.items()}
    new.derived = {}
    if graph.steady_start and not derivation(graph).start_is_decided:
        new.formulas = {slot: formula for slot, formula in graph.formulas.items() if slot >= n}
        new.steady_start = False
    return Extension(new, *symbols)


def with_conditions(graph: Graph, left: ca.SX, relation: str, right: ca.SX, label: str) -> Graph:
    """An extended graph, given conditions on its constants. They become its last rows."""
    conditions = (
        Constraint("terminal", label, one, relation, other, label, label, "", "")
        for one, other in zip(left.elements(), right.elements(), strict=True)
    )
    graph.constraints = (
        *graph.of_kind("integral", "terminal"),
        *conditions,
        *graph.of_kind("path"),
    )
    return graph


def core_on(core: Core, graph: Graph, parameters: Any, decisions: Any, low: Any, high: Any) -> Core:
    """The core on an extended graph, given the new constants and the new decisions' bounds."""
    slots, values = core.graph.decision_slots, core.values
    head, own, tail = values[: slots.start], values[slots], values[slots.stop :]
    bounds = np.empty((2, len(own) + len(decisions)))
    bounds[:, : len(own)] = core.decision_bounds
    bounds[0, len(own) :], bounds[1, len(own) :] = low, high
    return core._replace(
        graph=graph,
        values=np.concatenate([head, parameters, own, decisions, tail]),
        cache={},
        derivation=derivation(graph, core.derivation.overridden.intersection(graph.formulas)),
        decision_bounds=(bounds[0], bounds[1]),
    )


class _Restored:
    def __init__(self, source: Source, back: Callable[[Path], Path]) -> None:
        self._source, self._back = source, back

    @cached_property
    def path(self) -> Path:
        return self._back(self._source.path)

    def gradient(self) -> None:
        return None


def restored(found: Optimum, back: Callable[[Path], Path]) -> Optimum:
    """The optimum of a restated core as the original's, given the way `back` for its path."""
    return found._replace(source=_Restored(found.source, back))


@contextmanager
def failing_as_original(back: Callable[[Path], Path]) -> Iterator[None]:
    """Restore the last iterate of a failure within."""
    try:
        yield
    except SolveError as error:
        error.last_iterate = error.last_iterate and restored(error.last_iterate, back)
        raise
