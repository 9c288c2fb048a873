"""Sort equations into the sections of a problem."""

import math
from collections.abc import Collection, Mapping
from typing import Any

from hcvopt.errors import ProblemError
from hcvopt.model.expression import TIME
from hcvopt.sbml.annotations import plain
from hcvopt.sbml.equations import Equations, Flow
from hcvopt.sbml.formulas import as_formula
from hcvopt.sbml.mathml import MAX_OPERATIONS
from hcvopt.sbml.terms import ONE, ZERO, Term, within


def sections_of(equations: Equations, compartments: Collection[str]) -> dict[str, Any]:
    """A quantity is a parameter wherever it can be, so that it can be given other values."""
    if not equations.rates:
        clock = equations.fresh("elapsed", "time, as the model has no state of its own", "time")
        equations.starts[clock], equations.rates[clock] = ZERO, ONE
    _check_values(equations)
    rates, rules, flows = equations.rates, equations.rules, equations.flows
    openings = {name: equations.opening(name) for name in (*equations.starts, *rules)}
    # These are no formulas of parameters alone.
    unsettled = equations.reaching([TIME, *rates, *flows, *equations.openings], openings)
    starts = _starts(equations, unsettled)
    _check_size(starts, rates, rules)
    idle = set(compartments).union(rules) - _used(equations)

    def written(name: str, term: Term) -> str:
        with within(equations.places[name]):
            return as_formula(term, equations.places)

    def stated(name: str, term: Term) -> float | str:
        return written(name, term) if term.value is None or term.arguments else term.value

    sections: dict[str, dict[str, Any]] = {
        key: {} for key in ("states", "parameters", "definitions", "flows", "dynamics")
    }
    for name in filter(openings.__contains__, equations.places):
        term = starts[name] if name in starts else rules[name]
        if name in rates:
            sections["states"][name] = stated(name, term)
        elif name in flows:
            sections["flows"][name] = _ends(flows[name]) | {"amount": written(name, term)}
        elif name in unsettled and name in starts:
            sections["definitions"][name] = f"initial({written(name, term)})"
        elif name in unsettled or name in idle:
            sections["definitions"][name] = written(name, term)
        else:
            sections["parameters"][name] = stated(name, term)
    moved = {end for flow in flows.values() for end in flow}
    for name in sections["states"]:
        if rates[name] != ZERO or name not in moved:
            sections["dynamics"][name] = written(name, rates[name])
    meanings = {name: plain(text) for name, text in equations.meanings.items() if name in openings}
    sections["meanings"] = {name: text for name, text in meanings.items() if text not in ("", name)}
    return {key: entries for key, entries in sections.items() if entries}


def _starts(equations: Equations, unsettled: set[str]) -> dict[str, Term]:
    """Each start as a formula of parameters and initial states, as a problem needs it."""

    def formula_of(name: str) -> Term | None:
        written_out = name in unsettled and name not in equations.rates
        return equations.opening(name) if written_out else None

    expanded = equations.expand(list(equations.starts.values()), formula_of)
    return dict(zip(equations.starts, expanded, strict=True))


def _used(equations: Equations) -> set[str]:
    """The names that the states depend on."""
    found: set[str] = set()
    waiting = [*equations.rates, *equations.flows]
    while waiting:
        if (name := waiting.pop()) not in found:
            found.add(name)
            for section in (equations.starts, equations.rates, equations.rules):
                waiting += section.get(name, ZERO).names
    return found


def _ends(flow: Flow) -> dict[str, str]:
    return {key: state for key, state in zip(("from", "to"), flow, strict=True) if state}


def _check_values(equations: Equations) -> None:
    values = equations.values_at_start()
    for name in equations.starts:
        if not math.isfinite(values[name]):
            raise ProblemError(
                f"{equations.places[name]}: its initial value is {values[name]}. "
                "Infinite and undefined values are not supported."
            )


def _check_size(*sections: Mapping[str, Term]) -> None:
    if sum(term.size for section in sections for term in section.values()) > MAX_OPERATIONS:
        raise ProblemError(f"the formulas exceed the limit of {MAX_OPERATIONS:,} operations.")
