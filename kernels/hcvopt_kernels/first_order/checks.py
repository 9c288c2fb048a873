"""What a converged sweep must also show before its answer is believed."""

from math import inf
from typing import Any

from hcvopt_kernels.first_order.descent import Search
from hcvopt_kernels.first_order.rk4 import COST, Passes, clock_at, finish
from hcvopt_kernels.lanes import anywhere, kernel, larger, smaller, where, zeros_like
from hcvopt_kernels.memory import call, doubles, integers


@kernel
def least_size(model: Any, mesh: Any, work: Passes) -> Any:
    """After `forward`: a size far below the problem's own, for objectives that tend to zero."""
    finish(model, mesh, work, 0)
    size = abs(work.outcome[COST]) + mesh.steps * abs(work.nodes[2 * model.states + model.sums])
    finish(model, mesh, work, mesh.steps)
    return 1e-9 * size


@kernel
def turnover(model: Any, mesh: Any, work: Passes) -> Any:
    """After `forward`: the size of the terms that may cancel in the objective."""
    size, cost = model.states + model.sums, work.nodes + model.states
    total = zeros_like(cost)
    for step in range(mesh.steps):
        total += abs(cost[(step + 1) * size] - cost[step * size])
    return total


@kernel
def kink_error(model: Any, mesh: Any, search: Search) -> Any:
    """The error of steps in which a control meets a bound, where halving may reveal nothing."""
    m, u, total = model.controls, search.variables, zeros_like(search.variables)
    shares = doubles(mesh.shares, 0)
    for step in range(mesh.steps):
        weight = clock_at(model, mesh, 4 * step)[2]
        for j in range(m):
            index = integers(mesh.index, 3 * step * m + j)
            first, middle, last = index[0], index[m], index[2 * m]
            turn = search.gradient[first] * (weight / shares[first])
            turn -= search.gradient[last] * (weight / shares[last])
            total += abs((u[first] - 2.0 * u[middle] + u[last]) * turn)
    return 0.25 * total


@kernel
def drift(model: Any, mesh: Any, work: Passes, previous: Any) -> Any:
    """How far the final states have moved since `previous`, which is updated, relative to size.

    The objective cannot vouch for a state that it does not depend on.
    """
    size, worst = model.states + model.sums, zeros_like(previous)
    for i in range(model.states):
        final = work.nodes[mesh.steps * size + i]
        peak = abs(final) + 1e-300
        for node in range(0, mesh.steps, mesh.steps // 8 or 1):
            peak = larger(abs(work.nodes[node * size + i]), peak)
        worst += abs(final - previous[i]) / peak
        previous[i] = final
    return worst


@kernel
def bounds_of(mesh: Any, control: int) -> tuple[float, float]:
    first = integers(mesh.first, 0)[control]
    return doubles(mesh.lows, 0)[first], doubles(mesh.highs, 0)[first]


@kernel
def shortfall(model: Any, mesh: Any, sweep: Any, work: Passes, search: Search) -> Any:
    """What a control elsewhere in the box would gain. A convex parabola leaves nothing to find.

    Over periods there are no probes, so any doubt counts as an infinite shortfall.
    """
    lows, highs, total = doubles(mesh.lows, 0), doubles(mesh.highs, 0), zeros_like(work.controls)
    suspect = (total < 1.0) & (sweep.curved != 0)
    for i in range(mesh.variables):
        suspect |= search.curvature[i] < 0.0
    if sweep.probe_count == 0 or not anywhere(suspect):
        return where(suspect, inf, total)
    if sweep.prober != 0:
        call(sweep.prober, (model, mesh, sweep, work.constants, search.history))
        return where(suspect, search.history[0], 0.0)
    for i in range(mesh.variables):
        slope, bend = search.gradient[i], 0.5 * search.curvature[i]
        down, up = lows[i] - search.variables[i], highs[i] - search.variables[i]
        least = smaller(down * (slope + bend * down), up * (slope + bend * up))
        total -= where(bend < 0.0, least, 0.0)
    return total
