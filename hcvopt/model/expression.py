"""The expression language. Text is parsed against an allow-list and never executed."""

import math
import operator
import re
import unicodedata
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, NoReturn

from hcvopt.errors import ProblemError, suggestion
from hcvopt.io.headers import respelling

MAX_NESTING = 100
MAX_LENGTH = 1_000_000

_UNARY = "exp log log10 sqrt sin cos tan asin acos atan sinh cosh tanh abs step floor"
# The fewest and the most arguments of each function.
FUNCTIONS = dict.fromkeys(_UNARY.split(), (1, 1)) | {"min": (2, 1000), "max": (2, 1000)}
FUNCTIONS |= {"switch": (3, 3)}
# The time under a spelling that no name can hide, as a parameter called t hides t.
TIME = "time()"
_SYNONYMS = {"ln": "log", "arcsin": "asin", "arccos": "acos", "arctan": "atan"}

ARITHMETIC: dict[str, Callable[..., Any]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "^": operator.pow,
    "negate": operator.neg,
}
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
_RAISED = "⁰¹²³⁴⁵⁶⁷⁸⁹"
_FRACTIONS = "¼-¾⅐-⅞"
# Accents that combine, as in β̂, and the vowel signs of Indic and Thai letters: \w omits them.
_MARKS = "\u0300-\u036f\u0900-\u0e4e\u1ab0-\u1aff\u1dc0-\u1dff\u20d0-\u20f0"
_NAME = rf"[^\W\d{_RAISED}ˆ{_FRACTIONS}](?:[^\W{_RAISED}ˆ]|[{_MARKS}])*+"
_TOKEN = re.compile(
    r"(?P<space>[\s\u200b\u200e\u200f\u2061\ufeff]+)"
    rf"|(?P<fraction>[0-9]*+[{_FRACTIONS}])"
    r"|(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+−]?[0-9]+)?)"
    rf"|(?P<exponent>[⁻⁺]?[{_RAISED}]+)"
    rf"|(?P<name>{_NAME})"
    r"|(?P<symbol>\*\*|[<>=]=|.)",
    re.DOTALL,
)


def canonical(name: str) -> str:
    """One spelling for letters that look alike, such as the micro sign and Greek mu."""
    return name if name.isascii() else unicodedata.normalize("NFKC", name)


def is_name(text: object) -> bool:
    return isinstance(text, str) and re.fullmatch(_NAME, text) is not None


class Token(NamedTuple):
    kind: str
    text: str
    column: int


class Operation(NamedTuple):
    """One postfix instruction: a number, a name, or a function of the last `arity` values.

    Any other kind, such as `initial`, is a form: it takes the last value, and what was written.
    """

    kind: str
    value: Any
    arity: int
    column: int


class MisuseError(Exception):
    """Raised by a form that cannot be applied. The expression adds the place."""


@dataclass(frozen=True)
class Expression:
    """Parsed text, in postfix order so that a long sum needs no recursion."""

    text: str
    place: str
    operations: tuple[Operation, ...]
    own_text: str = ""  # Of a side of a comparison, `text` is the whole and this is the side.

    @property
    def names(self) -> dict[str, int]:
        """Each name used, with the column of its first use."""
        return {op.value: op.column for op in reversed(self.operations) if op.kind == "name"}

    def evaluate(
        self,
        names: Mapping[str, Any],
        functions: Mapping[str, Callable[..., Any]],
        number: Callable[[float], Any],
    ) -> Any:
        """The value in any algebra whose terms overload arithmetic, such as CasADi or SymPy."""
        stack: list[Any] = []
        for kind, value, arity, column in self.operations:
            if kind == "number":
                stack.append(number(value))
            elif kind == "name":
                if value not in names:
                    self.fail(f"'{value[:60]}' is not defined.{_advice(value, names)}", column)
                stack.append(names[value])
            elif kind == "function":
                function = functions.get(value) or ARITHMETIC[value]
                stack[-arity:] = [function(*stack[-arity:])]
            elif kind not in functions:
                self.fail(f"{kind}(...) cannot be used here.", column)
            else:
                try:
                    stack[-1] = functions[kind](stack[-1], value)
                except MisuseError as error:
                    self.fail(str(error), column)
        return stack[0]

    def fail(self, message: str, column: int) -> NoReturn:
        start = max(0, column - 40)
        excerpt = "".join(c if c.isprintable() else " " for c in self.text[start : column + 40])
        marker = " " * (column - start) + "^"
        raise ProblemError(
            f"{self.place}, column {column + 1}: {message}\n    {excerpt}\n    {marker}"
        )


def _advice(name: str, names: Mapping[str, Any]) -> str:
    """What an undefined name may have meant."""
    for cut in range(1, min(len(name), 60)):
        if name[:cut] in names and name[cut:] in names:
            return f" Did you mean '{name[:cut]}*{name[cut:]}'?"
    if name in FUNCTIONS:
        return f" A function needs brackets: {name}(...)."
    return respelling(name, names) or " For the exponential, write exp(...)." * (name == "e")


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
        self.depth = 0

    def expression(self) -> Expression:
        self.output = []
        own_text = self.argument()
        return Expression(self.source.text, self.source.place, tuple(self.output), own_text)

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

    def call(self, name: Token) -> None:
        function = _SYNONYMS.get(name.text, name.text[:60])
        if function == "time" and self.take(")"):
            return self.output.append(Operation("name", TIME, 0, name.column))
        if function == "initial":
            inner = "".join(self.argument().split())
            self.output.append(Operation("initial", inner, 1, name.column))
            if self.token.text == ",":
                self.fail("initial takes one argument.", name)
            return self.close(")")
        if function not in FUNCTIONS and self.token.text == "t":
            self.fail(
                f"write '{function}' without (t). To multiply, write '{function}*(...)'.", name
            )
        if function not in FUNCTIONS:
            self.fail(
                f"'{function}' is not a function.{suggestion(function, [*FUNCTIONS, 'initial'])}"
                f" To multiply, write '{function}*(...)'.",
                name,
            )
        self.sum()
        arity = 1
        while self.take(","):
            self.sum()
            arity += 1
        self.close(")")
        fewest, most = FUNCTIONS[function]
        if not fewest <= arity <= most:
            wanted = "one argument" if most == 1 else f"{fewest} to {most} arguments"
            wanted = f"{most} arguments" if fewest == most > 1 else wanted
            self.fail(f"{function} takes {wanted}, not {arity}.", name)
        self.apply(function, arity, name)

    def close(self, closer: str) -> None:
        if not self.take(closer):
            self.reject(closer)
