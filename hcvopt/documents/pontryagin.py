"""Pontryagin's necessary conditions for a problem, as a paper would state them."""

from collections import defaultdict
from collections.abc import Collection, Iterator
from functools import cached_property
from typing import NamedTuple

import sympy as sp

from hcvopt.documents.algebra import Algebra, Name, Step, number
from hcvopt.documents.notation import (
    At,
    Block,
    Equation,
    Heading,
    Integral,
    OverPeriods,
    Partial,
    Rate,
    Sentence,
)
from hcvopt.model.problem import derivation_of

_INTEGRATED = ("integral", "per_period")
_MULTIPLIERS = {
    "path": "a function of time",
    "per_period": "a constant in each period, and minus that period's shadow price",
}


class _Constraint(NamedTuple):
    kind: str
    left: sp.Expr
    relation: str
    right: sp.Expr
    multiplier: Name
    date: sp.Expr | None


class Terms:
    """H, or its counterpart at the horizon, as `pairs` of a weight and a formula."""

    def __init__(self, algebra: Algebra, pairs: list[tuple[sp.Expr, sp.Expr]]) -> None:
        self.pairs = pairs
        self.by_symbol: dict[Name, list[tuple[sp.Expr, sp.Expr]]] = {}
        for weight, formula in pairs:
            for symbol in algebra.reach(formula):
                self.by_symbol.setdefault(symbol, []).append((weight, formula))


