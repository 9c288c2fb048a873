"""The control that makes the Hamiltonian best: a formula, a switching function or a condition."""

from collections.abc import Iterator
from math import isfinite
from typing import NamedTuple

import sympy as sp

from hcvopt.documents.algebra import KINKED, Max, Min, Name, number
from hcvopt.documents.notation import Block, Equation, Heading, Partial, Sentence
from hcvopt.documents.pontryagin import Conditions


class _Power(NamedTuple):
    """factor * u^power + offset"""

    factor: sp.Expr
    power: sp.Expr
    offset: sp.Expr


def control_laws(conditions: Conditions) -> Iterator[Block]:
    if conditions.algebra.controls:
        yield Heading("Control laws")
        best = "maximise" if conditions.sign < 0 else "minimise"
        yield Sentence(
            f"At each time the controls {best} {{}} within their bounds.", [conditions.H]
        )
    for control in conditions.algebra.controls:
        yield from _Law(conditions, control).blocks()


class _Law:
    def __init__(self, conditions: Conditions, control: Name) -> None:
        self.conditions, self.algebra = conditions, conditions.algebra
        self.u, self.H, self.sign = control, conditions.H, conditions.sign
        self.low, self.high = conditions.problem.controls[control.label]

    def blocks(self) -> Iterator[Block]:
        u, algebra = self.u, self.algebra
        slope = algebra.expanded(self.conditions.slope(u, self.conditions.inside), [u])
        yield Sentence("For {}, between {} and {}:", (u, _bound(self.low), _bound(self.high)))
        yield Equation(Partial(self.H, u), slope)
        if self.low == self.high:
            yield Sentence("Its bounds leave no choice.")
        elif self.conditions.applies([u], KINKED):
            yield Sentence(
                "{} has a corner or a jump in {}. Compare its values there, at the bounds, and "
                "where this derivative is zero.",
                (self.H, u),
            )
        elif slope == 0:
            yield Sentence("It has no effect.")
        elif not slope.has(u):
            yield self._switching("This is the switching function.")
            yield Sentence(
                "Where it stays zero for a while the arc is singular, and {} is what keeps its "
                "derivatives in time zero.",
                [u],
            )
        else:
            yield from self._curved(_as_power(slope, u))
        reach = algebra.reach(slope)
        if others := [v for v in algebra.controls if v != u and v in reach]:
            listed = ", ".join("{}" for _ in others)
            yield Sentence(f"This depends on {listed}, so the laws hold jointly.", others)

    def _curved(self, form: _Power | None) -> Iterator[Block]:
        exponent = self.algebra.value(form.power) if form else None
        if form and exponent and (form.power == 1 or self.low >= 0):
            # Positive if H curves towards an optimum, and None if that varies.
            bend = self.algebra.value(self.sign * form.factor * form.power)
            if bend is not None and bend <= 0:
                yield from self._at_a_bound(form, exponent)
                return
            if exponent > 0:
                yield from self._stationary(form, always=bend is not None)
                return
        yield Sentence(
            "{} is at a bound or at a zero of this derivative, whichever gives the best {}.",
            (self.u, self.H),
        )

    def _stationary(self, form: _Power, always: bool) -> Iterator[Block]:
        law = _negated(form.offset) / form.factor
        if form.power != 1:
            law = Max(0, law) ** (1 / form.power)
        if isfinite(self.low) and (form.power == 1 or self.low > 0):
            law = Max(number(self.low), law)
        if isfinite(self.high):
            law = Min(number(self.high), law)
        yield Sentence("Setting this to zero, within the bounds,")
        yield Equation(self.u, law)
        if not always:
            side = "negative" if self.sign < 0 else "positive"
            yield Sentence(
                f"wherever {{}} is {side}. Elsewhere {{}} is at the bound with the better {{}}.",
                (form.factor, self.u, self.H),
            )

    def _at_a_bound(self, form: _Power, exponent: float) -> Iterator[Block]:
        shape = "concave" if self.sign < 0 else "convex"
        yield Sentence(
            f"With these parameters {{}} is not strictly {shape} in {{}}. So the optimum is at "
            "a bound, and not where this derivative is zero.",
            (self.H, self.u),
        )
        if isfinite(self.high - self.low) and exponent > -1:
            low, high, raised = number(self.low), number(self.high), form.power + 1
            rise = (high**raised - (low**raised if self.low else 0)) / raised / (high - low)
            switch = self.algebra.fresh(f"sigma_{self.u.label}", f"switch_{self.u.label}")
            yield Equation(switch, form.offset + form.factor * rise)
            yield self._switching("This mean slope between the bounds is the switching function.")

    def _switching(self, opening: str) -> Sentence:
        ends = [_bound(self.low), _bound(self.high)][:: int(self.sign)]
        template = opening + " {} is {} where it is positive, and {} where it is negative."
        return Sentence(template, (self.u, *ends))


def _as_power(slope: sp.Expr, u: Name) -> _Power | None:
    curvature = slope.diff(u)
    if not curvature.has(u):
        return _Power(curvature, sp.S.One, slope.xreplace({u: 0}))
    offset, varying = slope.as_independent(u, as_Add=True)
    factor, rest = sp.factor_terms(varying).as_independent(u, as_Add=False)
    base, power = sp.powsimp(rest).as_base_exp()
    return _Power(factor, power, offset) if base == u and not power.has(u) else None


def _negated(value: sp.Expr) -> sp.Expr:
    """Minus the value, with (a - b) turned into (b - a) where that saves a sign."""

    def turned(term: sp.Expr) -> sp.Expr:
        factors = list(sp.Mul.make_args(term))
        for i, factor in reversed(list(enumerate(factors))):
            signs = {part.could_extract_minus_sign() for part in sp.Add.make_args(factor)}
            if len(signs) == 2 and not term.could_extract_minus_sign():
                return sp.Mul(*factors[:i], -factor, *factors[i + 1 :])
        return -term

    return sp.Add(*map(turned, sp.Add.make_args(value)))


def _bound(value: float) -> sp.Expr | str:
    return sp.Float(value) if isfinite(value) else "infinity" if value > 0 else "minus infinity"
