"""Turn libSBML's trees of MathML into terms, with function definitions written out."""

import graphlib
import math
from collections.abc import Callable, Container, Iterator, Mapping
from functools import partial, reduce
from itertools import pairwise
from typing import Any

from hcvopt.errors import ProblemError
from hcvopt.model.expression import ARITHMETIC, FUNCTIONS, TIME
from hcvopt.model.parser import parse
from hcvopt.sbml import terms
from hcvopt.sbml.terms import ZERO, Term, apply, difference, greater, number, symbol, within

# Of all formulas together, which keeps the time to read any model to seconds.
MAX_OPERATIONS = 500_000
# The name of a rate of change, until the equations give it one that a problem can have.
RATE_OF = "rateOf "

_CSYMBOL = "http://www.sbml.org/sbml/symbols/"
# These mark a function whose body only stands in for a random draw or a derivative.
_STAND_INS = ("sbml.org/annotations/distribution", "sbml.org/annotations/symbols")
_CONSTANTS = {
    "true": terms.TRUE,
    "false": terms.FALSE,
    "pi": number(math.pi),
    "exponentiale": apply("exp", terms.ONE),
    f"{_CSYMBOL}time": symbol(TIME),
    f"{_CSYMBOL}avogadro": number(6.02214179e23),  # As SBML fixes it, not today's value.
}
_TOWARDS_ZERO = "switch(x/y, floor(x/y), -floor(-x/y))"
_ARCSINH = "switch({0}, log({0} + sqrt(({0})^2 + 1)), -log(sqrt(({0})^2 + 1) - {0}))"
# Lanczos's approximation of the gamma function with g = 7, good to 14 digits.
_FACTORIAL = (
    "sqrt(2*pi)*exp((x + 0.5)*log(x + 7.5) - x - 7.5)*(0.99999999999980993"
    " + 676.5203681218851/(x + 1) - 1259.1392167224028/(x + 2) + 771.32342877765313/(x + 3)"
    " - 176.61502916214059/(x + 4) + 12.507343278686905/(x + 5) - 0.13857109526572012/(x + 6)"
    " + 9.9843695780195716e-6/(x + 7) + 1.5056327351493116e-7/(x + 8))"
)
_MOST_PIECES = 20  # A longer piecewise is split in halves, so that it does not nest too deep.
_MAX_FACTORIAL = 170  # The next overflows.
_SAME_NAME = "abs exp floor sin cos tan sinh cosh tanh"
_OF_ONE = {name: f"{name}(x)" for name in _SAME_NAME.split()} | {
    "ln": "log(x)",
    "ceiling": "-floor(-x)",
    "factorial": _FACTORIAL,
    "sec": "1/cos(x)",
    "csc": "1/sin(x)",
    "cot": "1/tan(x)",
    "sech": "1/cosh(x)",
    "csch": "1/sinh(x)",
    "coth": "1/tanh(x)",
    "arcsin": "asin(x)",
    "arccos": "acos(x)",
    "arctan": "atan(x)",
    "arcsec": "acos(1/x)",
    "arccsc": "asin(1/x)",
    "arccot": "atan(1/x)",
    "arcsinh": _ARCSINH.format("x"),
    "arccosh": "log(x + sqrt(x^2 - 1))",
    "arctanh": "log((1 + x)/(1 - x))/2",
    "arcsech": "log((1 + sqrt(1 - x^2))/x)",
    "arccsch": _ARCSINH.format("1/x"),
    "arccoth": "log((x + 1)/(x - 1))/2",
}
_OF_TWO = {
    "minus": "x - y",
    "divide": "x/y",
    "power": "x^y",
    "root": "y^(1/x)",
    "log": "log(y)/log(x)",
    "quotient": _TOWARDS_ZERO,
    "rem": f"x - y*{_TOWARDS_ZERO}",
}
_ALGEBRA: dict[str, Callable[..., Term]] = {
    **{name: partial(apply, name) for name in (*FUNCTIONS, *ARITHMETIC)},
    "-": difference,
    "switch": lambda margin, *choices: apply("if", apply(">=", margin, ZERO), *choices),
}


def _from_formula(text: str) -> Callable[..., Term]:
    expression = parse(text, "MathML")
    pi = _CONSTANTS["pi"]
    return lambda x, y=None: expression.evaluate({"x": x, "y": y, "pi": pi}, _ALGEBRA, number)


