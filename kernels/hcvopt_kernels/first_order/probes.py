"""Search the box of controls for a lower Hamiltonian. It compiles apart, as few models need it."""

from typing import Any

from hcvopt_kernels.first_order.checks import bounds_of
from hcvopt_kernels.first_order.rk4 import Passes, allot_passes, clock_at
from hcvopt_kernels.lanes import clipped, kernel, larger, smaller, zeros_like
from hcvopt_kernels.layout import RESPONSES
from hcvopt_kernels.memory import call, doubles


@kernel
def hamiltonian(model: Any, mesh: Any, work: Passes, step: int, control: Any, rate: Any) -> Any:
    """The Hamiltonian at a step's first node, times a sixth of the step. `scratch` must be zero."""
    n, size = model.states, model.states + model.sums
    node, costate, zero = work.nodes + step * size, work.costates + step * n, work.scratch
    shared = (work.constants, clock_at(model, mesh, 4 * step), control)
    call(model.advance, (*shared, node, zero, zero, work.scratch + size, rate))
    value = zeros_like(rate)
    for i in range(n):
        value += costate[i] * rate[i]
    for i in range(model.sums):
        value += work.weights[i] * rate[n + i]
    return value


@kernel
def respond(model: Any, mesh: Any, work: Passes, step: int, trial: Any, kept: int) -> None:
    """Take a Newton step on the Hamiltonian in each trial control but the one that is `kept`."""
    n, m, zero = model.states, model.controls, work.scratch
    slopes, spare = trial + m, trial + 3 * m
    shared = (work.constants, clock_at(model, mesh, 4 * step), trial)
    along = (work.nodes + step * (n + model.sums), work.costates + step * n, work.weights)
    inputs = (*along, zero, zero, work.sensitivities)
    call(model.retreat, (*shared, *inputs, spare, spare, slopes, spare))
    for j in range(m):
        low, high = bounds_of(mesh, j)
        stiffness = larger(slopes[m + j], abs(slopes[j]) / (high - low)) + 1e-300
        if j != kept:
            trial[j] = clipped(trial[j] - slopes[j] / stiffness, low, high)


def run(model: Any, mesh: Any, sweep: Any, space: Any, trial: Any) -> None:
    """After the passes in `space`: set `trial[0]` to what the best probes would gain."""
    work, m, total = allot_passes(model, mesh, space), model.controls, zeros_like(space)
    for i in range(model.states + model.sums):
        work.scratch[i] = 0.0
    for step in range(mesh.steps):
        control = work.controls + 3 * step * m
        current = best = hamiltonian(model, mesh, work, step, control, trial)
        for probe in range(sweep.probe_count):
            rules, moved = doubles(sweep.probes, 2 * probe * m), -1
            for j in range(m):
                low, high = bounds_of(mesh, j)
                trial[j] = clipped(control[j] * rules[2 * j] + rules[2 * j + 1], low, high)
                moved = j if rules[2 * j] == 0.0 else moved
            best = smaller(hamiltonian(model, mesh, work, step, trial, trial + m), best)
            for response in range(RESPONSES if probe < sweep.descents else 0):
                respond(model, mesh, work, step, trial, moved if 2 * response < RESPONSES else -1)
                best = smaller(hamiltonian(model, mesh, work, step, trial, trial + m), best)
        total += 6.0 * (current - best)
    trial[0] = total
