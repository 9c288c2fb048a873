"""The forward RK4 pass and its exact adjoint, the backward pass."""

from typing import Any, NamedTuple

from hcvopt_kernels.lanes import clipped, inlined, kernel, width_of
from hcvopt_kernels.memory import call, copy, doubles, integers, lesser, load_lanes, store_lanes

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
    points: Any  # (3 steps + 1, states) the state at each stage but a step's first
    controls: Any  # (steps, 3, controls)
    slopes: Any  # (4, 2, controls) first and second derivatives at one step's points, and a spare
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
    controls = points + (3 * mesh.steps + 1) * model.states
    slopes = controls + 3 * mesh.steps * model.controls
    end = slopes + 8 * model.controls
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
def advance_by_stages(model: Any, mesh: Any, work: Passes, step: int) -> None:
    n, size = model.states, model.states + model.sums
    point = total = node = work.nodes + step * size
    for k in range(4):
        # ahead = node + lead * rate, and next node = total + weight * rate
        ahead = work.points + (3 * step + k) * n
        control = work.controls + (3 * step + (k + 1) // 2) * model.controls
        shared = (work.constants, clock_at(model, mesh, 4 * step + k), control)
        call(model.advance, (*shared, point, node, total, ahead, node + size))
        point, total = ahead, node + size


@kernel
def forward(model: Any, mesh: Any, work: Passes, variables: Any) -> Any:
    """Integrate the states under these controls, and return the merit."""
    n, m, size = model.states, model.controls, model.states + model.sums
    index, advance = integers(mesh.index, 0), model.advance_step
    clock, tick = mesh.clock, 4 * (3 + model.inputs)
    copy(work.constants, work.nodes, n)
    for i in range(n, size):
        work.nodes[i] = 0.0
    for step in range(mesh.steps):
        for slot in range(3 * step * m, 3 * (step + 1) * m):
            work.controls[slot] = variables[index[slot]]
        if advance == 0:
            advance_by_stages(model, mesh, work, step)
            continue
        node = work.nodes + step * size
        shared = (work.constants, doubles(clock, step * tick), work.controls + 3 * step * m)
        call(advance, (*shared, node, work.points + 3 * step * n, node + size))
    finish(model, mesh, work, mesh.steps)
    return work.outcome[MERIT]


@kernel
def retreat_by_stages(model: Any, mesh: Any, work: Passes, step: int) -> None:
    n, m, size = model.states, model.controls, model.states + model.sums
    costate, spare = work.costates + step * n, work.slopes + 6 * m
    carried = total = later = costate + n
    for k in range(3, -1, -1):
        # carry = (weight * later + lead * carried) d rate / d state; costate = total + carry
        point = work.points + (3 * step + k - 1) * n if k else work.nodes + step * size
        carry, place = work.scratch + k % 2 * size, (k + 1) // 2
        control = work.controls + (3 * step + place) * m
        shared = (work.constants, clock_at(model, mesh, 4 * step + k), control)
        inputs = (point, later, work.weights, carried, total, work.sensitivities)
        slopes = spare if k == 2 else work.slopes + 2 * place * m
        call(model.retreat, (*shared, *inputs, carry, costate, slopes, work.sensitivities))
        carried, total = carry, costate
    for i in range(2 * m):
        work.slopes[2 * m + i] += spare[i]


@kernel
def backward(model: Any, mesh: Any, work: Passes, gradient: Any, curvature: Any) -> None:
    """After `forward`: the costates, and the merit's derivative in each variable.

    `curvature` is the Hamiltonian's second derivative, the part of the merit's that is local.
    """
    n, m, size = model.states, model.controls, model.states + model.sums
    steps, retreat, clock, tick = mesh.steps, model.retreat_step, mesh.clock, 4 * (3 + model.inputs)
    for step in range(steps - 1, -1, -1):
        if retreat == 0:
            retreat_by_stages(model, mesh, work, step)
        else:
            costate, tally = work.costates + step * n, work.sensitivities
            shared = (work.constants, doubles(clock, step * tick), work.controls + 3 * step * m)
            along = (work.nodes + step * size, work.points + 3 * step * n, costate + n)
            call(retreat, (*shared, *along, work.weights, tally, costate, work.slopes, tally))
        for j in range(m):
            index, slopes = integers(mesh.index, 3 * step * m + j), work.slopes + j
            # Each control's variables are met in falling order, so a new one starts its sum.
            met = index[3 * m] if step + 1 < steps else -1
            met = collect(index[2 * m], met, slopes + 4 * m, m, gradient, curvature)
            met = collect(index[m], met, slopes + 2 * m, m, gradient, curvature)
            collect(index[0], met, slopes, m, gradient, curvature)


@inlined
def collect(i: int, met: int, slopes: Any, m: int, gradient: Any, curvature: Any) -> int:
    slope, bend = slopes[0], slopes[m]
    if i == met:
        slope, bend = slope + gradient[i], bend + curvature[i]
    gradient[i], curvature[i] = slope, bend
    return i


@kernel
def step_off_bounds(model: Any, mesh: Any, work: Passes) -> None:
    """Before `backward`: move controls a hair inside, as sqrt(u) has no derivative at 0."""
    index = integers(mesh.index, 0)
    for slot in range(3 * mesh.steps * model.controls):
        low, high = doubles(mesh.lows, 0)[index[slot]], doubles(mesh.highs, 0)[index[slot]]
        hair = 1e-12 * lesser(high - low, 1.0)
        work.controls[slot] = clipped(work.controls[slot], low + hair, high - hair)


@kernel
def take_policy(model: Any, mesh: Any, work: Passes, policy: int) -> None:
    """Give every lane these variables, at `work.end`, and the multipliers that follow them."""
    given = doubles(policy, 0)
    for i in range(mesh.variables):
        work.end[i] = given[i]
    for i in range(model.constraints):
        work.prices[i] = given[mesh.variables + i]
        work.prices[model.constraints + i] = 0.0


@kernel
def pass_each_way(model: Any, mesh: Any, work: Passes) -> None:
    """From the values and `take_policy`. The gradient and the curvature follow the variables."""
    call(model.prepare, (work.constants,))
    forward(model, mesh, work, work.end)
    step_off_bounds(model, mesh, work)
    backward(model, mesh, work, work.end + mesh.variables, work.end + 2 * mesh.variables)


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
    size = mesh.variables
    gradient, everywhere = work.end + size, work.end + 3 * size
    everywhere[0] = 1.0
    take_policy(model, mesh, work, policy)
    for first in range(0, count, width_of(space)):
        load_lanes(scenarios, first, count, model.values, work.constants)
        pass_each_way(model, mesh, work)
        for rows, length, table in (
            (work.outcome, 2 + model.constraints, outcomes),
            (gradient, size, gradients),
            (work.sensitivities, model.sensitivities, sensitivities),
            (work.nodes, (mesh.steps + 1) * (model.states + model.sums), nodes),
            (work.costates, (mesh.steps + 1) * model.states, costates),
        ):
            store_lanes(rows, length, everywhere, table, first, count, length)
