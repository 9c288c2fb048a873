"""Where the descent on a mesh starts: from the coarser mesh's policy, or from a constant one."""

from math import inf, nan
from typing import Any

from hcvopt_kernels.first_order.checks import bounds_of, turnover
from hcvopt_kernels.first_order.halving import SETTLED
from hcvopt_kernels.first_order.rk4 import COST, VIOLATIONS, allot_passes, forward
from hcvopt_kernels.lanes import clipped, kernel, larger, smaller, where, zeros_like
from hcvopt_kernels.memory import copy, doubles, integers, mesh_at


@kernel
def take_warm(model: Any, meshes: int, sweep: Any, work: Any, variables: Any, spare: Any) -> None:
    """Carry the warm start to the first mesh, from its own, which may be coarser."""
    warm, count = doubles(sweep.warm, 0), mesh_at(meshes, sweep.warm_level).variables
    for i in range(count):
        variables[i] = warm[i]
    for i in range(model.constraints):
        work.prices[i] = warm[count + i]
    for level in range(sweep.warm_level, sweep.first_level):
        copy(variables, spare, mesh_at(meshes, level).variables)
        prolong(model, mesh_at(meshes, level), spare, mesh_at(meshes, level + 1), variables)


@kernel
def prolong(model: Any, coarse: Any, values: Any, fine: Any, variables: Any) -> None:
    """Carry controls to the bisected mesh, along the parabola through each step's three values.

    Those may lie beyond the bounds. Clipping last puts each kink where the finer mesh would.
    """
    m = model.controls
    for j in range(m):
        least, most = bounds_of(fine, j)
        for step in range(coarse.steps):
            old, new = (
                integers(coarse.index, 3 * step * m + j),
                integers(fine.index, 6 * step * m + j),
            )
            start, middle, end = values[old[0]], values[old[m]], values[old[2 * m]]
            # Where all three pass one bound, so does all that lies between them.
            low = where(smaller(smaller(start, middle), end) >= most, most, least)
            high = where(larger(larger(start, middle), end) <= least, least, most)
            early = middle + 0.375 * (start - middle) - 0.125 * (end - middle)
            late = middle + 0.375 * (end - middle) - 0.125 * (start - middle)
            variables[new[0]] = clipped(start, low, high)
            variables[new[m]] = clipped(early, low, high)
            variables[new[2 * m]] = variables[new[3 * m]] = clipped(middle, low, high)
            variables[new[4 * m]] = clipped(late, low, high)
            variables[new[5 * m]] = clipped(end, low, high)


@kernel
def hold(model: Any, mesh: Any, levels: Any, variables: Any, chosen: Any) -> None:
    """Give the chosen lanes one level for each control."""
    first = integers(mesh.first, 0)
    for j in range(model.controls):
        for i in range(first[j], first[j + 1]):
            variables[i] = where(chosen, levels[j], variables[i])


@kernel
def constant_cost(model: Any, mesh: Any, space: Any, levels: Any) -> Any:
    """The cost, and by how much the constraints are missed in all."""
    work, missed = allot_passes(model, mesh, space), zeros_like(levels)
    for i in range(model.constraints):
        work.prices[model.constraints + i] = inf  # Under this penalty, room to spare counts as 0.
    hold(model, mesh, levels, work.end, zeros_like(levels) < 1.0)
    forward(model, mesh, work, work.end)
    for i in range(model.constraints):
        missed += abs(work.outcome[VIOLATIONS + i])
        work.prices[model.constraints + i] = 0.0
    return work.outcome[COST], missed


@kernel
def try_constants(model: Any, mesh: Any, finer: Any, sweep: Any, space: Any, levels: Any) -> Any:
    """Set `levels` to the best constant policy's, and return its cost and the best feasible one's.

    The first is infinite if the finer mesh does not bear it out. The second is NaN if any blows up.
    """
    m, best = model.controls, zeros_like(levels) + inf
    trial, feasible = levels + m, best
    for start in range(sweep.start_count):
        for j in range(m):
            trial[j] = doubles(sweep.starts, start * m)[j]
        cost, missed = constant_cost(model, mesh, space, trial)
        feasible = where((missed <= 0.0) & (cost < feasible), cost, feasible)
        feasible = where(abs(cost) < inf, feasible, nan)
        better = ((cost < best) & (cost > -inf)) | (start == 0)
        best = where(better & (abs(cost) < inf), cost, best)
        for j in range(m):
            levels[j] = where(better, trial[j], levels[j])
    cost, _ = constant_cost(model, finer, space, levels)
    size = abs(cost) + turnover(model, finer, allot_passes(model, finer, space))
    error = abs(cost - best)
    return where((error <= SETTLED * size) & (error < inf), best, inf), feasible
