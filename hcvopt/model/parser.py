"""Read a formula. Text is parsed against an allow-list and never executed."""

import math
import re
import unicodedata
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, NoReturn

from hcvopt.errors import ProblemError, suggestion
from hcvopt.model.advice import mended
from hcvopt.model.expression import (
    FRACTIONS,
    FUNCTIONS,
    NAME,
    PRIMES,
    RAISED,
    TIME,
    Expression,
    Operation,
    Subscripts,
    canonical,
    subscripts,
)

MAX_NESTING = 100
MAX_LENGTH = 1_000_000

_SYNONYMS = {"ln": "log", "arcsin": "asin", "arccos": "acos", "arctan": "atan"}
_RELATIONS = ("<=", ">=", "==")
# What keyboards and PDFs offer for each operator.
_SPELLINGS = {"**": "^", "≤": "<=", "≥": ">=", "<": "<=", ">": ">=", "=": "==", "÷": "/", "∕": "/"}
_SPELLINGS |= dict.fromkeys("−–—‐‑‒", "-") | dict.fromkeys("×·⋅∙∗•", "*")
_SPELLINGS |= {"⩽": "<=", "≦": "<=", "⩾": ">=", "≧": ">=", "⁄": "/", "ˆ": "^"}
_CLOSERS = {"(": ")", "[": "]", "{": "}"}
_HINTS = dict.fromkeys(_CLOSERS.values(), " It closes no bracket of its kind.") | {
    ",": " Write numbers with a decimal point and without thousands separators.",
    "√": " Write sqrt(...).",
    "∫": " Give the integrand alone, as a running objective or in an integral constraint.",
    "|": " Write abs(...).",
    "%": " Write a percentage as a fraction.",
    "\\": " Write names without LaTeX's backslash.",
}
_OTHER_WAYS = {"if": " switch(x, a, b) is a if x >= 0, or else b.", "sum": " Add terms with +."}
_TOKEN = re.compile(
    r"(?P<space>[\s\u200b\u200e\u200f\u2061\ufeff]+)"
    rf"|(?P<fraction>[0-9]*+[{FRACTIONS}])"
    r"|(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+−]?[0-9]+)?)"
    rf"|(?P<exponent>[⁻⁺]?[{RAISED}]+)"
    rf"|(?P<name>{NAME})"
    r"|(?P<symbol>\*\*|[<>=]=|.)",
    re.DOTALL,
)
_WHOLE_BEFORE = re.compile(r"(?<![\w.])[0-9]+\Z")
_DIGITS_AFTER = re.compile(r"([0-9]+)( *[,)])?")


class Token(NamedTuple):
    kind: str
    text: str
    column: int


def parse(text: str, place: str) -> Expression:
    """Parse one expression. `place` says where it stands, for messages."""
    parser = _Parser(text, place)
    return parser.finish(parser.expression())


def constant(text: str, place: str) -> float:
    """The value of arithmetic on numbers alone, such as 1/52."""
    functions: dict[str, Callable[..., Any]] = {"abs": abs, "min": min, "max": max}
    functions |= {"step": lambda value: float(value >= 0)}
    functions |= {"switch": lambda value, then, otherwise: then if value >= 0 else otherwise}
    functions |= {"floor": lambda value: float(math.floor(value))}
    functions |= {name: getattr(math, name) for name in FUNCTIONS if name not in functions}
    expression = parse(text, place)
    for name, column in expression.names.items():
        if name != "pi":
            expression.fail(f"expected a number, but found '{name}'.", column)
    try:
        value = expression.evaluate({"pi": math.pi}, functions, float)
    except (ArithmeticError, TypeError, ValueError):
        value = math.nan
    if isinstance(value, complex) or not math.isfinite(value):
        expression.fail("this has no finite value.", 0)
    return value


