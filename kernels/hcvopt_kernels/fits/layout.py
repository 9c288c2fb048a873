"""The records of a fit. Needs NumPy only, and reads as hcvopt_kernels.layout does.

A point is `size` unknowns, then its cost, its gradient, and its curvature (size, size).
"""

from enum import IntEnum

from hcvopt_kernels.layout import record

# A model that is observed. hcvopt.codegen.observation defines its functions.
#   states    counts the `totals` too, which come last, and begin again after each report
#   size      the states, and their tangent in each direction
#   readings  what is read at each report: each formula, then their tangents
#   places    (nonzeros,) where each entry that `jacobian` gives stands in the flat matrix
#   autonomous  whether the rates ignore time, and so carry over from segment to segment
OBSERVED = record(
    "prepare rates read jacobian places nonzeros states totals size readings values constants "
    "autonomous"
)
# Its run, on the segments of a simulation. A `hasty` one stops once its pace is too slow.
OBSERVATION = record("segments segment_count segment_size reports max_steps hasty", "horizon tol")


class Kind(IntEnum):
    NORMAL = 0
    LOGNORMAL = 1
    POISSON = 2
    NEGATIVE_BINOMIAL = 3
    BINOMIAL = 4


# A prediction counts as at least this, so that an impossible one is only very unlikely.
TINY = 1e-50

# Data, and their predictions at some points. The first unknowns are the directions.
#   groups       (group_count, 4) the Kind, the first observation, the stop, the spread's unknown
#   data         (observations, 4) floats: the value (its logarithm if lognormal), the sample
#                size or the group's scale, the index of its time, and of its column
#   predictions  (count, times, 1 + directions, columns), with no directions for the cost alone
#   points       (count, span)
#   blur         a normal spread counts as at least this share of its group's scale
SCORING = record(
    "size groups group_count data predictions times directions columns points span",
    "constant blur",
)

# Descents. The kernel counts the `iteration`, and how many are still `going`.
#   points, trials  (count, span) the best so far, and the next to evaluate
#   bounds          (count, 2, size)
#   widths          (size,) the length of each unknown's range
#   notes           (count, NOTES)
#   noise           a change of the cost by less than this means nothing
#   fall            a descent has converged when a full step promises less
#   racing          whether only the best matters, and then the `record` to beat
DESCENT = record(
    "size points trials bounds widths notes racing iteration going", "noise fall record"
)
# The fall that the trial promises, that a full step does, and the recent one in an iteration; the
# iterations without gain; and 1 until the descent stops.
DAMPING, PROMISED, FALL, PACE, IDLE, GOING, NOTES = range(7)
