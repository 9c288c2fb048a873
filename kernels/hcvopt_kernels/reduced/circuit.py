"""One part of a circuit at one point: its values, their adjoints, and their tangents in lanes.

Nearly all of a compartment model is weighted sums, so a loop over a table of edges is about as
fast as straight-line code, and nothing is compiled for the model however large it is.
"""

import math
from typing import Any

import numpy as np

from hcvopt_kernels.lanes import inlined, kernel, zeros_like
from hcvopt_kernels.memory import doubles, integers
from hcvopt_kernels.reduced.layout import BY_A, BY_AA, BY_AB, BY_B, BY_BB, PARTIALS, Gate

# Derivatives of a root are taken this far from 0, where they are infinite.
_NEAR_ZERO = 1e-100


@kernel
def elementary(gate: int, a: float, b: float) -> tuple[float, float, float]:
    """A function of `a` alone, with its slope and its curvature. `b` is a constant."""
    if gate == Gate.EXP:
        value = math.exp(a)
        return value, value, value
    if gate == Gate.LOG:
        return math.log(a), 1 / a, -1 / (a * a)
    if gate == Gate.CONSTPOW or gate == Gate.POW:
        base = a if abs(a) > _NEAR_ZERO else _NEAR_ZERO
        slope = b * base ** (b - 1)
        return a**b, slope, (b - 1) * slope / base
    if gate == Gate.SQRT:
        slope = 0.5 / math.sqrt(a + _NEAR_ZERO)
        return math.sqrt(a), slope, -2 * slope**3
    if gate == Gate.FABS:
        return abs(a), np.sign(a), 0.0
    if gate == Gate.SIN:
        return math.sin(a), math.cos(a), -math.sin(a)
    if gate == Gate.COS:
        return math.cos(a), -math.sin(a), -math.cos(a)
    if gate == Gate.SINH:
        return math.sinh(a), math.cosh(a), math.sinh(a)
    if gate == Gate.COSH:
        return math.cosh(a), math.sinh(a), math.cosh(a)
    if gate == Gate.TAN or gate == Gate.TANH:
        value, sign = (math.tan(a), 1.0) if gate == Gate.TAN else (math.tanh(a), -1.0)
        slope = 1 + sign * value * value
        return value, slope, 2 * sign * value * slope
    if gate == Gate.ASIN or gate == Gate.ACOS:
        value, sign = (math.asin(a), 1.0) if gate == Gate.ASIN else (math.acos(a), -1.0)
        slope = sign / math.sqrt(1 - a * a)
        return value, slope, a * slope**3
    if gate == Gate.ATAN:
        slope = 1 / (1 + a * a)
        return math.atan(a), slope, -2 * a * slope * slope
    if gate == Gate.SIGN:
        return np.sign(a), 0.0, 0.0
    if gate == Gate.FLOOR or gate == Gate.CEIL:
        return np.floor(a) if gate == Gate.FLOOR else np.ceil(a), 0.0, 0.0
    if gate == Gate.LT or gate == Gate.LE:
        return 1.0 * (a < b or (gate == Gate.LE and a == b)), 0.0, 0.0
    return 1.0 * ((a == b) == (gate == Gate.EQ)), 0.0, 0.0


@kernel
def function(gate: int, a: float, b: float) -> tuple[float, float, float, float, float, float]:
    """The value of any gate but a sum or a product, then its partials."""
    if gate == Gate.DIV:
        value, inverse = a / b, 1 / b
        return value, inverse, -value * inverse, 0.0, -(inverse**2), 2 * value * inverse**2
    if gate == Gate.FMIN or gate == Gate.FMAX:
        first = a <= b if gate == Gate.FMIN else a >= b
        return a if first else b, 1.0 * first, 1.0 - first, 0.0, 0.0, 0.0
    if gate == Gate.IF_ELSE_ZERO:
        return b if a != 0 else 0.0, 0.0, 1.0 * (a != 0), 0.0, 0.0, 0.0
    value, slope, curvature = elementary(gate, a, b)
    if gate == Gate.POW and a > 0:
        log = math.log(a)
        return value, slope, value * log, curvature, value / a + slope * log, value * log * log
    return value, slope, 0.0, curvature, 0.0, 0.0


