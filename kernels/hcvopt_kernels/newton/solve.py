"""The sweep of second order on one mesh, from a guess to a path."""

from math import inf, isnan
from typing import NamedTuple

from hcvopt_kernels.arrays import Vector, address_of, as_record, call_at, zeros
from hcvopt_kernels.newton.layout import LAST_FALL, MAX_ITERATIONS, NEWTON, POINTS, SEARCH, Ending
from hcvopt_kernels.newton.mesh import Mesh, Model, Transcribed, data_of, parts_of, tables_of
from hcvopt_kernels.newton.path import activity_of, path_of, shortfall_of
from hcvopt_kernels.newton.start import accumulate, start_from
from hcvopt_kernels.newton.units import Scaling, units_of, values_of
from hcvopt_kernels.refinement.instance import Instance, Trajectory, cells_of

CONVERGED = int(Ending.CONVERGED)
SEARCH_SIZE = SEARCH.itemsize // 8
# The first barrier: from a constant policy, and at least, from an optimum under other conditions.
_COLD, _WARM = 1e-2, 1e-5
# The last is this share of `tol`, as each bound and constraint withholds that much.
# Near rounding, a larger share must do.
_LAST_SHARE, _TIGHT_SHARE, _TIGHT_BARRIER, _LEAST_BARRIER = 1e-3, 0.03, 1e-12, 1e-14
# Controls are put on the bounds that they press on, which the states do not follow. While that
# moves them by more than this share of `tol`, the barrier falls further.
_SNAP = 0.3


class Task(NamedTuple):
    model: Model
    instance: Instance
    scaling: Scaling
    tol: float


class Solved(NamedTuple):
    path: Trajectory
    ending: int  # NONE if the iterations ran out
    iterations: int  # in all calls


def solve_on(
    task: Task, mesh: Mesh, guess: Trajectory, size: float, state: Vector, space: int, most: int
) -> Solved:
    """The guess is cold if its cost is NaN, and `size` is the objective's.

    It stops after `most` iterations in all. Another call goes on from the same `state`, which is
    zero at first, and the same workspace.
    """
    model, instance, tol = task.model, task.instance, task.tol
    rows, units = cells_of(instance.rows, mesh.edges), units_of(instance, task.scaling, size)
    tables = tables_of(model, instance, mesh, rows)
    data = data_of(instance, mesh, tables.data)
    problem = Transcribed(model.radau, instance, mesh, rows, data, units)
    program, search = as_record(tables.fields, NEWTON), as_record(state, SEARCH)
    shape = len(tables.keep), POINTS, program.point_size
    found, earlier = zeros(*shape), zeros(*shape)
    program.found_points, program.found_earlier = address_of(found), address_of(earlier)
    points = parts_of(model, found)
    run = model.run, address_of(tables.fields), address_of(state), space
    if not search.iterations:
        barrier = _COLD if isnan(guess.cost) else min(max(_WARM, guess.slack / size), _COLD)
        last = max(_LAST_SHARE * tol, min(_TIGHT_SHARE * tol, _TIGHT_BARRIER))
        search.barrier, search.last_barrier = barrier, min(last, LAST_FALL * barrier)
        given = zeros(*shape)
        start_from(problem, guess, barrier, parts_of(model, given))
        program.given_points = address_of(given)
        program.given_values = address_of(values_of(instance, units, program.value_size))
        if model.integrals:
            call_at(*run, 0)
            accumulate(points.defects, tables.keep, model.radau.integrals, instance.states, given)
    while True:
        call_at(*run, min(most, MAX_ITERATIONS))
        program.given_points = 0
        activity = activity_of(points, parts_of(model, earlier), len(mesh.held))
        shortfall = shortfall_of(points, activity, data, 2 * len(units.others))
        far = search.ending == CONVERGED and shortfall > _SNAP * tol
        if not far or LAST_FALL * search.last_barrier < _LEAST_BARRIER / 2:
            break
        search.last_barrier *= LAST_FALL
    path = path_of(problem, points, activity, _SNAP * tol if far else inf, search.cost, search.gap)
    return Solved(path, search.ending, search.iterations)
