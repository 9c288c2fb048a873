"""A run of a circuit from its unknowns to its rows, with their first and second derivatives.

Runge-Kutta stages, the initial state and a reading at a date are all stages of one plan, which
hcvopt_kernels.reduced.layout describes.
"""

from typing import Any

from hcvopt_kernels.lanes import inlined, width_of, zeros_like
from hcvopt_kernels.memory import doubles, integers
from hcvopt_kernels.reduced.circuit import evaluate, pull_back, push_forward
from hcvopt_kernels.reduced.layout import PARTIALS


@inlined
def stage_of(circuit: Any, run: Any, stage: int) -> tuple[Any, Any, Any]:
    """A stage's row of the plan, its row of the clock, and its part's row of `parts`."""
    plan = integers(run.plan, stage * run.span)
    clock = doubles(run.clock, stage * (2 + circuit.signals))
    return plan, clock, integers(circuit.parts, 4 * plan[0])


def forward(circuit: Any, run: Any, space: Any, unknowns: int, rows: int, sizes: int) -> None:
    """Add to each row its readings, and to its size their magnitudes. Needs 3 states of space."""
    n, choices = circuit.states, circuit.choices
    state, point, total = doubles(space, 0), doubles(space, n), doubles(space, 2 * n)
    for i in range(3 * n):
        state[i] = 0.0
    for stage in range(run.stages):
        plan, clock, part = stage_of(circuit, run, stage)
        values = doubles(run.values, stage * circuit.nodes)
        for i in range(n):
            values[i] = point[i]
        for i in range(choices):
            values[n + i] = doubles(unknowns, 0)[plan[1 + i]]
        for i in range(circuit.signals):
            values[n + choices + i] = clock[2 + i]
        values[n + choices + circuit.signals] = 1.0
        evaluate(circuit, plan[0], values)
        lead, weight = clock[0], clock[1]
        for i in range(part[6] - part[2]):
            row = plan[1 + choices + i]
            if row >= 0:
                reading = weight * values[integers(circuit.readings, part[2])[i]]
                doubles(rows, 0)[row] += reading
                doubles(sizes, 0)[row] += abs(reading)
        rates = integers(circuit.rates, part[1])
        for i in range(part[5] - part[1]):
            rate = values[rates[i]]
            total[i] += weight * rate
            if lead == 0:
                state[i] = total[i]
            point[i] = state[i] + lead * rate


def backward(circuit: Any, run: Any, space: Any, prices: int, gradient: int, pulls: int) -> None:
    """After `forward`: the partials, and the gradient of the rows times their prices.

    pulls (stages, states) is null, or gets what each stage adds to the costates before it.
    Needs 3 states and the nodes of space.
    """
    n, choices = circuit.states, circuit.choices
    costate, later, pull = doubles(space, 0), doubles(space, n), doubles(space, 2 * n)
    adjoints = doubles(space, 3 * n)
    for i in range(3 * n + circuit.nodes):
        costate[i] = 0.0
    for stage in range(run.stages - 1, -1, -1):
        plan, clock, part = stage_of(circuit, run, stage)
        lead, weight, rates = clock[0], clock[1], integers(circuit.rates, part[1])
        for i in range(part[5] - part[1]):
            if lead == 0:
                later[i] = costate[i]
            adjoints[rates[i]] += weight * later[i] + lead * pull[i]
        for i in range(part[6] - part[2]):
            row = plan[1 + choices + i]
            if row >= 0:
                adjoints[integers(circuit.readings, part[2])[i]] += weight * doubles(prices, 0)[row]
        partials = doubles(run.partials, stage * circuit.functions * PARTIALS)
        pull_back(circuit, plan[0], doubles(run.values, stage * circuit.nodes), adjoints, partials)
        for i in range(n):
            pull[i], adjoints[i] = adjoints[i], 0.0
            costate[i] += pull[i]
        for i in range(choices):
            doubles(gradient, 0)[plan[1 + i]] += adjoints[n + i]
            adjoints[n + i] = 0.0
        for i in range(n if pulls else 0):
            doubles(pulls, stage * n)[i] = pull[i]


def tangents(
    circuit: Any,
    run: Any,
    space: Any,
    state: Any,
    jacobian: Any,
    hessian: Any,
    lefts: Any,
    rights: Any,
    block: int,
    stride: int,
    first: int,
    last: int,
) -> None:
    """After `backward`: follow one block of unknowns, one to a lane, through some whole steps.

    `state` (states,) holds the states' tangents from call to call. The other arrays point at this
    block's column, and their rows are `stride` blocks apart. Half the Hessian is `hessian`, for
    pivots that are choices, plus lefts' rights, with a row for each other pivot of each stage.
    Needs the states and the nodes of space.
    """
    n, choices, width = circuit.states, circuit.choices, width_of(space)
    total, nodes, filled = space, space + n, 0
    pivots, pairs = integers(circuit.pivots, 0), integers(circuit.pairs, 0)
    for i in range(n):
        total[i] = nodes[i] = state[i]
    for i in range(circuit.signals + 1):
        nodes[n + choices + i] = 0.0
    for stage in range(first, last):
        plan, clock, part = stage_of(circuit, run, stage)
        for i in range(choices):
            nodes[n + i], lane = 0.0, plan[1 + i] - block * width
            if 0 <= lane < width:
                doubles(nodes + (n + i), 0)[lane] = 1.0
        partials = doubles(run.partials, stage * circuit.functions * PARTIALS)
        push_forward(circuit, plan[0], partials, nodes)
        for i in range(part[3], part[7]):
            pivot, paired = pivots[2 * i], zeros_like(space)
            for j in range(pivots[2 * i + 1], pivots[2 * i + 3]):
                paired += partials[pairs[2 * j + 1]] * nodes[pairs[2 * j]]
            if n <= pivot < n + choices:
                hessian[plan[1 + pivot - n] * stride] += paired
            else:
                lefts[filled * stride], rights[filled * stride] = nodes[pivot], paired
                filled += 1
        lead, weight = clock[0], clock[1]
        for i in range(part[6] - part[2]):
            row = plan[1 + choices + i]
            if row >= 0:
                jacobian[row * stride] += weight * nodes[integers(circuit.readings, part[2])[i]]
        rates = integers(circuit.rates, part[1])
        for i in range(part[5] - part[1]):
            rate = nodes[rates[i]]
            total[i] += weight * rate
            if lead == 0:
                state[i] = nodes[i] = total[i]
            else:
                nodes[i] = state[i] + lead * rate