@inlined
def gates_of(circuit: Any, part: int) -> tuple[int, int, int]:
    """A part's first gate, the one after its last, and the node of the circuit's first gate."""
    parts = integers(circuit.parts, 4 * part)
    return parts[0], parts[4], circuit.states + circuit.choices + circuit.signals + 1


@kernel
def evaluate(circuit: Any, part: int, values: Any) -> None:
    """Fill in `values` (nodes,), whose inputs are set."""
    first, last, base = gates_of(circuit, part)
    gates, sources = integers(circuit.gates, 0), integers(circuit.sources, 0)
    weights = doubles(circuit.weights, 0)
    for i in range(first, last):
        gate, edge = gates[3 * i], gates[3 * i + 1]
        if gate == Gate.SUM:
            total, end = 0.0, gates[3 * i + 4]
            while edge < end:
                total += weights[edge] * values[sources[edge]]
                edge += 1
            values[base + i] = total
        else:
            a, b = values[sources[edge]], values[sources[edge + 1]]
            values[base + i] = a * b if gate == Gate.MUL else function(gate, a, b)[0]


@kernel
def pull_back(circuit: Any, part: int, values: Any, adjoints: Any, partials: Any) -> None:
    """Carry `adjoints` (nodes,) from the gates, which are left at 0, to the inputs."""
    first, last, base = gates_of(circuit, part)
    gates, sources = integers(circuit.gates, 0), integers(circuit.sources, 0)
    weights = doubles(circuit.weights, 0)
    for i in range(last - 1, first - 1, -1):
        gate, edge, adjoint = gates[3 * i], gates[3 * i + 1], adjoints[base + i]
        adjoints[base + i] = 0.0
        if gate == Gate.SUM:
            end = gates[3 * i + 4]
            while edge < end:
                adjoints[sources[edge]] += weights[edge] * adjoint
                edge += 1
            continue
        a, b, own = sources[edge], sources[edge + 1], doubles(partials, PARTIALS * gates[3 * i + 2])
        if gate == Gate.MUL:
            by_a, by_b, by_aa, by_ab, by_bb = values[b], values[a], 0.0, 1.0, 0.0
        else:
            _, by_a, by_b, by_aa, by_ab, by_bb = function(gate, values[a], values[b])
        # What nothing reads at this time, such as a later date's target, may be undefined.
        if adjoint == 0 and not abs(by_a + by_b + by_aa + by_ab + by_bb) < math.inf:
            by_a = by_b = by_aa = by_ab = by_bb = 0.0
        own[BY_A], own[BY_B] = by_a, by_b
        own[BY_AA], own[BY_AB] = 0.5 * adjoint * by_aa, adjoint * by_ab
        own[BY_BB] = 0.5 * adjoint * by_bb
        if adjoint != 0:
            adjoints[a] += by_a * adjoint
            adjoints[b] += by_b * adjoint


@kernel
def push_forward(circuit: Any, part: int, partials: Any, tangents: Any) -> None:
    """Fill in `tangents` (nodes,), whose inputs are set: one direction in each lane."""
    first, last, base = gates_of(circuit, part)
    gates, sources = integers(circuit.gates, 0), integers(circuit.sources, 0)
    weights = doubles(circuit.weights, 0)
    for i in range(first, last):
        edge = gates[3 * i + 1]
        if gates[3 * i] == Gate.SUM:
            total, end = zeros_like(tangents), gates[3 * i + 4]
            while edge < end:
                total += weights[edge] * tangents[sources[edge]]
                edge += 1
        else:
            own = doubles(partials, PARTIALS * gates[3 * i + 2])
            total = own[BY_A] * tangents[sources[edge]] + own[BY_B] * tangents[sources[edge + 1]]
        tangents[base + i] = total
