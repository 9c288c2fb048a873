"""Turn parameters into controls."""

from collections.abc import Mapping
from typing import Any

import casadi as ca

from hcvopt.errors import ProblemError
from hcvopt.io.headers import respelling
from hcvopt.model.expression import canonical
from hcvopt.model.indices import stem_of
from hcvopt.model.pointwise import SYMBOLIC_LOCK
from hcvopt.model.statement import Statement

# The strategy that holds the new controls at the values that they had as parameters.
ORIGINAL = "original"


def controlled(
    problem: Statement, stated: Mapping[str, Any], bounds: Mapping[str, Any]
) -> dict[str, Any]:
    """The sections that change when these names of the `stated` problem become controls."""
    strata, kinds = problem.graph.strata, ("states", "parameters", "definitions", "controls")
    states, parameters, definitions, controls = (dict(stated.get(kind, {})) for kind in kinds)
    new = {_spelt(problem, name): ends for name, ends in bounds.items()}
    for name in _following(problem, list(new)):
        if (heading := strata.heading(name)) in states:
            states |= strata.compact({k: float(problem.states[k]) for k in strata.cells(name)})
        elif isinstance(text := parameters[heading], str) and _has_every_index(problem, name, text):
            definitions[name] = parameters.pop(heading)
        else:
            raise ProblemError(
                f"parameters.{name}: it cannot follow a control as it stands. Give it one formula "
                "that has all its indices."
            )
    for name, ends in new.items():
        parameters.pop(heading := strata.heading(name), None)
        if definitions.pop(name, None) is not None and (axes := problem.graph.array(name).axes):
            heading = f"{name}[{', '.join(axes)}]"
        controls[heading] = ends
    return dict(zip(kinds, (states, parameters, definitions, controls), strict=True))


def _has_every_index(problem: Statement, name: str, text: str) -> bool:
    """A definition has only the indices that its formula leaves, and a sum would count those."""
    return set(problem.graph.array(text).axes) == set(problem.graph.strata.axes.get(name, ()))


def strategies_kept(old: Statement, new: Statement) -> dict[str, dict[str, float]]:
    """Each strategy means what it meant, so it holds a new control at that parameter's value."""
    added = {name: ends for name, ends in new.controls.items() if name not in old.controls}
    levels = {name: float(old.parameters[name]) for name in added if name in old.parameters}
    if not all(name in levels and a <= levels[name] <= b for name, (a, b) in added.items()):
        return {}
    strategies = {ORIGINAL: {}, **new.strategies} if added else new.strategies
    return {label: {**held, **levels} for label, held in strategies.items()}


def _spelt(problem: Statement, name: str) -> str:
    stems = map(stem_of, (*problem.parameters, *problem.definitions, *problem.controls))
    known = {canonical(stem): stem for stem in stems}
    if canonical(name) not in known:
        hint = " Name it without indices: each cell becomes a control." * ("[" in name)
        raise ProblemError(
            f"'{name}' is not a parameter or a definition, so it cannot become a control."
            f"{hint or respelling(name, known)}"
        )
    return known[canonical(name)]


def _following(problem: Statement, names: list[str]) -> list[str]:
    """The other parameters and initial states whose formulas depend on these names."""
    graph, stems = problem.graph, [stem_of(name) for name in problem.graph.slot_names]
    found = dict.fromkeys(names)
    with SYMBOLIC_LOCK:
        # By symbol, as a date in a step has no derivative to show the dependence.
        own = zip(graph.p.elements(), stems[len(graph.states) :], strict=True)
        constants = {symbol.name(): stem for symbol, stem in own}
        for slot, formula in graph.formulas.items():
            if any(constants.get(symbol.name()) in found for symbol in ca.symvar(formula)):
                found[stems[slot]] = None
    return list(found)[len(names) :]
