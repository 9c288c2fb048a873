"""The rounds of a refinement in which nothing unusual happens, for the rows of a batch.

hcvopt.solvers.refinement.loop takes the same steps, and knows what to do when something does.
"""

from math import inf, nan
from typing import NamedTuple

from hcvopt_kernels.arrays import (
    Indices,
    Matrix,
    Vector,
    reserve,
    zero_flags,
    zero_indices,
    zeros,
)
from hcvopt_kernels.newton.layout import MAX_ITERATIONS, ORDER
from hcvopt_kernels.newton.mesh import Mesh, whole_blocks, workspace_size
from hcvopt_kernels.newton.solve import CONVERGED, SEARCH_SIZE, Solved, Task, solve_on
from hcvopt_kernels.newton.units import Scaling
from hcvopt_kernels.refinement.audit import Auditor, audit
from hcvopt_kernels.refinement.cell_errors import (
    AT_REST,
    LEAST_ERROR,
    OF_GROSS_COST,
    OF_GUESS,
    SLACK_MARGIN,
    cell_errors,
    faded_state,
    surprise,
    total_of,
)
from hcvopt_kernels.refinement.guess import OBJECTIVE, STATUS, STEPS, Choice, choose
from hcvopt_kernels.refinement.instance import Formulas, Instance, Trajectory
from hcvopt_kernels.refinement.integrating import Integrator, integrate, segments_of
from hcvopt_kernels.refinement.marking import PATH_SLACK, pieces_for, top_up
from hcvopt_kernels.refinement.piecewise import Piecewise
from hcvopt_kernels.refinement.scales import sizes_of
from hcvopt_kernels.refinement.violations import EXCESS, maximum, misses_of

_MOST_ROUNDS = 6
# A row's mesh may have so many times the cells that it starts with.
_MOST_GROWTH = 16
# A guess whose integration takes more steps than this in one segment is left to a single solve.
_TRAIL = 256


class Plan(NamedTuple):
    """What all the rows share."""

    mesh: Mesh  # the first
    stepped: bool  # whether the controls are held over periods
    levels: Matrix  # of the constant policies to try
    segments: Matrix  # that those are integrated over
    guessing: Integrator
    replaying: Integrator
    checked: Vector  # the fractions of each cell at which a replay is
    effects: Formulas
    auditor: Auditor


class Result(NamedTuple):
    cost: float
    error: float  # infinite if the row needs more care
    iterations: int
    states: Piecewise


def refine(task: Task, plan: Plan) -> Result:
    instance, tol, auditor = task.instance, task.tol, plan.auditor
    first = first_choice(instance, plan)
    if first.policy < 0:
        return Result(nan, inf, 0, first.states)
    noise = zeros(instance.states)
    for state in range(len(noise)):
        noise[state] = AT_REST * first.peaks[state]
    fractions = auditor.fractions[: 0 if plan.stepped else len(auditor.fractions)]
    mesh, path, size = plan.mesh, cold(first.states, plan.levels[first.policy]), first.size or 1.0
    allowed, iterations = inf, 0
    for done in range(_MOST_ROUNDS):
        if done < 2:  # The first warm guess's scales are kept.
            task = rescaled(task, plan.effects, path, first.peaks)
        before = path.cost if done else 0.0
        path, ending, taken = solved(task, mesh, path, size)
        iterations += taken
        report = audit(auditor, instance, path, not plan.stepped, noise)
        size = max(abs(path.cost), OF_GROSS_COST * report.gross_cost)
        faded = faded_state(path.states.coefficients, first.peaks, task.scaling.compartments) >= 0
        if ending != CONVERGED or report.concave or faded or not size > OF_GUESS * first.size:
            break
        errors, doubtful = cell_errors(
            report, size, tol, inf if len(auditor.constraints.equality) else 0.0
        )
        if doubtful:
            miss = replayed_miss(instance, plan, path, size)
            errors, _ = cell_errors(report, size, tol, miss)
        factor, slack = surprise(path.cost - before, allowed), SLACK_MARGIN * path.slack / size
        for cell in range(len(errors)):
            errors[cell] *= factor
        error = total_of(errors) + slack + LEAST_ERROR
        findings = report, errors, report.missed
        pieces = pieces_for(instance, path.controls, fractions, *findings, tol, ORDER, error <= tol)
        cells = count_of(pieces)
        if error <= tol and cells == len(pieces):
            return Result(path.cost, error, iterations, path.states)
        settled = slack <= max(total_of(errors), tol / 2)
        if not settled or cells > _MOST_GROWTH * len(plan.mesh.held):
            break
        top_up(pieces, errors, whole_blocks(cells) - cells)
        mesh, allowed = split(mesh, pieces, plan.stepped), error * size
    return Result(path.cost, inf, iterations, path.states)