def parse_relation(text: str, place: str) -> tuple[Expression, str, Expression]:
    """Parse `left <= right`, `left >= right` or `left == right`."""
    parser = _Parser(text, place)
    left = parser.expression()
    relation = parser.take(*_RELATIONS)
    if relation is None:
        parser.finish(left)
        parser.fail("a constraint needs one of <=, >= and ==.")
    right = parser.expression()
    if parser.token.text in _RELATIONS:
        parser.fail("write each comparison as a constraint of its own.")
    return left, relation.text, parser.finish(right)


def _tokens(text: str) -> Iterator[Token]:
    for match in _TOKEN.finditer(text):
        kind, piece, column = match.lastgroup or "", match.group(), match.start()
        if kind == "exponent":
            yield Token("symbol", "^", column)
            yield Token("number", canonical(piece).replace("−", "-"), column)
        elif kind == "fraction":
            yield Token(
                "number", repr(float(piece[:-1] or 0) + unicodedata.numeric(piece[-1])), column
            )
        elif kind == "symbol":
            yield Token(kind, _SPELLINGS.get(piece, piece), column)
        elif kind != "space":
            yield Token(kind, canonical(piece).replace("−", "-"), column)
    yield Token("end", "", len(text))


class _Parser:
    """Recursive descent, with the precedence of mathematics: -x^2 is -(x^2)."""

    def __init__(self, text: str, place: str) -> None:
        if not isinstance(text, str):
            raise ProblemError(f"{place}: expected a formula as text, not {type(text).__name__}.")
        if len(text) > MAX_LENGTH:
            raise ProblemError(f"{place}: longer than the limit of {MAX_LENGTH:,} characters.")
        self.source = Expression(text, place, ())
        self.tokens = _tokens(text)
        self.token = self.previous = next(self.tokens)
        self.output: list[Operation] = []
        self.depth, self.doubt = 0, ""

    def expression(self) -> Expression:
        self.output, self.doubt = [], ""
        own_text, source = self.argument(), self.source
        return Expression(source.text, source.place, tuple(self.output), own_text, self.doubt)

    def argument(self) -> str:
        """Parse a sum, and return its text."""
        start = self.token.column
        self.sum()
        return self.source.text[start : self.token.column].strip()

    def finish(self, expression: Expression) -> Expression:
        if self.token.kind != "end":
            self.reject()
        return expression

    def fail(self, message: str, token: Token | None = None) -> NoReturn:
        better, reasons = mended(self.source.text)
        if reasons:
            message = f'this is not a formula as it stands. {reasons} Write "{better}".'
        self.source.fail(message, (token or self.token).column)

    def reject(self, closer: str = ")") -> NoReturn:
        """Explain a token that cannot follow a complete value."""
        kind, text, _ = self.token
        if kind in ("name", "number") or text in _CLOSERS:
            product = f"{self.previous.text[:60]}*{text[:60]}"
            self.fail(f"an operator is missing. Did you mean '{product}'?")
        if kind == "end":
            self.fail(f"a '{closer}' is missing.")
        if text in _RELATIONS:
            self.fail("a comparison belongs in a constraint. For a switch, use step(t - date).")
        self.fail(f"unexpected {text!r}.{_HINTS.get(text, '')}")

    def advance(self) -> Token:
        self.previous, self.token = self.token, next(self.tokens)
        return self.previous

    def take(self, *symbols: str) -> Token | None:
        return self.advance() if self.token.text in symbols else None

    def apply(self, function: str, arity: int, token: Token) -> None:
        self.output.append(Operation("function", function, arity, token.column))

    def sum(self) -> None:
        self.product()
        while token := self.take("+", "-"):
            self.product()
            self.apply(token.text, 2, token)

    def product(self) -> None:
        self.power()
        while token := self.take("*", "/"):
            self.power()
            self.apply(token.text, 2, token)

    def power(self) -> None:
        self.depth += 1
        if self.depth > MAX_NESTING:
            self.fail(f"nested deeper than the limit of {MAX_NESTING} levels.")
        if token := self.take("+", "-"):
            self.power()
            if token.text == "-":
                self.apply("negate", 1, token)
        else:
            self.value()
            if token := self.take("^"):
                self.power()
                self.apply("^", 2, token)
        self.depth -= 1

    def value(self) -> None:
        token = self.token
        if token.kind == "number":
            if not math.isfinite(float(token.text)):
                self.fail("this number is too large.")
            self.output.append(Operation("number", float(self.advance().text), 0, token.column))
        elif token.kind == "name":
            self.advance()
            if self.take("("):
                self.call(token)
            else:
                self.output.append(Operation("name", token.text, 0, token.column))
        elif self.take(*_CLOSERS):
            self.sum()
            self.close(_CLOSERS[token.text])
        else:
            found = "the end" if token.kind == "end" else repr(token.text)
            hint = _HINTS.get(token.text, "") if token.text in "√∫|\\" else ""
            self.fail(f"expected a number, a name or '(', but found {found}.{hint}")
        while token.kind != "number" and self.token.text == "[":
            self.subscript(token.column)

    def subscript(self, start: int) -> None:
        """Labels such as 15-24 and 65+ are no formulas, so they are read as they stand."""
        text, opener = self.source.text, self.advance()
        while self.token.text != "]":
            if self.token.kind == "end" or self.token.text == "[":
                self.fail("a ']' is missing. To multiply, write '*['.")
            self.advance()
        words = subscripts(text[opener.column + 1 : self.advance().column])
        written = Subscripts(text[start : opener.column].strip()[:60], words)
        self.output.append(Operation("subscript", written, 1, opener.column))

    def summation(self, name: Token) -> None:
        self.sum()
        over = []
        while self.take(","):
            if self.token.kind != "name":
                self.fail("sum takes a formula, then indices. To add terms, write a + b.")
            over.append(self.advance().text + "'" * bool(self.take(*PRIMES)))
        self.close(")")
        self.output.append(Operation("sum", tuple(over), 1, name.column))

    def call(self, name: Token) -> None:
        function = _SYNONYMS.get(name.text, name.text[:60])
        if function == "time" and self.take(")"):
            return self.output.append(Operation("name", TIME, 0, name.column))
        if function == "sum":
            return self.summation(name)
        if function in ("initial", "total"):
            inner = "".join(self.argument().split())
            self.output.append(Operation(function, inner, 1, name.column))
            if self.token.text == ",":
                self.fail(f"{function} takes one argument.", name)
            return self.close(")")
        if function not in FUNCTIONS and self.token.text == "t":
            self.fail(
                f"write '{function}' without (t). To multiply, write '{function}*(...)'.", name
            )
        if function not in FUNCTIONS:
            hint = suggestion(function, [*FUNCTIONS, "initial", "sum"])
            hint = _OTHER_WAYS.get(function.lower(), hint)
            product = f"To multiply, write '{function}*(...)'."
            self.fail(f"'{function}' is not a function.{hint} {product}", name)
        self.sum()
        commas = []
        while comma := self.take(","):
            self.sum()
            commas.append(comma.column)
        self.close(")")
        arity = len(commas) + 1
        for column in commas if function in ("min", "max") and arity > 2 else ():
            self.doubt_comma(function, column)
        fewest, most = FUNCTIONS[function]
        if not fewest <= arity <= most:
            wanted = "one argument" if most == 1 else f"{fewest} to {most} arguments"
            wanted = f"{most} arguments" if fewest == most > 1 else wanted
            self.fail(f"{function} takes {wanted}, not {arity}.", name)
        self.apply(function, arity, name)

    def doubt_comma(self, function: str, column: int) -> None:
        """In min(c, 10,000) and min(c, 0,5), a comma is probably part of a number."""
        text = self.source.text
        before = _WHOLE_BEFORE.search(text, max(0, column - 20), column)
        after = _DIGITS_AFTER.match(text, column + 1)
        if before and after and (len(after[1]) == 3 or after[2]):
            self.doubt = (
                f"{self.source.place}, column {column + 1}: {before[0]},{after[1]} is read as two "
                f"arguments of {function}. Write numbers with a decimal point and without "
                "thousands separators, or put a space after the comma."
            )

    def close(self, closer: str) -> None:
        if not self.take(closer):
            self.reject(closer)
