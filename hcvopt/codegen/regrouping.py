"""Regroup the sums and products of a model's rates, so that they take fewer and shorter steps.

A pass waits on each stage's rates in turn, so its time is that of their longest chain of
operations. As people write them, `beta*(a*A + c*C)/N*S` is a chain of five. With the fixed factors
gathered, which a tape then hoists, it is one of three. Only the rounding changes.
"""

from collections import Counter
from typing import NamedTuple

import casadi as ca

# Beyond so many nodes a model has enough to do at once, and regrouping it would delay its start.
_LARGEST = 2000
_SIGNS = {ca.OP_ADD: (1, 1), ca.OP_SUB: (1, -1), ca.OP_NEG: (-1,), ca.OP_TWICE: (2,)}
# The delay of what does not wait for the states, and the further delay of a division or a function.
_EARLY, _DIVISION_DELAY = -_LARGEST, 3

# A fixed coefficient for each product of factors, which are given by their numbers.
Terms = dict[tuple[int, ...], ca.SX]


class Value(NamedTuple):
    expression: ca.SX
    delay: int  # the operations between the states and it


def regrouped(rates: ca.SX, states: ca.SX, controls: ca.SX, fixed: ca.SX) -> ca.SX:
    """The same rates. `fixed` are the symbols that keep their values throughout.

    Formulas of time stay as they are written, as meshes know their jumps to the last bit.
    """
    if ca.n_nodes(rates) > _LARGEST:
        return rates
    known = set(map(ca.SX.element_hash, ca.vertsplit(ca.vertcat(states, controls, fixed))))
    signals = [symbol for symbol in ca.symvar(rates) if symbol.element_hash() not in known]
    inputs = [states, controls, fixed, ca.vertcat(ca.SX(0, 1), *signals)]
    function = ca.Function("f", inputs, [ca.densify(rates)], {"cse": True})
    steps, algebra, found = _steps(function), _Algebra(), ca.SX(rates.numel(), 1)
    uses = Counter(read for kind, reads, _ in steps if kind != ca.OP_INPUT for read in reads)
    sums: dict[int, Terms] = {}
    written: dict[int, ca.SX] = {}  # all that depends on no state and no control
    for k, (operation, reads, target) in enumerate(steps):
        if operation == ca.OP_OUTPUT:
            found[target] = algebra.value(sums[reads[0]]).expression
        elif operation == ca.OP_CONST:
            written[k] = ca.SX(function.instruction_constant(k))
            sums[k] = {(): written[k]}
        elif operation == ca.OP_INPUT:
            group, symbol = inputs[reads[0]], inputs[reads[0]][reads[1]]
            value = Value(symbol, 0 if group is states else _EARLY)
            sums[k] = {(): symbol} if group is fixed else algebra.factor(value)
            if group is not states and group is not controls:
                written[k] = symbol
        elif all(read in written for read in reads):
            written[k] = _operate(operation, [written[read] for read in reads])
            is_fixed = all(_is_fixed(sums[read]) for read in reads)
            sums[k] = {(): written[k]} if is_fixed else algebra.factor(Value(written[k], _EARLY))
        else:
            terms = algebra.apply(operation, [sums[read] for read in reads])
            # What is read twice is worked out once, unless that saves nothing.
            plain = len(terms) == 1 and len(next(iter(terms))) <= 1
            sums[k] = terms if plain or uses[k] == 1 else algebra.factor(algebra.value(terms))
    return ca.cse(found)


def _steps(function: ca.Function) -> list[tuple[int, list[int], int]]:
    """Each operation, the earlier steps or the input that it reads, and where it writes."""
    steps = []
    held: dict[int, int] = {}
    for k in range(function.n_instructions()):
        operation, reads = function.instruction_id(k), function.instruction_input(k)
        target = function.instruction_output(k)[-1]
        if operation != ca.OP_INPUT:
            reads = [held[register] for register in reads if operation != ca.OP_CONST]
        if operation != ca.OP_OUTPUT:
            held[target] = k
        steps.append((operation, reads, target))
    return steps


class _Algebra:
    def __init__(self) -> None:
        self.factors: list[Value] = []

    def factor(self, value: Value) -> Terms:
        self.factors.append(value)
        return {(len(self.factors) - 1,): ca.SX(1)}

    def apply(self, operation: int, operands: list[Terms]) -> Terms:
        first, last = operands[0], operands[-1]
        if operation in _SIGNS:
            total: Terms = {}
            for sign, terms in zip(_SIGNS[operation], operands, strict=True):
                for product, coefficient in terms.items():
                    total[product] = total.get(product, 0) + sign * coefficient
            return total
        if operation == ca.OP_MUL and _is_fixed(first):
            first, last = last, first
        if operation in (ca.OP_MUL, ca.OP_DIV) and _is_fixed(last):
            return {key: ca.SX.binary(operation, own, last[()]) for key, own in first.items()}
        if operation == ca.OP_MUL:
            (left, a), (right, b) = self.single(first), self.single(last)
            return {tuple(sorted(left + right)): a * b}
        values = [self.value(terms) for terms in operands]
        delay = max(value.delay for value in values)
        delay += 1 if operation == ca.OP_SQ else _DIVISION_DELAY
        return self.factor(Value(_operate(operation, [v.expression for v in values]), delay))

    def single(self, terms: Terms) -> tuple[tuple[int, ...], ca.SX]:
        """The terms as one product."""
        return next(iter((terms if len(terms) == 1 else self.factor(self.value(terms))).items()))

    def value(self, terms: Terms) -> Value:
        """Whatever is ready first goes first, in each product and then in their sum."""
        products = []
        for numbers, coefficient in terms.items():
            product = Value(coefficient, 2 * _EARLY)
            for factor in sorted((self.factors[i] for i in numbers), key=lambda v: v.delay):
                delay = max(product.delay, factor.delay) + (not _is_unit(product.expression))
                product = Value(product.expression * factor.expression, delay)
            products.append(product)
        total, *rest = sorted(products, key=lambda value: value.delay)
        for term in rest:  # Each addition is fused with its term's last multiplication.
            total = Value(total.expression + term.expression, max(total.delay + 1, term.delay))
        return total


def _is_fixed(terms: Terms) -> bool:
    return terms.keys() == {()}


def _is_unit(number: ca.SX) -> bool:
    return number.is_one() or number.is_minus_one()


def _operate(operation: int, operands: list[ca.SX]) -> ca.SX:
    return (ca.SX.unary if len(operands) == 1 else ca.SX.binary)(operation, *operands)