class Conditions:
    """H = running + costates . rates + multipliers . constraints, for either sense."""

    def __init__(self, algebra: Algebra) -> None:
        self.algebra = algebra
        problem = self.problem = algebra.problem
        self.sign = problem.graph.sign
        self.running, self.terminal = (
            algebra.read(problem.objective.get(key, "0"), f"objective.{key}")
            for key in ("running", "terminal")
        )
        self.H, self.T = algebra.fresh("H", "Ham"), algebra.fresh("T", "t_f")
        self.costates = algebra.family(
            ("lambda", "psi", "p"), (f"_{x.label}" for x in algebra.states)
        )
        stated = problem.graph.constraints
        multipliers = algebra.family(("nu", "kappa"), (f"_{i + 1}" for i in range(len(stated))))
        self.start = number(problem.start_time)
        self.constraints = []
        for each, multiplier in zip(stated, multipliers, strict=True):
            left, right = (algebra.read(t, each.place) for t in (each.left_text, each.right_text))
            kind, date = "per_period" if each.per_period else each.kind, None
            if each.place.startswith("constraints.at."):
                kind, date = "dated", number(problem.start_time + (each.time or 0))
            self.constraints.append(_Constraint(kind, left, each.relation, right, multiplier, date))
        inside = [
            (sp.S.One, self.running),
            *zip(self.costates, algebra.rates.values(), strict=True),
        ]
        at_end = [(sp.S.One, self.terminal)]
        dated: dict[sp.Expr, list[tuple[sp.Expr, sp.Expr]]] = {}
        for c in self.constraints:
            term = c.left if c.kind in _INTEGRATED else c.left - c.right
            pairs = at_end if c.kind == "terminal" else inside
            (pairs if c.date is None else dated.setdefault(c.date, [])).append((c.multiplier, term))
        self.inside, self.at_end = Terms(algebra, inside), Terms(algebra, at_end)
        self.dated = {date: Terms(algebra, pairs) for date, pairs in dated.items()}

    def slope(self, symbol: Name, terms: Terms, sign: int = 1) -> sp.Expr:
        """A derivative, gathered by flow: (lambda_I - lambda_S)*beta*I, not its two halves."""
        weights: dict[sp.Expr, list[sp.Expr]] = defaultdict(list)
        for weight, formula in terms.by_symbol.get(symbol, ()):
            for term in sp.Add.make_args(self.algebra.derivative(formula, symbol)):
                factor, flow = term.as_coeff_Mul()
                weights[flow].append(sign * factor * weight)
        flows: dict[sp.Expr, list[sp.Expr]] = defaultdict(list)
        for flow, parts in weights.items():
            weight = sp.Add(*parts)
            factor, weight = (1, weight) if weight.is_Add else weight.as_coeff_Mul()
            if weight.could_extract_minus_sign():
                factor, weight = -factor, -weight
            flows[weight].append(factor * flow)
        return sp.Add(*(_product(weight, sp.Add(*parts)) for weight, parts in flows.items()))

    def statement(self) -> Iterator[Block]:
        J = self.algebra.fresh("J", "objective")
        yield Sentence(("Maximise" if self.sign < 0 else "Minimise") + " the objective")
        total = self._integral(self.running) if self.running != 0 else 0
        final = self._at_end(self.terminal)
        yield Equation(J, sp.Add(total, final))
        end = self.problem.horizon
        if isinstance(end, tuple):
            yield Sentence("where {} is free between {} and {}.", (self.T, *map(number, end)))
        else:
            yield Sentence("where {} is {}.", (self.T, number(end)))
        if self.constraints:
            yield Sentence("The constraints are")
        for c in self.constraints:
            left, right = c.left, c.right
            if c.kind == "per_period":
                left = Integral(left, self.algebra.t, *self._period)
            elif c.kind == "integral":
                left = self._integral(left)
            elif c.kind != "path":
                left, right = self._at_end(left, c.date), self._at_end(right, c.date)
            yield Equation(left, right, c.relation.replace("==", "="))
        if any(c.kind == "per_period" for c in self.constraints):
            yield Sentence("An integral from {} to {} is taken over each period.", self._period)
        if self.algebra.initials:
            yield Sentence("Each initial(...) is a constant: its value at the start, at rest.")

    @cached_property
    def _period(self) -> list[Name]:
        return self.algebra.family(("t", "tau"), ("_from", "_to"))

    def _integral(self, formula: sp.Expr) -> sp.Expr:
        return Integral(formula, self.algebra.t, self.start, self.T) if formula != 0 else formula

    def blocks(self) -> Iterator[Block]:
        yield from self._hamiltonian()
        yield from self._costates()
        yield from self._transversality()
        yield from self._jumps()
        yield from self._decisions()

    def _hamiltonian(self) -> Iterator[Block]:
        yield Heading("Hamiltonian")
        yield Equation(self.H, sp.Add(*(weight * formula for weight, formula in self.inside.pairs)))
        yield Sentence("Each costate is the derivative of the objective with respect to its state.")
        for i, c in enumerate(self.constraints, 1):
            nature = _MULTIPLIERS.get(c.kind, "a constant, and minus the shadow price")
            text = f"{{}} is the multiplier of constraint {i}: {nature}."
            if c.relation != "==":
                side = "negative" if (c.relation == "<=") == (self.sign > 0) else "positive"
                text += f" It is never {side}, and is zero wherever the constraint is slack."
            if c.kind == "path" and self.algebra.reach(c.left - c.right).isdisjoint(
                self.algebra.controls
            ):
                text += " The costates may jump where this constraint starts or ceases to bind."
            yield Sentence(text, [c.multiplier])

    def _costates(self) -> Iterator[Block]:
        yield Heading("Costate equations")
        yield Sentence("Each is minus the derivative of {} with respect to a state.", [self.H])
        for state, costate in zip(self.algebra.states, self.costates, strict=True):
            yield Equation(Rate(costate, self.algebra.t), self.slope(state, self.inside, -1))
        if self.applies(self.algebra.states, (Step,)):
            yield Sentence(
                "A step depends on a state. These equations hold between its switches, "
                "at which the costates jump."
            )

    def _transversality(self) -> Iterator[Block]:
        algebra = self.algebra
        yield Heading("Transversality conditions")
        for state, costate in zip(algebra.states, self.costates, strict=True):
            yield Equation(At(costate, self.T), self._at_end(self.slope(state, self.at_end)))
        if isinstance(self.problem.horizon, tuple):
            drift = self._at_end(self.slope(algebra.t, self.at_end, -1))
            for given in algebra.inputs:
                drift += self._at_end(self.slope(given, self.at_end, -1)) * Rate(given, algebra.t)
            yield Sentence("Unless the free horizon is at one of its bounds,")
            yield Equation(At(self.H, self.T), drift)

    def _jumps(self) -> Iterator[Block]:
        suffixes = [f"_{costate.label}" for costate in self.costates if self.dated]
        names = dict(zip(self.costates, self.algebra.family(["Delta"], suffixes), strict=False))
        for date, terms in self.dated.items():
            falls = [self.slope(state, terms) for state in self.algebra.states]
            if date != self.start and any(fall != 0 for fall in falls):
                yield Sentence("At {}, these costates fall by", [date])
                for costate, fall in zip(self.costates, falls, strict=True):
                    if fall != 0:
                        yield Equation(At(names[costate], date), self._at_end(fall, date))

    def _decisions(self) -> Iterator[Block]:
        if self.algebra.decisions:
            yield Heading("Decisions")
            yield Sentence(
                "Unless a decision is at one of its bounds, its derivative here is zero."
            )
            L = self.algebra.fresh("L", "Lagrangian")
        for decision in self.algebra.decisions:
            yield Equation(Partial(L, decision), self._through_the_start(decision))

    def _through_the_start(self, decision: Name) -> sp.Expr:
        """The Lagrangian's derivative, with what the decision does to the start."""
        algebra, derived = self.algebra, derivation_of(self.problem)
        moved = {self.problem.graph.slot_names[slot] for slot in derived.decided}
        total = self._by_constant(decision)
        for state, costate in zip(algebra.states, self.costates, strict=True):
            if not (derived.start_is_decided or state.label in moved):
                continue
            formula = algebra.starts.get(state)
            slope = Partial(At(state, self.start), decision)
            if not self.problem.steady_start and algebra.reach(formula).isdisjoint(algebra.states):
                slope = algebra.derivative(formula, decision)
            total += At(costate, self.start) * slope
        for constant in algebra.initials:
            if derived.start_is_decided or constant.label in moved:
                total += self._by_constant(constant) * Partial(constant, decision)
        if self.start in self.dated and (derived.start_is_decided or moved):
            for state in algebra.states:
                slope = self._at_end(self.slope(state, self.dated[self.start]), self.start)
                total += slope * Partial(At(state, self.start), decision)
        return total

    def _by_constant(self, symbol: Name) -> sp.Expr:
        total = self._integral(self.slope(symbol, self.inside))
        for date, terms in [(None, self.at_end), *self.dated.items()]:
            total += self._at_end(self.slope(symbol, terms), date)
        for c in self.constraints:
            if c.kind in _INTEGRATED and (slope := self.algebra.derivative(c.right, symbol)) != 0:
                total -= (
                    OverPeriods(c.multiplier) if c.kind == "per_period" else c.multiplier
                ) * slope
        return total

    def _at_end(self, formula: sp.Expr, date: sp.Expr | None = None) -> sp.Expr:
        """At the horizon, or at a date."""
        algebra, time = self.algebra, self.T if date is None else date
        varying = {algebra.t, *algebra.states, *algebra.inputs, *algebra.controls}
        moved = {s: At(s, time) for s in formula.free_symbols if algebra.reach(s) & varying}
        return formula.xreplace(moved | {algebra.t: time})

    def applies(self, symbols: Collection[Name], functions: tuple[type, ...]) -> bool:
        """Whether H applies one of these functions to something that depends on these symbols."""
        definitions, used = self.algebra.definitions, self.inside.by_symbol
        formulas = {formula for symbol in symbols for _, formula in used.get(symbol, ())}
        formulas |= {formula for name, formula in definitions.items() if name in used}
        calls = (call for formula in formulas for call in formula.atoms(*functions))
        return any(not self.algebra.reach(call).isdisjoint(symbols) for call in calls)


def _product(weight: sp.Expr, flow: sp.Expr) -> sp.Expr:
    """A minus sign that all the flow's terms have moves into the weight."""
    negative = all(term.could_extract_minus_sign() for term in sp.Add.make_args(flow))
    return -weight * -flow if negative else weight * flow
