"""The forward RK4 pass and its exact adjoint, the backward pass."""

from typing import Any, NamedTuple

from hcvopt_kernels.lanes import kernel, larger, smaller, width_of
from hcvopt_kernels.memory import call, copy, doubles, integers, load_lanes, store_lanes

# A row of `outcome`: the cost to minimise, that cost with the constraints' terms, their values.
COST, MERIT, VIOLATIONS = 0, 1, 2


class Passes(NamedTuple):
    """The arrays of one forward and backward pass, each a `Rows`."""

    constants: Any
    prices: Any  # (2, constraints) multipliers, then penalties
    outcome: Any  # (2 + constraints,)
    weights: Any  # (sums,) the costates of the integrals, which are constant
    sensitivities: Any  # (parameters,) d merit / d parameter, if the model computes it
    scratch: Any  # (2, states + sums)
    nodes: Any  # (steps + 1, states + sums)
    costates: Any  # (steps + 1, states)
    points: Any  # (4 steps + 1, states) the state at each stage
    controls: Any  # (4 steps, controls)
    slopes: Any  # (2, controls) first and second derivatives in one stage's controls
    end: Any


@kernel
def allot_passes(model: Any, mesh: Any, space: Any) -> Passes:
    """Lay the arrays out in `space`. Those up to `scratch` stand alike on every mesh."""
    size = model.states + model.sums
    prices = space + model.constants
    outcome = prices + 2 * model.constraints
    weights = outcome + (2 + model.constraints)
    sensitivities = weights + model.sums
    scratch = sensitivities + model.sensitivities
    nodes = scratch + 2 * size
    costates = nodes + (mesh.steps + 1) * size
    points = costates + (mesh.steps + 1) * model.states
    controls = points + (4 * mesh.steps + 1) * model.states
    slopes = controls + 4 * mesh.steps * model.controls
    end = slopes + 2 * model.controls
    return Passes(
        space, prices, outcome, weights, sensitivities, scratch,
        nodes, costates, points, controls, slopes, end,
    )  # fmt: skip


@kernel
def clock_at(model: Any, mesh: Any, stage: int) -> Any:
    return doubles(mesh.clock, stage * (3 + model.inputs))


@kernel
def finish(model: Any, mesh: Any, work: Passes, node: int) -> None:
    """Take this node as the last: set the outcome, and the costates to start backward from."""
    state = work.nodes + node * (model.states + model.sums)
    costate = work.costates + mesh.steps * model.states
    inputs = (work.constants, clock_at(model, mesh, 4 * mesh.steps - 1), state, work.prices)
    call(model.finish, (*inputs, work.outcome, costate, work.weights, work.sensitivities))


@kernel
def forward(model: Any, mesh: Any, work: Passes, variables: Any) -> Any:
    """Integrate the states under these controls, and return the merit."""
    n, m, size = model.states, model.controls, model.states + model.sums
    index, advance = integers(mesh.index, 0), model.advance
    clock, tick = mesh.clock, 3 + model.inputs
    for slot in range(4 * mesh.steps * m):
        work.controls[slot] = variables[index[slot]]
    copy(work.constants, work.nodes, n)
    for i in range(n, size):
        work.nodes[i] = 0.0
    for step in range(mesh.steps):
        node = work.nodes + step * size
        point, total = node, node
        for stage in range(4 * step, 4 * step + 4):
            # ahead = node + lead * rate, and next node = total + weight * rate
            ahead = work.points + (stage + 1) * n
            shared = (work.constants, doubles(clock, stage * tick), work.controls + stage * m)
            call(advance, (*shared, point, node, total, ahead, node + size))
            point, total = ahead, node + size
    finish(model, mesh, work, mesh.steps)
    return work.outcome[MERIT]


@kernel
def backward(model: Any, mesh: Any, work: Passes, gradient: Any, curvature: Any) -> None:
    """After `forward`: the costates, and the merit's derivative in each variable.

    `curvature` is the Hamiltonian's second derivative, the part of the merit's that is local.
    """
    n, m, size = model.states, model.controls, model.states + model.sums
    index, retreat = integers(mesh.index, 0), model.retreat
    clock, tick = mesh.clock, 3 + model.inputs
    for step in range(mesh.steps - 1, -1, -1):
        costate, later = work.costates + step * n, work.costates + (step + 1) * n
        carried, total = later, later
        for back in range(4):
            # carry = (weight * later + lead * carried) d rate / d state; costate = total + carry
            stage = 4 * step + 3 - back
            point = work.nodes + step * size if back == 3 else work.points + stage * n
            carry = work.scratch + back % 2 * size
            shared = (work.constants, doubles(clock, stage * tick), work.controls + stage * m)
            inputs = (point, later, work.weights, carried, total, work.sensitivities)
            outputs = (carry, costate, work.slopes, work.sensitivities)
            call(retreat, (*shared, *inputs, *outputs))
            carried, total = carry, costate
            for j in range(m):
                i = index[stage * m + j]
                # Each control's variables are met in falling order, so a new one starts its sum.
                if stage + 1 < 4 * mesh.steps and i == index[(stage + 1) * m + j]:
                    gradient[i] += work.slopes[j]
                    curvature[i] += work.slopes[m + j]
                else:
                    gradient[i], curvature[i] = work.slopes[j], work.slopes[m + j]


@kernel
def step_off_bounds(model: Any, mesh: Any, work: Passes) -> None:
    """Before `backward`: move controls a hair inside, as sqrt(u) has no derivative at 0."""
    index = integers(mesh.index, 0)
    for slot in range(4 * mesh.steps * model.controls):
        limits = doubles(mesh.limits, 3 * index[slot])
        hair = 1e-12 * min(limits[1] - limits[0], 1.0)
        work.controls[slot] = smaller(
            limits[1] - hair, larger(limits[0] + hair, work.controls[slot])
        )


def evaluate(
    model: Any,
    mesh: Any,
    space: Any,
    scenarios: int,
    count: int,
    policy: int,
    outcomes: int,
    gradients: int,
    sensitivities: int,
    nodes: int,
    costates: int,
) -> None:
    """One pass each way for each scenario, all under one policy. Null outputs are skipped.

    scenarios (count, values); policy (variables + constraints,), the multipliers last;
    outcomes (count, 2 + constraints); gradients (count, variables);
    sensitivities (count, parameters); nodes (count, steps + 1, states + sums);
    costates (count, steps + 1, states).
    """
    work = allot_passes(model, mesh, space)
    variables, size = work.end, mesh.variables
    gradient, curvature, everywhere = variables + size, variables + 2 * size, variables + 3 * size
    everywhere[0] = 1.0
    given = doubles(policy, 0)
    for i in range(size):
        variables[i] = given[i]
    for i in range(model.constraints):
        work.prices[i] = given[size + i]
        work.prices[model.constraints + i] = 0.0
    for first in range(0, count, width_of(space)):
        load_lanes(scenarios, first, count, model.values, work.constants)
        call(model.prepare, (work.constants,))
        forward(model, mesh, work, variables)
        step_off_bounds(model, mesh, work)
        backward(model, mesh, work, gradient, curvature)
        for rows, length, table in (
            (work.outcome, 2 + model.constraints, outcomes),
            (gradient, size, gradients),
            (work.sensitivities, model.sensitivities, sensitivities),
            (work.nodes, (mesh.steps + 1) * (model.states + model.sums), nodes),
            (work.costates, (mesh.steps + 1) * model.states, costates),
        ):
            store_lanes(rows, length, everywhere, table, first, count, length)
