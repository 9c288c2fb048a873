"""The rounds of a refinement in which nothing unusual happens, for the rows of a batch.

hcvopt.solvers.refinement.loop takes the same steps, and knows what to do when something does.
"""

from math import inf
from typing import NamedTuple

from hcvopt_kernels.arrays import (
    Indices,
    Matrix,
    Vector,
    address_of,
    as_record,
    call_at,
    reserve,
    zero_flags,
    zero_indices,
    zeros,
)
from hcvopt_kernels.audit import Auditor, audit
from hcvopt_kernels.cell_errors import (
    ALIKE,
    AT_REST,
    LEAST_ERROR,
    OF_GROSS_COST,
    REPLAY_SHARE,
    SLACK_MARGIN,
    cell_errors,
    faded_state,
    surprise,
    total_of,
)
from hcvopt_kernels.instance import Instance, Trajectory
from hcvopt_kernels.layout import SIMULATION
from hcvopt_kernels.marking import PATH_SLACK, pieces_for, top_up
from hcvopt_kernels.newton_layout import MAX_ITERATIONS, ORDER
from hcvopt_kernels.newton_mesh import Mesh, whole_blocks, workspace_size
from hcvopt_kernels.newton_solve import CONVERGED, SEARCH_SIZE, Solved, Task, solve_on
from hcvopt_kernels.piecewise import Piecewise, parabolas
from hcvopt_kernels.violations import EXCESS, maximum, misses_of, peak_of

_MOST_ROUNDS = 6
# A row's mesh may have so many times the cells that it starts with.
_MOST_GROWTH = 16


class Integrator(NamedTuple):
    """The compiled one, for a schedule."""

    run: int
    model: int
    settings: Indices  # a SIMULATION record
    space: int  # in doubles
    fractions: Vector  # at which a replay is checked


class Start(NamedTuple):
    """The optimum of a scenario like those to come, on its first mesh."""

    mesh: Mesh
    path: Trajectory
    size: float  # of its objective
    peaks: Vector  # of each state, under any of the policies first tried
    stepped: bool  # whether the controls are held over periods


class Result(NamedTuple):
    cost: float
    error: float  # infinite if the row needs more care
    iterations: int
    states: Piecewise


def refine(task: Task, auditor: Auditor, integrator: Integrator, start: Start) -> Result:
    instance, tol, noise = task.instance, task.tol, zeros(len(start.peaks))
    for state in range(len(noise)):
        noise[state] = AT_REST * start.peaks[state]
    fractions = auditor.fractions[: 0 if start.stepped else len(auditor.fractions)]
    mesh, path, size, allowed, iterations = start.mesh, start.path, start.size, inf, 0
    for _ in range(_MOST_ROUNDS):
        before = path.cost
        path, ending, taken = solved(task, mesh, path, size)
        iterations += taken
        report = audit(auditor, instance, path, not start.stepped, noise)
        size = max(abs(path.cost), OF_GROSS_COST * report.gross_cost)
        if ending != CONVERGED or report.concave or not is_alike(task, start, path, size):
            break
        errors, doubtful = cell_errors(
            report, size, tol, inf if len(auditor.constraints.equality) else 0.0
        )
        if doubtful:
            miss = replayed_miss(task, auditor, integrator, path, size)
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
        if not settled or cells > _MOST_GROWTH * len(start.mesh.held):
            break
        top_up(pieces, errors, whole_blocks(cells) - cells)
        mesh, allowed = split(mesh, pieces, start.stepped), error * size
    return Result(path.cost, inf, iterations, path.states)


def solved(task: Task, mesh: Mesh, guess: Trajectory, size: float) -> Solved:
    space = reserve(workspace_size(task.model, *mesh.held.shape))
    return solve_on(task, mesh, guess, size, zeros(SEARCH_SIZE), space, MAX_ITERATIONS)


def count_of(pieces: Indices) -> int:
    count = 0
    for cell in range(len(pieces)):
        count += pieces[cell]
    return count


def is_alike(task: Task, start: Start, path: Trajectory, size: float) -> bool:
    """Whether the start's sizes fit this path, and no state nearly dies out on it."""
    states, alike = path.states.coefficients, 1 / ALIKE < size / start.size < ALIKE
    for state in range(len(start.peaks)):
        peak = peak_of(states[:, :1, state])
        usual = peak_of(start.path.states.coefficients[:, :1, state])
        alike &= peak < ALIKE * task.scaling.states[state]
        alike &= ALIKE * peak > usual or usual <= AT_REST * start.peaks[state]
    return alike and faded_state(states, start.peaks, task.scaling.compartments) < 0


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


def replayed_miss(
    task: Task, auditor: Auditor, integrator: Integrator, path: Trajectory, size: float
) -> float:
    """How far the policy misses its cost or constraints when carried out, against `tol`."""
    instance, fractions, n = task.instance, integrator.fractions, task.instance.states
    segments, cells = segments_of(instance, path, fractions), len(path.accrued)
    fields = zero_indices(len(integrator.settings))
    row = zeros(len(instance.values) + len(instance.low))
    for i in range(len(fields)):
        fields[i] = integrator.settings[i]
    settings = as_record(fields, SIMULATION)
    settings.segments, settings.tol = address_of(segments), max(REPLAY_SHARE * task.tol, 1e-15)
    settings.segment_count = settings.reports = cells * len(fractions)
    settings.size = 3 + 5 * (len(instance.low) + instance.inputs.coefficients.shape[2])
    for i in range(len(instance.values) - 1):
        row[i] = instance.values[i]
    row[-1] = instance.values[-1]
    states, ending = zeros(cells, len(fractions), n + 1), zeros(n + 5)
    given = integrator.model, address_of(fields), reserve(integrator.space), address_of(row), 1
    call_at(integrator.run, *given, address_of(states), address_of(ending))
    if ending[n + 2]:
        return inf
    misses = misses_of(auditor.constraints, instance, path, states, fractions, auditor.weights)
    miss = abs(auditor.sign * ending[n + 1] - path.cost) / size
    for i in range(len(misses)):
        miss = maximum(miss, misses[i, EXCESS] / (1 if i < len(instance.rows.end) else PATH_SLACK))
    return miss


def segments_of(instance: Instance, path: Trajectory, fractions: Vector) -> Matrix:
    """As hcvopt.solvers.simulation.integrate plans them, on a mesh that has all the knots."""
    edges, m, points = path.states.edges, len(instance.low), len(fractions)
    ends, signals = zeros(1 + len(path.accrued) * points), m + instance.inputs.coefficients.shape[2]
    for cell in range(len(edges) - 1):
        for point in range(points):
            share = fractions[point]
            ends[1 + cell * points + point] = (1 - share) * edges[cell] + share * edges[cell + 1]
    terms, segments = zeros(len(ends) - 1, signals, 3), zeros(len(ends) - 1, 3 + 5 * signals)
    parabolas(path.controls, ends, terms)
    parabolas(instance.inputs, ends, terms[:, m:])
    for i in range(len(segments)):
        segments[i, 0], segments[i, 1], segments[i, 2] = ends[i], ends[i + 1], 1.0
        for signal in range(signals):
            own = segments[i, 3 + 5 * signal :]
            own[0], own[1], own[2] = terms[i, signal, 0], terms[i, signal, 1], terms[i, signal, 2]
            own[3], own[4] = (
                (instance.low[signal], instance.high[signal]) if signal < m else (-inf, inf)
            )
    return segments
