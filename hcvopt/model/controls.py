"""Turn parameters into controls."""

from collections.abc import Mapping
from typing import Any

import casadi as ca

from hcvopt.errors import ProblemError
from hcvopt.io.headers import respelling
from hcvopt.model import sections as check
from hcvopt.model.expression import canonical
from hcvopt.model.pointwise import SYMBOLIC_LOCK
from hcvopt.model.statement import Statement

# The strategy that holds the new controls at the values that they had as parameters.
ORIGINAL = "original"


def controlled(
    problem: Statement, stated: Mapping[str, Any], bounds: Mapping[str, Any]
) -> dict[str, Any]:
    """The sections that change when these names of the `stated` problem become controls."""
    kinds = "states", "parameters", "definitions", "controls"
    states, parameters, definitions, controls = (dict(stated.get(kind, {})) for kind in kinds)
    new = {_spelt(problem, name): check.bounds(ends, name) for name, ends in bounds.items()}
    for name in _following(problem, list(new)):
        if name in states:
            states[name] = float(problem.states[name])
        elif name not in new:
            definitions[name] = parameters.pop(name)
    for name in new:
        parameters.pop(name, None)
        definitions.pop(name, None)
    return dict(zip(kinds, (states, parameters, definitions, controls | new), strict=True))


def strategies_kept(old: Statement, new: Statement) -> dict[str, dict[str, float]]:
    """Each strategy means what it meant, so it holds a new control at that parameter's value."""
    added = {name: ends for name, ends in new.controls.items() if name not in old.controls}
    levels = {name: float(old.parameters[name]) for name in added if name in old.parameters}
    if not all(name in levels and a <= levels[name] <= b for name, (a, b) in added.items()):
        return {}
    strategies = {ORIGINAL: {}, **new.strategies} if added else new.strategies
    return {label: {**held, **levels} for label, held in strategies.items()}


def _spelt(problem: Statement, name: str) -> str:
    known = {
        canonical(k): k for k in (*problem.parameters, *problem.definitions, *problem.controls)
    }
    if canonical(name) not in known:
        raise ProblemError(
            f"'{name}' is not a parameter or a definition, so it cannot become a control."
            f"{respelling(name, known)}"
        )
    return known[canonical(name)]


def _following(problem: Statement, names: list[str]) -> list[str]:
    """The parameters and initial states whose formulas depend on these names."""
    graph, found = problem.graph, []
    with SYMBOLIC_LOCK:
        moving = [graph.names[canonical(name)] for name in names if name in problem.parameters]
        for slot, formula in graph.formulas.items():
            if moving and ca.depends_on(formula, ca.vertcat(*moving)):
                found.append(name := graph.slot_names[slot])
                if name in problem.parameters and name not in names:
                    moving.append(graph.names[canonical(name)])
    return found
