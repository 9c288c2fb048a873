"""The records that describe a circuit, and a run of it. Needs NumPy only.

Fields are 64-bit integers: sizes, or addresses of arrays with the shape shown.
"""

from enum import IntEnum

import numpy as np


class Gate(IntEnum):
    """What a gate computes. All but the sum are named as CasADi names them."""

    SUM = 0
    MUL = 1
    DIV = 2
    POW = 3
    CONSTPOW = 4
    FMIN = 5
    FMAX = 6
    IF_ELSE_ZERO = 7
    LT = 8
    LE = 9
    EQ = 10
    NE = 11
    SIGN = 12
    FLOOR = 13
    CEIL = 14
    FABS = 15
    SQRT = 16
    EXP = 17
    LOG = 18
    SIN = 19
    COS = 20
    TAN = 21
    ASIN = 22
    ACOS = 23
    ATAN = 24
    SINH = 25
    COSH = 26
    TANH = 27


# A function gate's derivatives in its operands a and b. The second ones are times its adjoint.
BY_A, BY_B, BY_AA, BY_AB, BY_BB, PARTIALS = range(6)

# A model as tables. Its nodes are the states, the choices, the signals, the number 1, then one
# for each gate. Its parts are separate runs of gates, of which a stage evaluates one.
#   gates    (gates + 1, 3)   the Gate, its first edge, and its place among the function gates
#   sources  (edges,)         the node that an edge reads. A function gate has two edges.
#   weights  (edges,)         floats: the edge's weight in a sum
#   parts    (parts + 1, 4)   the first gate, rate, reading and pivot
#   rates    (rates,)         the node of each state's rate. A part has them all, or none.
#   readings (readings,)      the nodes that are added to rows
#   pivots   (pivots + 1, 2)  a node, and the first of its pairs
#   pairs    (pairs, 2)       another node, and which partial is the curvature between the two
CIRCUIT = np.dtype(
    [
        (name, "i8")
        for name in (
            *("states", "choices", "signals", "nodes", "functions"),
            *("gates", "sources", "weights", "parts", "rates", "readings", "pivots", "pairs"),
        )
    ]
)

# The stages of a run. A stage adds `weight` times its rates to the next state, and times its
# readings to their rows. The stage after it stands `lead` times its rates ahead of the present
# state; a lead of 0 ends the step.
#   plan      (stages, 1 + choices + readings)  the part, each choice's unknown, each reading's row
#   clock     (stages, 2 + signals)             floats: the lead, the weight, the signals
#   values    (stages, nodes)                   written by `forward`
#   partials  (stages, functions, PARTIALS)     written by `backward`
RUN = np.dtype([(name, "i8") for name in ("stages", "span", "plan", "clock", "values", "partials")])