def _unequal(left: Term, right: Term) -> Term:
    return apply("not", apply("==", left, right))


def _comparison(holds: Callable[[Term, Term], Term]) -> Callable[..., Term]:
    return lambda *parts: apply("and", *[holds(*pair) for pair in pairwise(parts)])


def _piecewise(*parts: Term) -> Term:
    if len(parts) > 2 * _MOST_PIECES:
        half = len(parts) // 4 * 2
        early = apply("or", *parts[1:half:2])
        return apply("if", early, _piecewise(*parts[: half - 1]), _piecewise(*parts[half:]))
    term = parts[-1] if len(parts) % 2 else terms.UNDEFINED
    for value, condition in reversed(list(zip(parts[::2], parts[1::2], strict=False))):
        term = apply("if", condition, value, term)
    return term


def _delay(value: Term, delay: Term) -> Term:
    if delay.value != 0:
        raise ProblemError("a delay is not supported: it makes a delay differential equation.")
    return value


def _rate_of(value: Term) -> Term:
    if value.name in (None, TIME):
        raise ProblemError("rateOf takes an id, not a formula.")
    return symbol(f"{RATE_OF}{value.name}")


_ANY = terms.MAX_SIZE
# The fewest and the most arguments of each operator, and what builds it.
_OPERATORS: dict[str, tuple[int, int, Callable[..., Term]]] = {
    **{name: (1, 1, _from_formula(text)) for name, text in _OF_ONE.items()},
    **{name: (2, 2, _from_formula(text)) for name, text in _OF_TWO.items()},
    "plus": (0, _ANY, partial(apply, "+")),
    "times": (0, _ANY, partial(apply, "*")),
    "min": (1, _ANY, partial(apply, "min")),
    "max": (1, _ANY, partial(apply, "max")),
    "eq": (1, _ANY, _comparison(partial(apply, "=="))),
    "geq": (1, _ANY, _comparison(partial(apply, ">="))),
    "leq": (1, _ANY, _comparison(lambda left, right: apply(">=", right, left))),
    "gt": (1, _ANY, _comparison(greater)),
    "lt": (1, _ANY, _comparison(lambda left, right: greater(right, left))),
    "neq": (2, 2, _unequal),
    "not": (1, 1, partial(apply, "not")),
    "and": (0, _ANY, partial(apply, "and")),
    "or": (0, _ANY, partial(apply, "or")),
    "xor": (0, _ANY, lambda *parts: reduce(_unequal, map(terms.truth, parts or [ZERO]))),
    "implies": (2, 2, lambda cause, effect: apply("or", apply("not", cause), effect)),
    "piecewise": (1, _ANY, _piecewise),
    f"{_CSYMBOL}delay": (2, 2, _delay),
    f"{_CSYMBOL}rateOf": (1, 1, _rate_of),
}


