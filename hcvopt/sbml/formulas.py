"""Write a term in the language of a problem file."""

import math
from collections.abc import Container

from hcvopt.model.expression import TIME
from hcvopt.sbml.terms import LOGIC, ONE, Term, apply, difference

# How tightly each kind of text binds.
_SUM, _PRODUCT, _POWER, _ATOM = range(4)


def as_formula(term: Term, taken: Container[str]) -> str:
    """`taken` holds the model's names, which may hide the built-in t and pi."""

    def written(term: Term, tightness: int = _SUM) -> str:
        text, own = bare(term)
        return text if own >= tightness else f"({text})"

    def bare(term: Term) -> tuple[str, int]:
        operation, parts = term.operation, term.arguments
        if term.name:
            return "t" if term.name == TIME and "t" not in taken else term.name, _ATOM
        if term.value is not None and not parts:
            return _number(term.value, "pi" not in taken)
        if operation in LOGIC or operation == "if":
            return bare(_without_logic(term))
        if operation == "+":
            return written(parts[0]) + "".join(map(addend, parts[1:])), _SUM
        if operation in ("*", "/"):
            leading = _SUM if _opposite(parts[0]) else _PRODUCT
            others = [written(part, _POWER) for part in parts[1:]]
            return operation.join([written(parts[0], leading), *others]), _PRODUCT
        if operation == "negate":
            return f"-{written(parts[0], _PRODUCT)}", _SUM
        if operation == "^":
            return "^".join([written(part, _ATOM) for part in parts]), _POWER
        return f"{operation}({', '.join([written(part) for part in parts])})", _ATOM

    def addend(term: Term) -> str:
        opposite = _opposite(term)
        return f" {'-' if opposite else '+'} {written(opposite or term, _PRODUCT)}"

    return written(term)


def _opposite(term: Term) -> Term | None:
    """What follows the sign, if this term is written with a minus."""
    negative = term.operation == "number" and (term.value or 0) < 0
    return apply("negate", term) if negative or term.operation == "negate" else None


def _number(value: float, has_pi: bool) -> tuple[str, int]:
    if math.isnan(value):
        return "0/0", _PRODUCT
    if math.isinf(value):
        return ("1/0", _PRODUCT) if value > 0 else ("-1/0", _SUM)
    text = "pi" if value == math.pi and has_pi else repr(value + 0.0).removesuffix(".0")
    return text, _SUM if value < 0 else _ATOM


def _without_logic(term: Term) -> Term:
    """The outermost logic as arithmetic on step and switch, whose jumps the solvers can find."""
    operation, parts = term.operation, term.arguments
    if operation == "if":
        condition, then, otherwise = parts
        if condition.operation == "not":
            condition, then, otherwise = condition.arguments[0], otherwise, then
        return Term("switch", (_margin(condition), then, otherwise))
    if operation == "not":
        return difference(ONE, parts[0])
    if operation in ("and", "or"):
        return Term("*" if operation == "and" else "max", parts)
    return Term("step", (_margin(term),))


def _margin(condition: Term) -> Term:
    """A term that is at least 0 exactly where the condition holds."""
    if condition.operation == ">=":
        return difference(*condition.arguments)
    if condition.operation == "==":
        return apply("negate", apply("abs", difference(*condition.arguments)))
    return difference(condition, ONE)
