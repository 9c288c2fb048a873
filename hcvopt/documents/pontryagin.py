"""Pontryagin's necessary conditions for a problem, as a paper would state them."""

from collections import defaultdict
from collections.abc import Collection, Iterator
from typing import NamedTuple

import sympy as sp

from hcvopt.documents.algebra import Algebra, Name, Step, number
from hcvopt.documents.notation import (
    At,
    Block,
    Equation,
    Heading,
    Integral,
    Rate,
    Sentence,
)
from hcvopt.model.parser import parse_relation


class _Constraint(NamedTuple):
    kind: str
    left: sp.Expr
    relation: str
    right: sp.Expr
    multiplier: Name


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
        self.constraints = []
        for constraint, multiplier in zip(stated, multipliers, strict=True):
            left, relation, right = parse_relation(constraint.text, "constraints")
            sides = algebra.lower(left), relation, algebra.lower(right)
            self.constraints.append(_Constraint(constraint.kind, *sides, multiplier))
        inside = [
            (sp.S.One, self.running),
            *zip(self.costates, algebra.rates.values(), strict=True),
        ]
        at_end = [(sp.S.One, self.terminal)]
        for c in self.constraints:
            term = c.left if c.kind == "integral" else c.left - c.right
            (at_end if c.kind == "terminal" else inside).append((c.multiplier, term))
        self.inside, self.at_end = Terms(algebra, inside), Terms(algebra, at_end)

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
        total = Integral(self.running, self.algebra.t, self.T) if self.running != 0 else 0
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
            if c.kind == "integral":
                left = Integral(left, self.algebra.t, self.T)
            elif c.kind == "terminal":
                left, right = self._at_end(left), self._at_end(right)
            yield Equation(left, right, c.relation.replace("==", "="))

    def blocks(self) -> Iterator[Block]:
        yield from self._hamiltonian()
        yield from self._costates()
        yield from self._transversality()

    def _hamiltonian(self) -> Iterator[Block]:
        yield Heading("Hamiltonian")
        yield Equation(self.H, sp.Add(*(weight * formula for weight, formula in self.inside.pairs)))
        yield Sentence("Each costate is the derivative of the objective with respect to its state.")
        for i, c in enumerate(self.constraints, 1):
            nature = (
                "a function of time"
                if c.kind == "path"
                else "a constant, and minus the shadow price"
            )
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

    def _at_end(self, formula: sp.Expr) -> sp.Expr:
        algebra = self.algebra
        varying = {algebra.t, *algebra.states, *algebra.inputs}
        moved = {s: At(s, self.T) for s in formula.free_symbols if algebra.reach(s) & varying}
        return formula.xreplace(moved | {algebra.t: self.T})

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
