"""A model as plain equations in its own ids, and what follows from their dependence."""

import graphlib
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from hcvopt.errors import ProblemError
from hcvopt.model.expression import TIME
from hcvopt.sbml.terms import ZERO, Term, substitute, symbol, within


class Flow(NamedTuple):
    """The states that a rule's value leaves and enters. None is outside the model."""

    source: str | None
    target: str | None


@dataclass
class Equations:
    """Each quantity has either a rule, which always holds, or a start.

    One with a start is a state if it has a rate, and else a constant. `flows` are rules that also
    add to the rates. `openings` names the constant that gives a rule's value at the very start,
    where the rule itself does not. `places` says what each name is, for messages.
    """

    places: dict[str, str] = field(default_factory=dict)
    starts: dict[str, Term] = field(default_factory=dict)
    rates: dict[str, Term] = field(default_factory=dict)
    rules: dict[str, Term] = field(default_factory=dict)
    flows: dict[str, Flow] = field(default_factory=dict)
    openings: dict[str, str] = field(default_factory=dict)
    meanings: dict[str, str] = field(default_factory=dict)

    def fresh(self, wish: str, meaning: str, place: str) -> str:
        """A name that the model does not use."""
        while wish in self.places:
            wish += "_"
        self.places[wish], self.meanings[wish] = place, meaning
        return wish

    def open_with(self, name: str, start: Term) -> Term:
        """Give the start of a quantity that a rule will describe a constant of its own."""
        opening = self.fresh(f"{name}_0", f"{name} at the start", self.places[name])
        self.openings[name], self.starts[opening] = opening, start
        return symbol(opening)

    def check(self, term: Term) -> None:
        for name in sorted(term.names):
            if not (name in self.starts or name in self.rules or name == TIME):
                raise ProblemError(f"it uses {self.places[name]}, which has no initial value.")

    def opening(self, name: str) -> Term:
        """The formula of a quantity at the start."""
        if name == TIME:
            return ZERO
        if name in self.openings:
            return symbol(self.openings[name])
        return self.starts[name] if name in self.starts else self.rules[name]

    def in_order(self, formulas: Mapping[str, Term]) -> list[str]:
        """These names, each after those of them that its formula uses."""
        needs = {
            name: sorted(filter(formulas.__contains__, f.names)) for name, f in formulas.items()
        }
        try:
            return list(graphlib.TopologicalSorter(needs).static_order())
        except graphlib.CycleError as error:
            cycle = error.args[1][::-1]
            raise ProblemError(
                f"{self.places[cycle[0]]}: circular definition: {' uses '.join(cycle[:20])}."
            ) from None

    def reaching(self, names: Iterable[str], formulas: Mapping[str, Term]) -> set[str]:
        """These names, and those whose formulas use them, however indirectly."""
        found = set(names)
        for name in self.in_order(formulas):
            if not formulas[name].names.isdisjoint(found):
                found.add(name)
        return found

    def expand(self, terms: list[Term], formula_of: Callable[[str], Term | None]) -> list[Term]:
        """The terms, with each name that has a formula replaced by it, through to the end."""
        formulas: dict[str, Term] = {}
        waiting = [name for term in terms for name in term.names]
        while waiting:
            if (name := waiting.pop()) not in formulas and (formula := formula_of(name)):
                formulas[name] = formula
                waiting += formula.names
        expanded: dict[str, Term] = {}
        for name in self.in_order(formulas):
            with within(self.places.get(name, name)):
                expanded[name] = substitute(formulas[name], expanded)
        return [substitute(term, expanded) for term in terms]

    def values_at_start(self) -> dict[str, float]:
        formulas = {name: self.opening(name) for name in (TIME, *self.starts, *self.rules)}
        known: dict[str, Term] = {}
        for name in self.in_order(formulas):
            known[name] = Term("number", value=substitute(formulas[name], known).value)
        return {name: term.value for name, term in known.items() if term.value is not None}
