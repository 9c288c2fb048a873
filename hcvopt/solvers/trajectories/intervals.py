"""Interval arithmetic: bounds on a formula that hold between the points where it is sampled.

Rounding is not directed, so the bounds are good to rounding, as the formula's own values are.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import casadi as ca
import numpy as np


class Interval(NamedTuple):
    low: np.ndarray
    high: np.ndarray


def _hull(*values: np.ndarray) -> Interval:
    return Interval(np.fmin.reduce(values), np.fmax.reduce(values))


def _increasing(function: np.ufunc, low: float = -np.inf, high: float = np.inf) -> "Rule":
    """The rule for a function that rises throughout its domain, from `low` to `high`."""
    return lambda a: Interval(*(function(np.clip(end, low, high)) for end in a))


def _negative(a: Interval) -> Interval:
    return Interval(-a.high, -a.low)


def _magnitude(a: Interval) -> Interval:
    return Interval(np.maximum(np.maximum(a.low, -a.high), 0.0), np.maximum(-a.low, a.high))


def _product(a: Interval, b: Interval) -> Interval:
    if a is b:
        return _increasing(np.square)(_magnitude(a))
    # An infinite end stands for large numbers, whose product with 0 is 0.
    return _hull(*(np.where((x == 0) | (y == 0), 0.0, x * y) for x in a for y in b))


def _reciprocal(a: Interval) -> Interval:
    pole = (a.low < 0) & (a.high >= 0)
    return Interval(np.where(pole, -np.inf, 1 / a.high), np.where(pole, np.inf, 1 / (a.low + 0.0)))


def _power(a: Interval, b: Interval) -> Interval:
    whole = (b.low == b.high) & (b.low % 1 == 0)
    # A power is monotone in each argument on either side of 0. Only a whole one has a left side.
    low = np.where(whole, a.low, np.maximum(a.low, 0.0))
    nearest = np.minimum(np.maximum(low, 0.0), a.high)
    bases = low, a.high, nearest, np.where((low < 0) & (nearest == 0), -0.0, nearest)
    return _hull(*(base**exponent for base in bases for exponent in b))


def _passes(a: Interval, phase: float, period: float) -> np.ndarray:
    return np.floor((a.high - phase) / period) >= np.ceil((a.low - phase) / period)


def _sinusoid(function: np.ufunc, crest: float) -> "Rule":
    def rule(a: Interval) -> Interval:
        low, high = _hull(function(a.low), function(a.high))
        troughs, crests = (_passes(a, crest + shift, 2 * np.pi) for shift in (np.pi, 0.0))
        return Interval(np.where(troughs, -1.0, low), np.where(crests, 1.0, high))

    return rule


def _tangent(a: Interval) -> Interval:
    low, high = np.tan(a.low), np.tan(a.high)
    pole = _passes(a, np.pi / 2, np.pi) | (low > high)
    return Interval(np.where(pole, -np.inf, low), np.where(pole, np.inf, high))


def _truth(certain: np.ndarray, possible: np.ndarray) -> Interval:
    return Interval(1.0 * certain, 1.0 * possible)


def _is_zero(a: Interval) -> Interval:
    return _truth((a.low == 0) & (a.high == 0), (a.low <= 0) & (a.high >= 0))


def _not_zero(a: Interval) -> Interval:
    zero = _is_zero(a)
    return Interval(1 - zero.high, 1 - zero.low)


def _difference(a: Interval, b: Interval) -> Interval:
    return Interval(a.low - b.high, a.high - b.low)


Rule = Callable[..., Interval]
_RULES: dict[int, Rule] = {
    ca.OP_ASSIGN: lambda a: a,
    ca.OP_ADD: lambda a, b: Interval(a.low + b.low, a.high + b.high),
    ca.OP_SUB: _difference,
    ca.OP_NEG: _negative,
    ca.OP_TWICE: lambda a: Interval(2 * a.low, 2 * a.high),
    ca.OP_MUL: _product,
    ca.OP_SQ: lambda a: _product(a, a),
    ca.OP_INV: _reciprocal,
    ca.OP_DIV: lambda a, b: _product(a, _reciprocal(b)),
    ca.OP_POW: _power,
    ca.OP_CONSTPOW: _power,
    ca.OP_SQRT: _increasing(np.sqrt, 0.0),
    ca.OP_EXP: _increasing(np.exp),
    ca.OP_EXPM1: _increasing(np.expm1),
    ca.OP_LOG: _increasing(np.log, 0.0),
    ca.OP_LOG1P: _increasing(np.log1p, -1.0),
    ca.OP_SIN: _sinusoid(np.sin, np.pi / 2),
    ca.OP_COS: _sinusoid(np.cos, 0.0),
    ca.OP_TAN: _tangent,
    ca.OP_ASIN: _increasing(np.arcsin, -1.0, 1.0),
    ca.OP_ACOS: lambda a: _hull(*np.arccos(np.clip(a, -1.0, 1.0))),
    ca.OP_ATAN: _increasing(np.arctan),
    ca.OP_SINH: _increasing(np.sinh),
    ca.OP_COSH: lambda a: _increasing(np.cosh)(_magnitude(a)),
    ca.OP_TANH: _increasing(np.tanh),
    ca.OP_FABS: _magnitude,
    ca.OP_SIGN: _increasing(np.sign),
    ca.OP_FLOOR: _increasing(np.floor),
    ca.OP_FMIN: lambda a, b: Interval(*np.minimum(a, b)),
    ca.OP_FMAX: lambda a, b: Interval(*np.maximum(a, b)),
    ca.OP_LE: lambda a, b: _truth(a.high <= b.low, a.low <= b.high),
    ca.OP_LT: lambda a, b: _truth(a.high < b.low, a.low < b.high),
    ca.OP_EQ: lambda a, b: _is_zero(_difference(a, b)),
    ca.OP_NE: lambda a, b: _not_zero(_difference(a, b)),
    ca.OP_NOT: _is_zero,
    ca.OP_IF_ELSE_ZERO: lambda a, b: _product(_not_zero(a), b),
}


def _unknown(a: Interval, *others: Interval) -> Interval:
    return Interval(np.full_like(a.low, -np.inf), np.full_like(a.low, np.inf))


class Enclosure:
    """Bounds on a column of expressions, from bounds on the column of symbols in them."""

    def __init__(self, symbols: Sequence[ca.SX], expressions: ca.SX) -> None:
        outputs = [ca.densify(expressions)]
        function = ca.Function("f", [ca.vertcat(*symbols)], outputs, {"cse": True})
        self._size = expressions.numel()
        self._tape = [
            (
                operation := function.instruction_id(k),
                function.instruction_input(k),
                function.instruction_output(k)[-1],
                function.instruction_constant(k) if operation == ca.OP_CONST else 0.0,
            )
            for k in range(function.n_instructions())
        ]

    @np.errstate(all="ignore")
    def __call__(self, given: Interval) -> Interval:
        """From (symbols, boxes) to (expressions, boxes). What cannot be bounded is infinite."""
        boxes = given.low.shape[1]
        found = Interval(*np.empty((2, self._size, boxes)))
        held: dict[int, Interval] = {}
        for operation, reads, target, constant in self._tape:
            if operation == ca.OP_OUTPUT:
                found.low[target], found.high[target] = held[reads[0]]
            elif operation == ca.OP_INPUT:
                held[target] = Interval(given.low[reads[1]], given.high[reads[1]])
            elif operation == ca.OP_CONST:
                held[target] = Interval(*np.full((2, boxes), constant))
            else:
                low, high = _RULES.get(operation, _unknown)(*(held[at] for at in reads))
                held[target] = Interval(np.fmax(low, -np.inf), np.fmin(high, np.inf))  # No NaN.
        return found
