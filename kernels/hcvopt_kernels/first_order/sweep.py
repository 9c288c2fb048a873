"""The whole sweep: start on a coarse mesh, and halve it until the objective has settled."""

from math import inf, nan
from typing import Any

from hcvopt_kernels.first_order.checks import drift, kink_error, least_size, shortfall, turnover
from hcvopt_kernels.first_order.constraints import descend_constrained
from hcvopt_kernels.first_order.descent import Goal, allot_search
from hcvopt_kernels.first_order.halving import (
    FASTEST_FALL,
    SETTLED,
    SLOWEST_FALL,
    extrapolated_error,
    second_order_error,
)
from hcvopt_kernels.first_order.rk4 import COST, allot_passes, forward
from hcvopt_kernels.first_order.starts import hold, prolong, take_warm, try_constants
from hcvopt_kernels.lanes import anywhere, kernel, larger, smaller, where, width_of, zeros_like
from hcvopt_kernels.layout import (
    ERROR,
    GAP,
    LEVEL,
    NEGATIVE,
    OBJECTIVE,
    PASSES,
    RESULT_SIZE,
    STATUS,
    Status,
)
from hcvopt_kernels.memory import call, copy, load_lanes, mesh_at, store_lanes
from hcvopt_kernels.signs import negative_among

CONVERGED, UNRESOLVED, NOT_CONVERGED, NOT_FINITE, NOT_MINIMAL, INFEASIBLE = map(
    float, list(Status)[:6]
)
MAX_DRIFT = 0.01
# On its first mesh, a descent stops once it has gained so many times what seemed at stake.
RUNAWAY = 10.0
# A policy from the last mesh errs in ripples that the states hardly feel. So a Hamiltonian of
# parabolas says well what is left to gain, and only this share of that is in doubt.
DOUBT = 0.25
# On a coarse mesh, a constant policy's cost may be wrong by this share.
COARSE_ERROR = 0.01

_extrapolated_error, _second_order_error = kernel(extrapolated_error), kernel(second_order_error)


@kernel
def crossing_error(before: Any, change: Any, roughness: Any) -> Any:
    """Across an abs, min or max the error is erratic and of second order, unless it shows fourth.

    A control that jumps there may leave every mesh's optimum alike. Then only `roughness` shows it:
    how far the last mesh's policy misses its cost on this one.
    """
    regular = (before > SLOWEST_FALL * change) & (before < FASTEST_FALL * change)
    return where(regular, 0.0, _second_order_error(before, change)) + roughness * (1 / 6)


