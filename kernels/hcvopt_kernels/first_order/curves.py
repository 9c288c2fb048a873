"""A policy's states, costates and controls between the nodes, as a cubic in each step."""

from typing import Any

from hcvopt_kernels.first_order.rk4 import (
    COST,
    Passes,
    allot_passes,
    clock_at,
    pass_each_way,
    take_policy,
)
from hcvopt_kernels.lanes import kernel
from hcvopt_kernels.memory import call, copy, doubles, integers


@kernel
def rises(model: Any, mesh: Any, work: Passes, step: int, end: int, found: Any) -> None:
    """A sixth of a step times the rates of the states and of -costates, at its start or end."""
    n, size, zero = model.states, model.states + model.sums, work.scratch
    node, costate = work.nodes + (step + end) * size, work.costates + (step + end) * n
    control, spare = work.controls + (3 * step + 2 * end) * model.controls, zero + size
    shared = (work.constants, clock_at(model, mesh, 4 * step + 3 * end), control, node)
    call(model.advance, (*shared, zero, zero, spare, found))
    inputs = (costate, work.weights, zero, zero, zero)
    call(model.retreat, (*shared, *inputs, found + n, spare, work.slopes, spare))


@kernel
def is_joined(model: Any, mesh: Any, step: int) -> bool:
    """Whether every control runs on into this step without being held. Then nothing jumps there."""
    m, index = model.controls, integers(mesh.index, 3 * step * model.controls)
    joined = m > 0
    for j in range(m):
        joined &= index[j - m] == index[j] and index[j] != index[j + m]
    return joined


@kernel
def hermite(nodes: Any, stride: int, slopes: Any, factor: float, n: int, cubics: Any) -> None:
    """Set cubics (4, n) from two rows of nodes, and from slopes (2, 2 n) times a factor."""
    for i in range(n):
        first, last = factor * slopes[i], factor * slopes[2 * n + i]
        rise = nodes[stride + i] - nodes[i]
        cubics[i], cubics[n + i] = nodes[i], first
        cubics[2 * n + i] = 3.0 * rise - 2.0 * first - last
        cubics[3 * n + i] = first + last - 2.0 * rise


def trace(model: Any, mesh: Any, space: Any, values: int, policy: int, block: int) -> None:
    """For one scenario, in one lane. The policy is as `rk4.evaluate` takes it.

    `block` gets the cost; what accrues of it and of the priced integrals (steps,); and
    coefficients, the constant first, for the states (steps, 4, states), the costates likewise, and
    the controls (steps, 3, controls).
    """
    n, m, size, steps = model.states, model.controls, model.states + model.sums, mesh.steps
    work = allot_passes(model, mesh, space)
    take_policy(model, mesh, work, policy)
    copy(doubles(values, 0), work.constants, model.values)
    pass_each_way(model, mesh, work)
    doubles(block, 0)[0] = doubles(work.outcome, COST)[0]
    for step in range(steps):
        sums, accrued = doubles(work.nodes, step * size + n), 0.0
        for i in range(model.sums):
            accrued += doubles(work.weights, 0)[i] * (sums[size + i] - sums[i])
        doubles(block, 1)[step] = accrued
    for i in range(size):
        work.scratch[i] = 0.0
    index, variables, slopes = integers(mesh.index, 0), doubles(policy, 0), work.end
    for slot in range(3 * steps * m):  # Back onto their bounds.
        work.controls[slot] = variables[index[slot]]
    states = doubles(block, 1 + steps)
    for step in range(steps):
        if step > 0 and is_joined(model, mesh, step):
            stretch = clock_at(model, mesh, 4 * step)[2] / clock_at(model, mesh, 4 * step - 1)[2]
            for i in range(2 * n):
                slopes[i] = stretch * slopes[2 * n + i]
        else:
            rises(model, mesh, work, step, 0, slopes)
        rises(model, mesh, work, step, 1, slopes + 2 * n)
        nodes, cubics = doubles(work.nodes, step * size), doubles(states, 4 * step * n)
        hermite(nodes, size, doubles(slopes, 0), 6.0, n, cubics)
        nodes, cubics = doubles(work.costates, step * n), doubles(cubics, 4 * steps * n)
        hermite(nodes, n, doubles(slopes, n), -6.0, n, cubics)
        parabolas = doubles(states, 8 * steps * n)
        for i in range(3 * step * m, (3 * step + 1) * m):
            start = variables[index[i]]
            middle, end = variables[index[i + m]] - start, variables[index[i + 2 * m]] - start
            parabolas[i], parabolas[i + m] = start, 4.0 * middle - end
            parabolas[i + 2 * m] = 2.0 * end - 4.0 * middle