def first_choice(instance: Instance, plan: Plan) -> Choice:
    """Its policy is -1 unless each could be integrated, in few steps."""
    count, n, room = len(plan.levels), instance.states, _TRAIL + 2 * len(plan.segments)
    trails, endings, nothing = zeros(count, room, n + 2), zeros(count, n + 5), zeros(0, 0, 0)
    for i in range(count):
        outputs = nothing, trails[i], endings[i]
        integrate(plan.guessing, instance, plan.segments, plan.levels[i], *outputs)
        if endings[i, STATUS] or endings[i, STEPS] > room:
            return Choice(-1, Piecewise(endings[i], nothing), nan, endings[i], nan)
    auditor = plan.auditor
    return choose(auditor.constraints, instance, plan.levels, trails, endings, auditor.sign)


def cold(states: Piecewise, levels: Vector) -> Trajectory:
    coefficients, ends, none = zeros(1, 1, len(levels)), zeros(2), zeros(0)
    ends[1] = states.edges[-1]
    for control in range(len(levels)):
        coefficients[0, 0, control] = levels[control]
    controls, blank = Piecewise(ends, coefficients), Piecewise(ends, zeros(1, 1, 0))
    return Trajectory(states, controls, blank, none, blank, nan, none, 0.0, none, blank)


def rescaled(task: Task, effects: Formulas, guess: Trajectory, peaks: Vector) -> Task:
    old, sizes = task.scaling, sizes_of(effects, task.instance, guess.states, guess.controls, peaks)
    kept = old.directions, old.compartments, old.constant_bounds
    scaling = Scaling(sizes.states, sizes.controls, sizes.constraints, *kept)
    return Task(task.model, task.instance, scaling, task.tol)


def solved(task: Task, mesh: Mesh, guess: Trajectory, size: float) -> Solved:
    space = reserve(workspace_size(task.model, *mesh.held.shape))
    return solve_on(task, mesh, guess, size, zeros(SEARCH_SIZE), space, MAX_ITERATIONS)


def count_of(pieces: Indices) -> int:
    count = 0
    for cell in range(len(pieces)):
        count += pieces[cell]
    return count


def split(mesh: Mesh, pieces: Indices, stepped: bool) -> Mesh:
    cells = count_of(pieces)
    edges, period = zeros(cells + 1), zero_indices(cells)
    held = zero_flags(cells, mesh.held.shape[1])
    new, edges[cells] = 0, mesh.edges[-1]
    for cell in range(len(pieces)):
        width = (mesh.edges[cell + 1] - mesh.edges[cell]) / pieces[cell]
        for piece in range(pieces[cell]):
            edges[new] = mesh.edges[cell] + piece * width
            period[new] = mesh.period[cell] if stepped else new
            for control in range(held.shape[1]):
                held[new, control] = mesh.held[cell, control]
            new += 1
    return Mesh(edges, held, period, mesh.moves, mesh.stretch)


def replayed_miss(instance: Instance, plan: Plan, path: Trajectory, size: float) -> float:
    """How far the policy misses its cost or constraints when carried out, against `tol`."""
    n, auditor, levels = instance.states, plan.auditor, zeros(len(instance.low))
    states, ending = zeros(len(path.accrued), len(plan.checked), n + 1), zeros(n + 5)
    segments = segments_of(instance, path.controls, plan.checked)
    integrate(plan.replaying, instance, segments, levels, states, zeros(0, 0), ending)
    if ending[STATUS]:
        return inf
    misses = misses_of(auditor.constraints, instance, path, states, plan.checked, auditor.weights)
    miss = abs(auditor.sign * ending[OBJECTIVE] - path.cost) / size
    for i in range(len(misses)):
        miss = maximum(miss, misses[i, EXCESS] / (1 if i < len(instance.rows.end) else PATH_SLACK))
    return miss