@kernel
def store_answer(
    model: Any, mesh: Any, sweep: Any, work: Any, search: Any, result: Any, lanes: Any, outputs: Any
) -> None:
    """Write the chosen lanes' result, policy and gradient, as `run` describes them."""
    (chosen, first, count), (results, policies, gradients) = lanes, outputs
    n, columns = model.states, RESULT_SIZE + model.constraints
    copy(work.prices, result + RESULT_SIZE, model.constraints)
    store_lanes(result, columns, chosen, results, first, count, columns)
    policy = search.onward if sweep.onward else search.variables
    store_lanes(policy, mesh.variables, chosen, policies, first, count, sweep.stride)
    if gradients != 0:
        stride = n + model.sensitivities
        store_lanes(work.costates, n, chosen, gradients, first, count, stride)
        store_lanes(work.sensitivities, stride - n, chosen, gradients + 8 * n, first, count, stride)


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
    chosen, levels = space, space + 1
    finals = levels + 2 * model.controls
    result = finals + n
    kept = result + (RESULT_SIZE + k)
    space, outputs = kept + sweep.stride, (results, policies, gradients)
    for first in range(0, count, width_of(space)):
        work = allot_passes(model, mesh_at(meshes, 0), space)
        load_lanes(scenarios, first, count, model.values, work.constants)
        call(model.prepare, (work.constants,))
        for i in range(2 * k):
            work.prices[i] = 0.0
        active = zero < 1.0
        started = active & (sweep.warm != 0)
        constant_cost, value, rise = zero + inf, zero + nan, zero + nan
        # The best feasible constant policy's cost, which is in doubt until two meshes agree on it.
        feasible_cost, in_doubt = zero + nan, ~started & (k > 0)
        floor, passes, misses, hardness = zero, zero, zero, zero + 1.0
        for level in range(sweep.first_level, sweep.levels):
            mesh, last = mesh_at(meshes, level), level == sweep.levels - 1
            fresh = active & ~started & (not last)
            if anywhere(fresh | active & in_doubt & (not last)):
                finer = mesh_at(meshes, level + 1)
                best, feasible = try_constants(model, mesh, finer, sweep, space, levels)
                fresh &= best < inf
                constant_cost = where(fresh, best, constant_cost)
                margin = COARSE_ERROR * smaller(abs(feasible), 1e300)
                agreed = (feasible <= feasible_cost + margin) & (feasible_cost <= feasible + margin)
                feasible_cost = where(in_doubt, feasible, feasible_cost)
                in_doubt &= fresh | ~agreed
            if not anywhere(active & started | fresh) and not last:
                continue

            work = allot_passes(model, mesh, space)
            search = allot_search(mesh, sweep.memory, work.end, kept)
            if level == sweep.first_level and sweep.warm != 0:
                take_warm(model, meshes, sweep, work, search.variables, kept)
            elif anywhere(active & started):
                prolong(model, mesh_at(meshes, level - 1), kept, mesh, search.variables)
            if anywhere(~started):
                hold(model, mesh, levels, search.variables, ~started)
                for i in range(k):
                    work.prices[i] = where(started, work.prices[i], 0.0)
            started |= fresh
            forward(model, mesh, work, search.variables)
            unsized = fresh | started & (level == sweep.first_level)
            if anywhere(unsized):
                floor = where(unsized, least_size(model, mesh, work), floor)
            # A policy fitted to the errors of too coarse a mesh is worse than none.
            cost = work.outcome[COST]
            started &= (abs(cost) < inf) & ((cost <= constant_cost + abs(constant_cost)) | (k > 0))

            # There is little use in a gap far below the error of the mesh.
            roughness = where(fresh, inf, larger(abs(cost - value), 0.0))
            enough = sweep.haste * smaller(roughness, SETTLED * abs(cost))
            doubt = where(
                ~fresh & (sweep.haste > 0.0 and not sweep.curved), DOUBT * hardness, hardness
            )
            stake = turnover(model, mesh, work)
            runaway = where(fresh, cost - RUNAWAY * (abs(cost) + stake), -inf)
            goal = Goal(larger(1e-5 * stake, floor), enough, runaway, doubt)
            gap, left, used, violation, seen = descend_constrained(
                model, mesh, sweep, work, search, active & started, goal
            )
            passes, hardness = passes + used, where(used > 1.0, seen, hardness)
            cost = work.outcome[COST]
            size = larger(abs(cost), larger(1e-5 * turnover(model, mesh, work), floor)) + 1e-300

            earlier, rise = rise, cost - left - value
            value = where(started, cost - left, nan)
            mesh_error = _extrapolated_error(earlier, rise)
            if sweep.kinked != 0:
                mesh_error = larger(mesh_error, crossing_error(abs(earlier), abs(rise), roughness))
            kinks = kink_error(model, mesh, search)
            error = (mesh_error + kinks + 4.0 * gap) / size
            steady = drift(model, mesh, work, finals) <= MAX_DRIFT * n
            if gradients != 0 and not last:
                # A gradient feels a misplaced kink at first order, and the objective at second.
                steady &= 8.0 * kinks <= sweep.tol * size
            status = where((error <= sweep.tol) & steady, CONVERGED, UNRESOLVED)
            # Where there are kinks, a descent that stops short of its target may be riding one.
            allowed = sweep.target if sweep.least_step else 0.2 * sweep.tol
            status = where(gap <= larger(enough, allowed * size), status, NOT_CONVERGED)
            status = where(violation <= sweep.tol, status, INFEASIBLE)
            status = where(started & (abs(cost) + gap < inf), status, NOT_FINITE)
            # From a start that breaks a constraint, a descent may end worse than one that did not.
            beaten = (cost > feasible_cost + COARSE_ERROR * size) & (status <= UNRESOLVED)
            status = where(beaten, NOT_MINIMAL, status)
            converged = active & (status <= CONVERGED)
            if anywhere(converged):
                missed = shortfall(model, mesh, sweep, work, search) / size
                error = where(converged, larger(missed, error), error)
                status = where(converged & (missed > sweep.tol), NOT_MINIMAL, status)
            misses += where((status > UNRESOLVED) & started, 1.0, 0.0)
            done = active & ((status <= CONVERGED) | (misses >= 3.0) | last)

            if anywhere(done):
                chosen[0] = where(done, 1.0, 0.0)
                result[OBJECTIVE] = value + where(abs(rise) < inf, rise * (1 / 15), 0.0)
                result[ERROR], result[GAP] = error + 1e-15, gap
                result[STATUS], result[PASSES], result[LEVEL] = status, passes, level
                result[NEGATIVE] = negative_among(work.nodes, mesh.steps + 1, n + model.sums, n)
                lanes = chosen, first, count
                store_answer(model, mesh, sweep, work, search, result, lanes, outputs)
            active &= ~done
            if not anywhere(active):
                break
