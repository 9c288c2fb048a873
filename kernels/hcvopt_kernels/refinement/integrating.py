"""Call the compiled integrator from a kernel on arrays. See hcvopt_kernels.simulation.tsit5."""

from math import inf
from typing import NamedTuple

from hcvopt_kernels.arrays import (
    Cube,
    Indices,
    Matrix,
    Vector,
    address_of,
    as_record,
    call_at,
    reserve,
    zero_indices,
    zeros,
)
from hcvopt_kernels.layout import SIMULATION
from hcvopt_kernels.refinement.instance import Instance
from hcvopt_kernels.refinement.piecewise import Piecewise, parabolas


class Integrator(NamedTuple):
    run: int
    model: int
    settings: Indices  # a SIMULATION record, with its tolerance and limits
    space: int  # in doubles


def integrate(
    integrator: Integrator,
    instance: Instance,
    segments: Matrix,
    levels: Vector,
    reports: Cube,
    trail: Matrix,
    ending: Vector,
) -> None:
    """One run, which fills the last three. They are contiguous, and the first two may be empty."""
    fields, slots = zero_indices(len(integrator.settings)), len(instance.values) - 1
    for i in range(len(fields)):
        fields[i] = integrator.settings[i]
    settings, row = as_record(fields, SIMULATION), zeros(slots + len(levels) + 1)
    settings.segments, settings.reports = address_of(segments), len(reports) * reports.shape[1]
    settings.segment_count, settings.size = segments.shape
    settings.trail, settings.trail_size = address_of(trail), len(trail)
    for i in range(slots + len(levels)):
        row[i] = instance.values[i] if i < slots else levels[i - slots]
    row[-1] = instance.values[-1]
    given = integrator.model, address_of(fields), reserve(integrator.space), address_of(row), 1
    reported = address_of(reports) if len(reports) else 0
    call_at(integrator.run, *given, reported, address_of(ending))


def segments_of(instance: Instance, controls: Piecewise, fractions: Vector) -> Matrix:
    """As hcvopt.solvers.simulation.integrate plans them, on a mesh that has all the knots.

    Each ends at one of these fractions of a cell, and reports there.
    """
    edges, m, points = controls.edges, len(instance.low), len(fractions)
    ends, signals = zeros(1 + (len(edges) - 1) * points), m + instance.inputs.coefficients.shape[2]
    for cell in range(len(edges) - 1):
        for point in range(points):
            share = fractions[point]
            ends[1 + cell * points + point] = (1 - share) * edges[cell] + share * edges[cell + 1]
    terms, segments = zeros(len(ends) - 1, signals, 3), zeros(len(ends) - 1, 3 + 5 * signals)
    parabolas(controls, ends, terms)
    parabolas(instance.inputs, ends, terms[:, m:])
    for i in range(len(segments)):
        segments[i, 0], segments[i, 1], segments[i, 2] = ends[i], ends[i + 1], 1.0
        for signal in range(signals):
            own = segments[i, 3 + 5 * signal :]
            own[0], own[1], own[2] = terms[i, signal, 0], terms[i, signal, 1], terms[i, signal, 2]
            own[3] = instance.low[signal] if signal < m else -inf
            own[4] = instance.high[signal] if signal < m else inf
    return segments
