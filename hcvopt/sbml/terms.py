"""Formulas as trees, which can be substituted into each other before they become text.

The operations are those of a problem file, plus logic: >=, ==, not, and, or, if. Truth is 1 or 0.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hcvopt.errors import ProblemError

# Functions that call each other can double a formula at each step, so its size is capped.
MAX_SIZE = 50_000
# Under the limit of a problem file, with room for the brackets that logic adds when written.
MAX_DEPTH = 90

LOGIC = (">=", "==", "not", "and", "or")
_SAME_NAME = "exp log log10 sqrt sin cos tan asin acos atan sinh cosh tanh abs floor"
_NUMERIC: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in _SAME_NAME.split()},
    "+": lambda *values: sum(values),
    "*": lambda *values: math.prod(values),
    "negate": np.negative,
    "/": np.divide,
    "^": np.power,
    "min": min,
    "max": max,
    ">=": np.greater_equal,
    "==": np.equal,
    "not": np.logical_not,
}


@dataclass(frozen=True, slots=True)
class Term:
    """A number, a name, or an operation on `arguments`. It has a `value` if it has no `names`."""

    operation: str
    arguments: tuple["Term", ...] = ()
    value: float | None = None
    names: frozenset[str] = frozenset()
    size: int = field(default=1, compare=False)
    depth: int = field(default=1, compare=False)

    @property
    def name(self) -> str | None:
        return next(iter(self.names)) if self.operation == "name" else None


def number(value: float) -> Term:
    return Term("number", value=float(value))


def symbol(name: str) -> Term:
    return Term("name", names=frozenset([name]))


ZERO = FALSE = number(0)
ONE = TRUE = number(1)
UNDEFINED = number(math.nan)


def apply(operation: str, *arguments: Term) -> Term:
    """An operation, simplified only where that changes no rounding. Known logic is settled."""
    if operation in ("+", "*"):
        return _chain(operation, arguments)
    if operation in ("and", "or"):
        return _junction(operation, arguments)
    first = arguments[0]
    if operation == "if":
        if (condition := truth(first)).value is not None:
            return arguments[1 if condition.value else 2]
        return (
            arguments[1] if arguments[1] == arguments[2] else _node("if", condition, *arguments[1:])
        )
    if operation in ("negate", "not") and first.operation == operation:
        return first.arguments[0]
    if operation == "negate" and first.operation == "number":
        return number(0 - (first.value or 0))
    if operation == "not":
        arguments = (truth(first),)
    if operation in (">=", "==") and first.names and first == arguments[1]:
        return TRUE
    if operation == "/" and arguments[1] == ONE:
        return first
    if operation in ("min", "max") and len(arguments) == 1:
        return first
    term = _node(operation, *arguments)
    return number(term.value) if operation in LOGIC and term.value is not None else term


def difference(left: Term, right: Term) -> Term:
    return apply("+", left, apply("negate", right))


def greater(left: Term, right: Term) -> Term:
    if left.value is not None and right.value is not None:
        return number(left.value > right.value)
    return apply("not", apply(">=", right, left))


def truth(term: Term) -> Term:
    """Any number but 0 is true."""
    if term.value is not None:
        return number(term.value != 0)
    return term if term.operation in LOGIC else _node("not", _node("==", term, ZERO))


def quotient(term: Term, divisor: Term) -> Term:
    """term/divisor. Kinetic laws tend to have their compartment as a factor, which cancels."""
    if term == divisor:
        return ONE
    if term.operation == "*" and divisor in term.arguments:
        at = term.arguments.index(divisor)
        return apply("*", *term.arguments[:at], *term.arguments[at + 1 :])
    if term.operation == "/":
        top, bottom = term.arguments
        if (smaller := quotient(top, divisor)).size < top.size:
            return apply("/", smaller, bottom)
    return apply("/", term, divisor)


def substitute(term: Term, terms: Mapping[str, Term]) -> Term:
    if not any(name in terms for name in term.names):
        return term
    if term.name:
        return terms[term.name]
    return apply(term.operation, *[substitute(part, terms) for part in term.arguments])


@contextmanager
def within(place: str) -> Iterator[None]:
    """Say where in the model a ProblemError arose."""
    try:
        yield
    except ProblemError as error:
        raise ProblemError(f"{place}: {error}") from None


def _chain(operation: str, arguments: tuple[Term, ...]) -> Term:
    neutral = ZERO if operation == "+" else ONE
    parts = [part for part in arguments if part != neutral]
    if len(parts) < 2:
        return parts[0] if parts else neutral
    if parts[0].operation == operation:
        parts[:1] = parts[0].arguments
    return _node(operation, *parts)


def _junction(operation: str, arguments: tuple[Term, ...]) -> Term:
    neutral, decisive = (TRUE, FALSE) if operation == "and" else (FALSE, TRUE)
    parts = [part for part in map(truth, arguments) if part != neutral]
    if decisive in parts:
        return decisive
    if len(parts) < 2:
        return parts[0] if parts else neutral
    return _node(operation, *parts)


def _node(operation: str, *arguments: Term) -> Term:
    size = 1 + sum(part.size for part in arguments)
    depth = 1 + max(part.depth for part in arguments)
    if size > MAX_SIZE:
        raise ProblemError(f"written out, a formula exceeds the limit of {MAX_SIZE:,} operations.")
    if depth > MAX_DEPTH:
        raise ProblemError(f"a formula is nested deeper than the limit of {MAX_DEPTH} levels.")
    names = frozenset[str]().union(*(part.names for part in arguments))
    with np.errstate(all="ignore"):
        value = None if names else float(_NUMERIC[operation](*(part.value for part in arguments)))
    return Term(operation, arguments, value, names, size, depth)
