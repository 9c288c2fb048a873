"""A problem's formulas in SymPy, with its definitions kept as names, as a paper keeps them."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from functools import reduce
from itertools import count
from typing import Any

import sympy as sp

from hcvopt.documents.latex import math_name, verbatim
from hcvopt.errors import ProblemError
from hcvopt.model.expression import TIME, Expression, canonical
from hcvopt.model.parser import parse
from hcvopt.model.problem import Problem

MAX_NAMES = 2_000
MAX_OPERATIONS = 5_000


class Name(sp.Symbol):
    """A symbol that SymPy knows by its rank, so that a product prints in the order of the model."""

    __slots__ = ("label", "tex")

    def __new__(cls, rank: int, label: str, tex: str) -> "Name":
        symbol = sp.Symbol.__xnew__(cls, f"{rank:09}")
        symbol.label, symbol.tex = label, tex
        return symbol

    def _hashable_content(self) -> tuple[str, ...]:
        return self.name, self.label, self.tex


# SymPy's own functions of these names differentiate into deltas and complex numbers.
class Step(sp.Function):
    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return sp.S.Zero

    @classmethod
    def eval(cls, value: sp.Expr) -> sp.Expr | None:
        return sp.Integer(bool(value >= 0)) if value.is_comparable else None


class Floor(Step):
    @classmethod
    def eval(cls, value: sp.Expr) -> sp.Expr | None:
        return sp.floor(value) if value.is_comparable else None


class Abs(sp.Function):
    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return 2 * Step(self.args[0]) - 1

    @classmethod
    def eval(cls, value: sp.Expr) -> sp.Expr | None:
        return abs(value) if value.is_comparable else None


class Min(sp.Function):
    def fdiff(self, argindex: int = 1) -> sp.Expr:
        first = Step(self.args[1] - self.args[0])
        return first if argindex == 1 else 1 - first

    @classmethod
    def eval(cls, a: sp.Expr, b: sp.Expr) -> sp.Expr | None:
        return min(a, b) if a.is_comparable and b.is_comparable else None


class Max(sp.Function):
    def fdiff(self, argindex: int = 1) -> sp.Expr:
        first = Step(self.args[0] - self.args[1])
        return first if argindex == 1 else 1 - first

    @classmethod
    def eval(cls, a: sp.Expr, b: sp.Expr) -> sp.Expr | None:
        return max(a, b) if a.is_comparable and b.is_comparable else None


KINKED = (Step, Abs, Min, Max)


def number(value: float) -> sp.Expr:
    """Whole numbers and a half are exact, so that they cancel. The rest print as typed."""
    exact = abs(value) == 0.5 or (value.is_integer() and abs(value) < 1e9)
    return sp.Rational(value) if exact else sp.Float(value)


def _power(base: sp.Expr, exponent: sp.Expr) -> sp.Expr:
    if not (exponent.is_Number and exponent.is_finite):
        return base**exponent
    # Exact arithmetic on 9^9^9 would never end.
    exact = abs(exponent) <= (2 if base.is_Number else 20) and float(2 * exponent).is_integer()
    return base ** (sp.Rational(exponent) if exact else sp.Float(exponent))


_SAME_NAME = "exp log sqrt sin cos tan asin acos atan sinh cosh tanh"
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(sp, name) for name in _SAME_NAME.split()},
    "^": _power,
    # -(1 - u)*x keeps its bracket, and so is seen to be the same flow as (1 - u)*x.
    "negate": lambda value: sp.Mul(-1, value, evaluate=not value.is_Add),
    "log10": lambda value: sp.log(value) / sp.log(10),
    "abs": Abs,
    "step": Step,
    "floor": Floor,
    "switch": lambda value, then, otherwise: Step(value) * then + (1 - Step(value)) * otherwise,
    "min": lambda *values: reduce(Min, values),
    "max": lambda *values: reduce(Max, values),
}


class Algebra:
    """The symbols of a problem, its `definitions` in order of dependence, and its `rates`."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        order = problem.graph.definition_order
        own = [*problem.parameters, *problem.inputs, *problem.controls, *order, *problem.states]
        if len(own) > MAX_NAMES:
            raise ProblemError(f"{len(own):,} names exceed the limit of {MAX_NAMES:,} to explain.")
        self._ranks = count()
        self._taken: set[str] = set()
        self.names = {canonical(name): self._new(name) for name in own}
        self.t = self.fresh("t", "time")
        self.names = {"t": self.t, TIME: self.t, "pi": sp.pi} | self.names
        self.states = self.symbols(problem.states)
        self.controls = self.symbols(problem.controls)
        self.inputs = self.symbols(problem.inputs)
        self.definitions: dict[Name, sp.Expr] = {}
        self._reach: dict[Name, set[Name]] = {}
        for name, symbol in zip(order, self.symbols(order), strict=True):
            self.definitions[symbol] = self.read(problem.definitions[name], f"definitions.{name}")
            self._reach[symbol] = self.reach(self.definitions[symbol])
        equations = {canonical(name): text for name, text in problem.dynamics.items()}
        self.rates = {
            x: self.read(equations[canonical(x.label)], f"dynamics.{x.label}") for x in self.states
        }
        self._slopes: dict[Name, dict[Name, sp.Expr]] = defaultdict(dict)

    def symbols(self, names: Iterable[str]) -> list[Name]:
        return [self.names[canonical(name)] for name in names]

    def fresh(self, *choices: str) -> Name:
        """A symbol under the first of these names that is free."""
        return self.family(choices, [""])[0]

    def family(self, stems: Sequence[str], suffixes: Iterable[str]) -> list[Name]:
        """New symbols that share the first stem under which none is taken."""
        suffixes = list(suffixes)
        options = (
            [f"{stem}{'x' * extra}{suffix}" for suffix in suffixes]
            for extra in count()
            for stem in stems
        )
        names = next(names for names in options if self._taken.isdisjoint(map(math_name, names)))
        return [self._new(name) for name in names]

    def _new(self, name: str) -> Name:
        """Two names that would be typeset alike, as k1 and k_1 would, stay distinct."""
        tex = math_name(name)
        symbol = Name(next(self._ranks), name, verbatim(name) if tex in self._taken else tex)
        self._taken.add(tex)
        return symbol

    def read(self, text: str, place: str) -> sp.Expr:
        return self.lower(parse(text, place))

    def lower(self, expression: Expression) -> sp.Expr:
        if len(expression.operations) > MAX_OPERATIONS:
            raise ProblemError(
                f"{expression.place}: more than the limit of {MAX_OPERATIONS:,} operations "
                "to explain. Name its parts under definitions."
            )
        value = expression.evaluate(self.names, _FUNCTIONS, number)
        if value.has(sp.nan, sp.zoo, sp.I):
            expression.fail("a part of this has no real value, as 1/0 or log(0) has none.", 0)
        return value

    def reach(self, value: sp.Expr) -> set[Name]:
        """The symbols in a formula, and those in the definitions that it uses."""
        return value.free_symbols.union(*(self._reach.get(s, ()) for s in value.free_symbols))

    def expanded(self, value: sp.Expr, symbols: Iterable[Name] | None = None) -> sp.Expr:
        """With definitions written out: those that depend on these symbols, or else all."""
        wanted = None if symbols is None else set(symbols)
        for name, formula in reversed(self.definitions.items()):
            if (wanted is None or wanted & self._reach[name]) and name in value.free_symbols:
                value = value.xreplace({name: formula})
                if sp.count_ops(value) > MAX_OPERATIONS:
                    raise ProblemError(
                        f"definitions.{name.label}: written out, this has more than the limit of "
                        f"{MAX_OPERATIONS:,} operations to explain."
                    )
        return value

    def derivative(self, value: sp.Expr, symbol: Name) -> sp.Expr:
        """By the chain rule through the definitions, which stay names."""
        slopes = self._slopes[symbol]
        if not slopes:
            slopes[symbol] = sp.S.One
            for name, formula in self.definitions.items():
                if symbol in self._reach[name]:
                    slopes[name] = self._slope_of_definition(name, formula, slopes)
        return _chain(value, slopes)

    @staticmethod
    def _slope_of_definition(name: Name, formula: sp.Expr, slopes: dict[Name, sp.Expr]) -> sp.Expr:
        """The quotient rule as people write it, so that the numerator is not repeated."""
        below = sp.Mul(*(f for f in sp.Mul.make_args(formula) if f.as_base_exp()[1] == -1)) ** -1
        return (_chain(formula * below, slopes) - name * _chain(below, slopes)) / below

    def value(self, formula: sp.Expr) -> float | None:
        """The number that a formula in the parameters alone comes to, or else None."""
        values = self.problem.parameters
        known = dict(zip(self.symbols(values), map(sp.Float, values.values()), strict=True))
        if not self.reach(formula) <= {*known, *self.definitions}:
            return None
        result = self.expanded(formula).xreplace(known).evalf()
        return float(result) if result.is_real else None


def _chain(value: sp.Expr, slopes: dict[Name, sp.Expr]) -> sp.Expr:
    return sp.Add(
        *(
            _tidy_powers(term.diff(name)) * slopes[name]
            for term in sp.Add.make_args(value)
            for name in term.free_symbols & slopes.keys()
        )
    )


def _tidy_powers(value: sp.Expr) -> sp.Expr:
    """SymPy differentiates x^a to a*x^a/x, which is undefined at 0."""
    symbolic = any(not power.exp.is_Number for power in value.atoms(sp.Pow))
    return sp.powsimp(value, combine="exp") if symbolic else value
