"""The whole sweep: start on a coarse mesh, and halve it until the objective has settled."""

from math import inf, nan
from typing import Any

from hcvopt_kernels.checks import drift, kink_error, shortfall
from hcvopt_kernels.constraints import descend_constrained
from hcvopt_kernels.descent import allot_search
from hcvopt_kernels.lanes import anywhere, kernel, larger, smaller, where, width_of, zeros_like
from hcvopt_kernels.layout import ERROR, GAP, LEVEL, OBJECTIVE, PASSES, RESULT_SIZE, STATUS, Status
from hcvopt_kernels.memory import call, copy, doubles, integers, load_lanes, mesh_at, store_lanes
from hcvopt_kernels.rk4 import COST, Passes, allot_passes, finish, forward

CONVERGED, UNRESOLVED, NOT_CONVERGED, NOT_FINITE, NOT_MINIMAL, INFEASIBLE = map(
    float, list(Status)[:6]
)
MAX_STARTS = 8
MAX_DRIFT = 0.01


@kernel
def prolong(model: Any, coarse: Any, values: Any, fine: Any, variables: Any) -> None:
    """Carry controls to the bisected mesh, along the parabola through each step's three values."""
    m, limits = model.controls, doubles(fine.limits, 0)
    for step in range(coarse.steps):
        for j in range(m):
            old, new = (
                integers(coarse.index, 4 * step * m + j),
                integers(fine.index, 8 * step * m + j),
            )
            start, middle, end = values[old[0]], values[old[m]], values[old[3 * m]]
            low, high = limits[3 * new[0]], limits[3 * new[0] + 1]
            early = middle + 0.375 * (start - middle) - 0.125 * (end - middle)
            late = middle + 0.375 * (end - middle) - 0.125 * (start - middle)
            variables[new[0]], variables[new[7 * m]] = start, end
            variables[new[3 * m]], variables[new[4 * m]] = middle, middle
            variables[new[m]] = smaller(high, larger(low, early))
            variables[new[5 * m]] = smaller(high, larger(low, late))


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
def try_constants(
    model: Any, mesh: Any, sweep: Any, work: Passes, search: Any, earlier: Any, waiting: Any
) -> Any:
    """Give waiting lanes the best constant policy whose cost agrees with the coarser mesh's.

    Returns that cost, infinite if there is none, and the least size of an objective.
    """
    first, best = integers(mesh.first, 0), zeros_like(earlier) + inf
    floor = best
    for start in range(sweep.start_count):
        levels = doubles(sweep.starts, start * model.controls)
        for j in range(model.controls):
            for i in range(first[j], first[j + 1]):
                search.trial[i] = levels[j]
        forward(model, mesh, work, search.trial)
        cost = work.outcome[COST]
        if start == 0:
            floor = least_size(model, mesh, work)
        settled = abs(cost - earlier[start]) <= 0.1 * (abs(cost) + turnover(model, mesh, work))
        better = waiting & settled & (cost < best) & (cost > -inf)
        earlier[start] = where(waiting, cost, nan)
        best = where(better, cost, best)
        for i in range(mesh.variables):
            search.variables[i] = where(better, search.trial[i], search.variables[i])
    return best, floor


