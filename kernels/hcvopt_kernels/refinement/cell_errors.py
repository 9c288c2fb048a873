"""From an audit to each cell's error, relative to the objective's size."""

from hcvopt_kernels.arrays import Cube, Flags, Vector, zeros
from hcvopt_kernels.refinement.audit import Audit
from hcvopt_kernels.refinement.violations import maximum

# A state that stays below this share of its peak under other policies is at rest in this one.
AT_REST = 1e-6
# Constraints wait until the objective is within so many times `tol`.
NEARLY = 100
# The gap in H holds the costates fixed, and the barrier's slack the multipliers: both understate.
_GAP_MARGIN, SLACK_MARGIN = 1.5, 2
# The share of the states' lasting errors that a constraint is taken to feel.
_FELT = 0.5
# An estimate that proves too low is raised by at most this factor in one round.
MOST_SURPRISE = 10.0
# A replay integrates this much more tightly than the `tol` that it judges.
REPLAY_SHARE = 0.01
# A cost that cancels is measured against these shares of its terms, or of the initial guess's.
OF_GROSS_COST, OF_GUESS = 1e-5, 1e-6
# No estimate claims less than a double's rounding.
LEAST_ERROR = 1e-15


def total_of(values: Vector) -> float:
    total = 0.0
    for i in range(len(values)):
        total += values[i]
    return total


def cell_errors(report: Audit, size: float, tol: float, miss: float) -> tuple[Vector, bool]:
    """Priced errors may cancel in the objective, but the constraints must hold too.

    Small lasting errors imply that. So does a replay: sharper, but it fails on an unstable model.
    `miss` is the replay's. It is 0 with no constraints, and infinite with no replay.
    Also says whether the constraints' part keeps the errors above `tol`.
    """
    errors = zeros(len(report.drift))
    for cell in range(len(errors)):
        gains = _GAP_MARGIN * report.gap[cell] + report.violation_gain[cell]
        errors[cell] = (abs(report.drift[cell]) + gains) / size
    if miss == 0 or not total_of(errors) < NEARLY * tol:
        return errors, False
    felt = miss / total_of(report.lasting_error)
    felt = felt if felt < _FELT else _FELT
    for cell in range(len(errors)):
        errors[cell] = maximum(errors[cell], felt * report.lasting_error[cell])
    return errors, total_of(errors) > tol


def surprise(move: float, allowed: float) -> float:
    """The factor on a round's errors, if the cost has moved further than the last one allowed."""
    return min(max(abs(move) / allowed, 1.0), MOST_SURPRISE)


def faded_state(coefficients: Cube, peaks: Vector, compartments: Flags) -> int:
    """A compartment that falls so low that an implicit method could lose it for good, or -1.

    An epidemic would return from there, and no residual shows that it has not.
    """
    for state in range(len(peaks)):
        highest, faded = coefficients[0, 0, state], False
        for cell in range(len(coefficients)):
            highest = max(highest, coefficients[cell, 0, state])
            faded |= coefficients[cell, 0, state] < AT_REST * highest
        if faded and compartments[state] and highest > AT_REST * peaks[state]:
            return state
    return -1
