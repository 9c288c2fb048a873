"""The expression language: its names, its functions, and a parsed formula."""

import operator
import re
import unicodedata
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple, NoReturn

from hcvopt.errors import ProblemError
from hcvopt.io.headers import respelling

_UNARY = "exp log log10 sqrt sin cos tan asin acos atan sinh cosh tanh abs step floor"
# The fewest and the most arguments of each function.
FUNCTIONS = dict.fromkeys(_UNARY.split(), (1, 1)) | {"min": (2, 1000), "max": (2, 1000)}
FUNCTIONS |= {"switch": (3, 3)}
# The time under a spelling that no name can hide, as a parameter called t hides t.
TIME = "time()"
PRIMES = "'′’"

ARITHMETIC: dict[str, Callable[..., Any]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "^": operator.pow,
    "negate": operator.neg,
}
RAISED = "⁰¹²³⁴⁵⁶⁷⁸⁹"
FRACTIONS = "¼-¾⅐-⅞"
# Accents that combine, as in β̂, and the vowel signs of Indic and Thai letters: \w omits them.
_MARKS = "\u0300-\u036f\u0900-\u0e4e\u1ab0-\u1aff\u1dc0-\u1dff\u20d0-\u20f0"
NAME = rf"[^\W\d{RAISED}ˆ{FRACTIONS}](?:[^\W{RAISED}ˆ]|[{_MARKS}])*+"


def canonical(name: str) -> str:
    """One spelling for letters that look alike, such as the micro sign and Greek mu."""
    return name if name.isascii() else unicodedata.normalize("NFKC", name)


def is_name(text: object) -> bool:
    return isinstance(text, str) and re.fullmatch(NAME, text) is not None


class Operation(NamedTuple):
    """One postfix instruction: a number, a name, or a function of the last `arity` values.

    Any other kind, such as `initial`, is a form: it takes the last value, and what was written.
    """

    kind: str
    value: Any
    arity: int
    column: int


class MisuseError(Exception):
    """A mistake in what the user wrote, found by code that does not know its place."""


@contextmanager
def misuse_at(place: str) -> Iterator[None]:
    try:
        yield
    except MisuseError as error:
        raise ProblemError(f"{place}: {error}") from None


class Subscripts(NamedTuple):
    """`S[high, age]`, as written."""

    owner: str
    words: tuple[str, ...]


def subscripts(text: str) -> tuple[str, ...]:
    """What stands between square brackets, with one spelling of spaces and primes."""
    words = (" ".join(word.split()) for word in re.sub(rf"\s*[{PRIMES}]", "'", text).split(","))
    return tuple(map(canonical, words))


@dataclass(frozen=True)
class Expression:
    """Parsed text, in postfix order so that a long sum needs no recursion."""

    text: str
    place: str
    operations: tuple[Operation, ...]
    own_text: str = ""  # Of a side of a comparison, `text` is the whole and this is the side.
    doubt: str = ""  # What it says, but probably does not mean.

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
            elif kind != "function" and kind not in functions:
                self.fail(f"{kind}(...) cannot be used here.", column)
            else:
                try:
                    if kind == "function":
                        function = functions.get(value) or ARITHMETIC[value]
                        stack[-arity:] = [function(*stack[-arity:])]
                    else:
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