def run(
    model: Any,
    sweep: Any,
    space: Any,
    meshes: int,
    scenarios: int,
    count: int,
    results: int,
    policies: int,
    gradients: int,
) -> None:
    """Solve each scenario. Null outputs are skipped.

    scenarios (count, values); results (count, RESULT_SIZE + constraints); policies (count, stride),
    the variables on each row's last mesh; gradients (count, states + parameters).
    """
    zero = zeros_like(space)
    n, k = model.states, model.constraints
    chosen, earlier = space, space + 1
    finals = earlier + MAX_STARTS
    result = finals + n
    kept = result + (RESULT_SIZE + k)
    space = kept + sweep.stride
    for first in range(0, count, width_of(space)):
        work = allot_passes(model, mesh_at(meshes, 0), space)
        load_lanes(scenarios, first, count, model.values, work.constants)
        call(model.prepare, (work.constants,))
        for i in range(2 * k):
            work.prices[i] = 0.0
        for i in range(MAX_STARTS):
            earlier[i] = nan
        active = zero < 1.0
        started = active & (sweep.warm != 0)
        constant_cost, value, change = zero + inf, zero + nan, zero + nan
        floor, passes, misses = zero, zero, zero
        for level in range(sweep.first_level, sweep.levels):
            mesh = mesh_at(meshes, level)
            work = allot_passes(model, mesh, space)
            search = allot_search(mesh, sweep.memory, work.end)
            if level > sweep.first_level:
                prolong(model, mesh_at(meshes, level - 1), kept, mesh, search.variables)
            elif sweep.warm != 0:
                warm = doubles(sweep.warm, 0)
                for i in range(mesh.variables):
                    search.variables[i] = warm[i]
                for i in range(k):
                    work.prices[i] = warm[mesh.variables + i]
            else:
                for i in range(mesh.variables):
                    search.variables[i] = doubles(mesh.limits, 3 * i)[0]

            if anywhere(active & started):
                forward(model, mesh, work, search.variables)
                if level == sweep.first_level:
                    floor = least_size(model, mesh, work)
                # A policy fitted to the errors of too coarse a mesh is worse than none.
                cost = work.outcome[COST]
                started &= (abs(cost) < inf) & (
                    (cost <= constant_cost + abs(constant_cost)) | (k > 0)
                )
            waiting = active & ~started
            if anywhere(waiting):
                best, least = try_constants(model, mesh, sweep, work, search, earlier, waiting)
                constant_cost, floor = (
                    where(waiting, best, constant_cost),
                    where(waiting, least, floor),
                )
                value = where(waiting, nan, value)
                started |= waiting & (best < inf)
                for i in range(k):
                    work.prices[i] = where(waiting, 0.0, work.prices[i])
                if not anywhere(active & started) and level < sweep.levels - 1:
                    copy(search.variables, kept, mesh.variables)
                    continue
                forward(model, mesh, work, search.variables)

            least = larger(1e-5 * turnover(model, mesh, work), floor)
            gap, used, violation = descend_constrained(
                model, mesh, sweep, work, search, active & started, least
            )
            copy(search.variables, kept, mesh.variables)
            passes += used
            cost = work.outcome[COST]
            size = larger(abs(cost), larger(1e-5 * turnover(model, mesh, work), floor)) + 1e-300

            # Fourth order would leave a fifteenth of the last change. The change before it
            # guards against two meshes that agree by accident.
            before, change = change, abs(cost - value)
            value = where(started, cost, nan)
            mesh_error = larger(change, before * (1 / 24)) * (1 / 6) + 0.0 * change
            kinks = kink_error(model, mesh, work)
            error = (mesh_error + kinks + 4.0 * gap) / size
            steady = drift(model, mesh, work, finals) <= MAX_DRIFT * n
            if gradients != 0 and level < sweep.levels - 1:
                # A gradient feels a misplaced kink at first order, and the objective at second.
                steady &= 16.0 * kinks <= sweep.tol * size
            status = where((error <= sweep.tol) & steady, CONVERGED, UNRESOLVED)
            status = where(gap <= 0.2 * sweep.tol * size, status, NOT_CONVERGED)
            status = where(violation <= sweep.tol, status, INFEASIBLE)
            status = where(started & (abs(cost) + gap < inf), status, NOT_FINITE)
            converged = active & (status <= CONVERGED)
            if anywhere(converged):
                missed = shortfall(model, mesh, sweep, work, search) / size
                error = where(converged, larger(missed, error), error)
                status = where(converged & (missed > sweep.tol), NOT_MINIMAL, status)
            misses += where((status > UNRESOLVED) & started, 1.0, 0.0)
            done = active & ((status <= CONVERGED) | (misses >= 3.0) | (level == sweep.levels - 1))

            if anywhere(done):
                chosen[0] = where(done, 1.0, 0.0)
                result[OBJECTIVE], result[ERROR], result[GAP] = cost, error + 1e-15, gap
                result[STATUS], result[PASSES], result[LEVEL] = status, passes, level
                copy(work.prices, result + RESULT_SIZE, k)
                stride = n + model.sensitivities
                store_lanes(result, RESULT_SIZE + k, chosen, results, first, count, RESULT_SIZE + k)
                store_lanes(kept, mesh.variables, chosen, policies, first, count, sweep.stride)
                if gradients != 0:
                    store_lanes(work.costates, n, chosen, gradients, first, count, stride)
                    after = gradients + 8 * n
                    store_lanes(work.sensitivities, stride - n, chosen, after, first, count, stride)
            active &= ~done
            if not anywhere(active):
                break
