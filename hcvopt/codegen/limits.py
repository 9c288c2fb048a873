"""Derivatives at a power or a root of zero, where the chain rule multiplies 0 by infinity."""

import casadi as ca

_SINGULAR = {ca.OP_POW, ca.OP_CONSTPOW, ca.OP_SQRT, ca.OP_LOG}


def may_be_singular(formulas: ca.SX) -> bool:
    """Whether they take a power, a root or a logarithm."""
    return not _SINGULAR.isdisjoint(_listed(formulas)[2])


def _listed(formulas: ca.SX) -> tuple[list[ca.SX], ca.Function, list[int]]:
    symbols = ca.symvar(formulas)
    function = ca.Function("f", [ca.vertcat(ca.SX(0, 1), *symbols)], [ca.densify(formulas)])
    return symbols, function, [function.instruction_id(k) for k in range(function.n_instructions())]


def with_limits(slopes: ca.SX) -> ca.SX:
    """Derivatives by parameters, with a factor of 0 winning over an infinite one.

    While C is 0, neither C^n nor sqrt(K*C) moves with a parameter, and the chain rule says so by
    a factor of exactly 0. A derivative that is really infinite has none, and stays infinite.
    This does not hold for derivatives by C itself.
    """
    symbols, function, operations = _listed(slopes)
    if _SINGULAR.isdisjoint(operations):
        return slopes
    nodes, found = function.instructions_sx(), ca.SX(slopes.numel(), 1)
    held: dict[int, tuple[ca.SX, bool]] = {}  # by register: the value, and whether it is at risk
    for k, operation in enumerate(operations):
        reads, target = function.instruction_input(k), function.instruction_output(k)[-1]
        if operation == ca.OP_OUTPUT:
            found[target] = held[reads[0]][0]
        elif operation == ca.OP_INPUT:
            held[target] = symbols[reads[1]], False
        elif operation == ca.OP_CONST:
            held[target] = ca.SX(function.instruction_constant(k)), False
        elif any(held[register][1] for register in reads):
            held[target] = _guarded(operation, [held[register][0] for register in reads]), True
        else:
            held[target] = nodes[k], operation in _SINGULAR
    return found


def _guarded(operation: int, operands: list[ca.SX]) -> ca.SX:
    value = (ca.SX.unary if len(operands) == 1 else ca.SX.binary)(operation, *operands)
    factors = {ca.OP_MUL: operands, ca.OP_DIV: operands[:1]}.get(operation, [])
    for factor in factors:
        value = value if factor.is_constant() else ca.SX.binary(ca.OP_IF_ELSE_ZERO, factor, value)
    return value
