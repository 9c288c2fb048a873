"""Natural sizes, from a guess. See hcvopt.solvers.refinement.scaling."""

from math import inf
from typing import NamedTuple

from hcvopt_kernels.arrays import Vector, zeros
from hcvopt_kernels.refinement.cell_errors import AT_REST
from hcvopt_kernels.refinement.instance import Formulas, Instance, evaluate, table_for
from hcvopt_kernels.refinement.piecewise import Piecewise, horner, sample
from hcvopt_kernels.refinement.violations import maximum, peak_of

# A guess is sampled at so many times, from this share of the horizon to as much before its end.
_SAMPLES, _MARGIN = 12, 0.01
# A state below this share of the largest is zero, and takes that one's size.
NOTHING = 1e-12
# A range, or a left side, sets a size unless it is so many times the size that is at work.
FAR_WIDER = 1e3


class Sizes(NamedTuple):
    states: Vector
    controls: Vector
    constraints: Vector


def sizes_of(
    effects: Formulas, instance: Instance, states: Piecewise, controls: Piecewise, peaks: Vector
) -> Sizes:
    """`effects` gives how each control moves the rates, then the constraints' lefts and rights."""
    n, m, rows = instance.states, len(instance.low), instance.rows
    count, ends, fractions = (effects.outputs - n * m) // 2, zeros(2), zeros(_SAMPLES)
    ends[1] = states.edges[-1]
    for i in range(_SAMPLES):
        fractions[i] = _MARGIN + (1 - 2 * _MARGIN) * i / (_SAMPLES - 1)
    table = table_for(effects, instance, ends, fractions)
    sample(states, table[:, :, 0], table[:, :, 1:])
    sample(controls, table[:, :, 0], table[:, :, 1 + n :])
    outputs = evaluate(effects, instance, table, 0.0)[0]
    found = Sizes(states_sizes(states, peaks), zeros(m), zeros(count))
    for control in range(m):
        # The level that would move some state by its own size over the horizon.
        rate, extent = 0.0, instance.high[control] - instance.low[control]
        for state in range(n):
            rate = max(rate, finite_peak(outputs[:, control * n + state]) / found.states[state])
        natural = 1 / (ends[1] * rate)
        natural = maximum(natural if natural < inf else 1.0, peak_of(table[:, :, 1 + n + control]))
        found.controls[control] = extent if 0 < extent < FAR_WIDER * natural else natural
    lengths = zeros(count)
    for row in range(len(rows.end)):
        own = rows.constraint[row]
        lengths[own] = max(lengths[own], rows.end[row] - rows.start[row])
    for i in range(count):
        left = finite_peak(outputs[:, n * m + i]) * (lengths[i] or 1.0)
        right = finite_peak(outputs[:, n * m + count + i])
        found.constraints[i] = max(right or left, left / FAR_WIDER) or 1.0
    return found


def finite_peak(values: Vector) -> float:
    peak = 0.0
    for i in range(len(values)):
        peak = abs(values[i]) if peak < abs(values[i]) < inf else peak
    return peak


def states_sizes(states: Piecewise, peaks: Vector) -> Vector:
    """A state that this guess leaves at rest may still be moved by another policy."""
    sizes, largest, coefficients = zeros(len(peaks)), 0.0, states.coefficients
    for state in range(len(peaks)):
        peak = abs(coefficients[0, 0, state])
        for cell in range(len(coefficients)):
            peak = maximum(peak, abs(horner(coefficients[cell, :, state], 1.0)))
        sizes[state] = peak if peak > AT_REST * peaks[state] else peaks[state]
        largest = max(largest, sizes[state])
    for state in range(len(peaks)):
        sizes[state] = sizes[state] if sizes[state] > NOTHING * largest else largest or 1.0
    return sizes