class MathReader:
    """Reads the formulas of one model. A function that nothing calls is never read."""

    def __init__(self, model: Any, ids: Container[str]) -> None:
        self._ids = ids
        self._definitions = {each.getId(): each for each in model.getListOfFunctionDefinitions()}
        self._functions: dict[str, tuple[list[str], Term]] = {}
        self._operations = 0

    def read(self, math: Any, local: Mapping[str, str] | None = None) -> Term:
        """`local` gives the name in the problem of each id that is local to this formula."""
        self._define_called_by(math)
        renamed = {name: symbol(own) for name, own in (local or {}).items()}
        term = self._term(math)
        for name in _ids_in(term):
            if name not in self._ids and name not in renamed:
                raise ProblemError(f"'{name[:60]}' is not defined.")
        return _bound(term, renamed)

    def _define_called_by(self, math: Any) -> None:
        calls: dict[str, list[str]] = {}
        waiting = list(_calls(math))
        while waiting:
            if (name := waiting.pop()) in calls or name in self._functions:
                continue
            if name not in self._definitions or self._definitions[name].getBody() is None:
                raise ProblemError(f"the function '{name[:60]}' is not defined.")
            calls[name] = list(_calls(self._definitions[name].getBody()))
            waiting += calls[name]
        try:
            order = list(graphlib.TopologicalSorter(calls).static_order())
        except graphlib.CycleError as error:
            raise ProblemError(f"the function '{error.args[1][0]}' calls itself.") from None
        for name in filter(calls.__contains__, order):
            with within(f"function '{name}'"):
                self._functions[name] = self._function(self._definitions[name])

    def _function(self, definition: Any) -> tuple[list[str], Term]:
        if any(address in definition.getAnnotationString() for address in _STAND_INS):
            raise ProblemError("an annotation gives it another meaning, which is not supported.")
        names = [definition.getArgument(i).getName() for i in range(definition.getNumArguments())]
        body = self._term(definition.getBody())
        for name in _ids_in(body):
            if name not in names:
                raise ProblemError(f"'{name[:60]}' is not one of its arguments.")
        return names, body

    def _term(self, node: Any) -> Term:
        self._count(1)
        if node.isNumber():
            return _number(node)
        name = _operator(node)
        if node.isUserFunction():
            return self._call(name, [self._term(child) for child in _children(node)])
        if node.isName() and not name.startswith(_CSYMBOL):
            if not name.isidentifier():
                raise ProblemError(f"{name[:60]!r} is not an id.")
            return symbol(name)
        if name in _CONSTANTS:
            return _CONSTANTS[name]
        if name not in _OPERATORS:
            raise ProblemError(f"the MathML operator {name[:60]!r} is not supported.")
        return _operate(name, [self._term(child) for child in _operands(node, name)])

    def _call(self, name: str, arguments: list[Term]) -> Term:
        names, body = self._functions[name]
        if len(names) != len(arguments):
            raise ProblemError(f"'{name}' takes {len(names)} arguments, not {len(arguments)}.")
        self._count(body.size)
        return _bound(body, dict(zip(names, arguments, strict=True)))

    def _count(self, operations: int) -> None:
        self._operations += operations
        if self._operations > MAX_OPERATIONS:
            raise ProblemError(f"the formulas exceed the limit of {MAX_OPERATIONS:,} operations.")


def _ids_in(term: Term) -> list[str]:
    return sorted(name.removeprefix(RATE_OF) for name in term.names - {TIME})


def _bound(term: Term, values: dict[str, Term]) -> Term:
    rates = {RATE_OF + k: _rate_of(v) for k, v in values.items() if RATE_OF + k in term.names}
    return terms.substitute(term, values | rates)


def _operate(name: str, parts: list[Term]) -> Term:
    first = parts[0].value if parts else None
    if name == "minus" and len(parts) == 1:
        return apply("negate", *parts)
    if (name, first, len(parts)) in (("log", 10, 2), ("root", 2, 2)):
        return apply("log10" if name == "log" else "sqrt", parts[1])
    fewest, most, build = _OPERATORS[name]
    if not fewest <= len(parts) <= most:
        raise ProblemError(f"{name.removeprefix(_CSYMBOL)} cannot take {len(parts)} arguments.")
    if name == "factorial" and first is not None and first in range(_MAX_FACTORIAL + 1):
        return number(math.factorial(int(first)))
    return build(*parts)


def _number(node: Any) -> Term:
    if node.isRational():
        return apply("/", number(node.getNumerator()), number(node.getDenominator()))
    value = node.getValue()
    # libSBML multiplies out e-notation, which can leave the last digit wrong.
    return number(float(f"{value:.15g}") if node.getExponent() else value)


def _operator(node: Any) -> str:
    if node.isOperator():
        return node.getOperatorName()
    address = node.getDefinitionURLString()
    if node.isCSymbolFunction() and not address:  # libSBML forgets this one's address.
        return f"{_CSYMBOL}rateOf"
    return address if address.startswith(_CSYMBOL) else node.getName() or ""


def _children(node: Any) -> list[Any]:
    return [node.getChild(i) for i in range(node.getNumChildren())]


def _operands(node: Any, name: str) -> list[Any]:
    """libSBML nests a long sum or product to the left, too deep to follow by recursion."""
    first, *later = _children(node) or [None]
    later.reverse()
    while name in ("plus", "times") and first and first.isOperator() and _operator(first) == name:
        first, *more = _children(first) or [None]
        later += reversed(more)
    return [first, *reversed(later)] if first else later[::-1]


def _calls(node: Any) -> Iterator[str]:
    waiting = [node]
    while waiting:
        if (node := waiting.pop()).isUserFunction():
            yield node.getName() or ""
        waiting += _children(node)
