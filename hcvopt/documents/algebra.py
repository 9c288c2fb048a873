"""A problem's formulas in SymPy, with its definitions kept as names, as a paper keeps them."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from functools import reduce
from itertools import chain, count
from typing import Any

import sympy as sp

from hcvopt.documents.columns import Columns, cells_of, column_of
from hcvopt.documents.latex import math_name, verbatim
from hcvopt.errors import ProblemError
from hcvopt.model.arrays import as_array, as_value
from hcvopt.model.expression import TIME, Expression, canonical
from hcvopt.model.flows import Flows
from hcvopt.model.indices import stem_of
from hcvopt.model.parser import parse
from hcvopt.model.problem import Problem
from hcvopt.model.sections import Derived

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
    """The symbols of a problem, its `definitions` in order of dependence, and its `rates`.

    Each cell has a symbol. Flows, and parameters that have formulas, count among the definitions.
    `initials` holds what each initial(...) stands for, and `starts` the formulas of initial states.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, graph = problem, problem.graph
        self._arrays = Columns(graph.strata.indices)
        self._functions = self._arrays.functions(_FUNCTIONS) | {"initial": self._initial}
        self._ranks = count()
        self._taken: set[str] = set()
        self._declare()
        self.states = self.symbols(problem.states)
        self.controls = self.symbols(problem.controls)
        self.decisions = self.symbols(problem.decisions)
        self.inputs = self.symbols(problem.inputs)
        self.definitions: dict[Name, sp.Expr] = {}
        self.initials: dict[Name, sp.Expr] = {}
        self.starts: dict[Name, sp.Expr] = {}
        self._reach: dict[Name, set[Name]] = {}
        flows = Flows(self._arrays, graph.compartments, column_of(self.states))
        for name in graph.definition_order:
            self._define(name, flows)
        written = [
            flows.for_cells(key, self._evaluate(parse(text, f"dynamics.{key}")))
            for key, text in problem.dynamics.items()
        ]
        self.rates = dict(zip(self.states, cells_of(flows.rates(written)), strict=True))
        self._slopes: dict[Name, dict[Name, sp.Expr]] = defaultdict(dict)

    def _declare(self) -> None:
        problem, graph = self.problem, self.problem.graph
        named = [
            n for n in graph.definition_order if n in problem.definitions or n in problem.flows
        ]
        given = chain(problem.parameters, problem.decisions, problem.inputs, problem.controls)
        stems = dict.fromkeys(map(stem_of, chain(given, named, problem.states)))
        axes = {stem: as_array(graph.names[canonical(stem)]).axes for stem in stems}
        cells = {stem: self._arrays.indices.names(stem, axes[stem]) for stem in stems}
        if (total := sum(map(len, cells.values()))) > MAX_NAMES:
            raise ProblemError(f"{total:,} names exceed the limit of {MAX_NAMES:,} to explain.")
        self._cells = {stem: [self._new(cell) for cell in own] for stem, own in cells.items()}
        self._symbols = {canonical(s.label): s for own in self._cells.values() for s in own}
        self.t = self.fresh("t", "time")
        self.names: dict[str, Any] = {"t": self.t, TIME: self.t, "pi": sp.pi}
        for stem, own in self._cells.items():
            self.names[canonical(stem)] = as_value(axes[stem], column_of(own))

    def _define(self, name: str, flows: Flows) -> None:
        problem, symbols = self.problem, self._cells[name]
        if name in problem.definitions:
            value = self._evaluate(parse(problem.definitions[name], f"definitions.{name}"))
            found = dict(zip(symbols, cells_of(as_array(value).cells), strict=True))
        elif flow := problem.flows.get(name):
            text = flow["rate" if "rate" in flow else "amount"]
            value = flows.add(name, flow, self._evaluate(parse(text, f"flows.{name}")))
            found = dict(zip(symbols, cells_of(as_array(value).cells), strict=True))
        else:
            found = self._formulas(name)
        if symbols[0].label in problem.states:
            self.starts |= found
            return
        self.definitions |= found
        self._reach |= {symbol: self.reach(formula) for symbol, formula in found.items()}

    def _formulas(self, name: str) -> dict[Name, sp.Expr]:
        """Of those cells of a state or a parameter that have one."""
        stated, found = {**self.problem.states, **self.problem.parameters}, {}
        axes = self.problem.graph.strata.axes.get(name, ())
        for i, symbol in enumerate(self._cells[name]):
            if isinstance(value := stated[symbol.label], Derived):
                cells = self._arrays.spread(self._evaluate(parse(value.formula, name)), axes)
                found[symbol] = cells_of(cells)[i]
        return found

    def _initial(self, value: Any, text: str) -> Any:
        axes, cells = as_array(value)
        labels = self._arrays.indices.names(f"initial({text})", axes)
        for label, cell in zip(labels, cells_of(cells), strict=True):
            if label not in self._symbols:
                self._symbols[label] = Name(next(self._ranks), label, verbatim(label))
                self.initials[self._symbols[label]] = cell
        return as_value(axes, column_of(self._symbols[label] for label in labels))

    def symbols(self, names: Iterable[str]) -> list[Name]:
        return [self._symbols[canonical(name)] for name in names]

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
        return self._evaluate(parse(text, place))

    def _evaluate(self, expression: Expression) -> Any:
        if len(expression.operations) > MAX_OPERATIONS:
            raise ProblemError(
                f"{expression.place}: more than the limit of {MAX_OPERATIONS:,} operations "
                "to explain. Name its parts under definitions."
            )
        value = expression.evaluate(self.names, self._functions, number)
        if any(cell.has(sp.nan, sp.zoo, sp.I) for cell in cells_of(as_array(value).cells)):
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
