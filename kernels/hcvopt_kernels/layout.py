"""The records that kernels and their callers share. Needs NumPy only.

Fields are 64-bit integers (sizes, or addresses of arrays with the shape shown) unless marked.
"""

from enum import IntEnum

import numpy as np


def record(integers: str, floats: str = "") -> np.dtype:
    return np.dtype([(n, "i8") for n in integers.split()] + [(n, "f8") for n in floats.split()])


# Times stay this far, as a fraction of the horizon, inside their own step or segment, so that a
# jump at its edge is seen from the proper side.
INSET = 1e-13

# A compiled model. Its functions take pointers to lanes; hcvopt.codegen defines them.
# Those for whole steps are null in wide lanes, and in a large model.
# `sums` counts the integrals carried after the states: the running cost, then the constraints'.
# `values` counts a scenario's numbers, which `prepare` extends to `constants`.
MODEL = record(
    "prepare advance retreat advance_step retreat_step finish rates "
    "states sums controls inputs constraints values constants sensitivities"
)

# One mesh, with the controls on it. Each RK4 stage reads its controls from a vector of variables,
# and stages that share a variable are tied together.
#   clock   (steps, 4, 3 + inputs)  each stage's time, lead and weight as fractions of the horizon
#   index   (steps, 3, controls)    the variables at each step's start, middle and end
#   first   (controls + 1,)         where each control's variables start
#   lows, highs, shares (variables,)  each variable's bounds, and its share of the horizon
MESH = record("steps variables clock index first lows highs shares")

# What to do in a sweep.
#   starts      (start_count, controls) constant policies to start from
#   probes      (probe_count, controls, 2) trial controls `u*factor + offset` for the Hamiltonian
#   descents    how many of the first probes are followed by RESPONSES Newton steps
#   prober      the kernel that tries them, or null if the Hamiltonian is a sum of parabolas
#   warm        variables on the mesh `warm_level`, then multipliers, or null
#   curved      whether the Hamiltonian is more than a sum of quadratics in single controls
#   bent        whether it is more than a quadratic in some control
#   onward      whether policies take one more step, which no pass has checked, nor any bound
#   target      the optimality gap to reach on each mesh, relative to the objective
#   haste       or this share of the change from the last mesh, if that is more
#   relaxation  the weight of the textbook iteration, or 0 for safeguarded steps
#   least_step  a descent ends once a step with learnt curvature is cut below this share
SWEEP = record(
    "first_level levels warm warm_level starts start_count probes probe_count descents prober "
    "curved bent kinked onward memory max_passes stride",
    "tol target haste relaxation least_step",
)
RESPONSES = 4

# A row of a sweep's results. The constraints' multipliers follow.
OBJECTIVE, ERROR, GAP, STATUS, PASSES, LEVEL, NEGATIVE, RESULT_SIZE = range(8)

# NEGATIVE marks the first state i that falls below 0: as 1 + i if it started above 0, or failing
# that as -1 - i if it started at 0. It must fall by NEGATIVE_SHARE of its peak, to be clear of a
# solver's errors, and no peak counts as less than EMPTY_SHARE of the largest initial state.
NEGATIVE_SHARE, EMPTY_SHARE = 1e-4, 1e-6

# A simulation.
#   segments  (segment_count, size) start, end, whether to report at the end, then the signals
#   trail     (scenarios, trail_size, states + sums + 1) state and time after each step, or null
#   twin      whether a second copy of the solution crosses each step in two halves
SIMULATION = record(
    "segments segment_count size reports trail trail_size max_steps twin", "tol stiff_ahead"
)


class Status(IntEnum):
    CONVERGED = 0
    UNRESOLVED = 1
    NOT_CONVERGED = 2
    NOT_FINITE = 3
    NOT_MINIMAL = 4
    INFEASIBLE = 5
    STIFF = 6


def workspace_rows(model: np.void, steps: int = 0, variables: int = 0, memory: int = 0) -> int:
    """An upper bound on the rows of lanes that any kernel needs."""
    size = model["states"] + model["sums"]
    per_step = 5 * size + 3 * model["controls"]
    fixed = model["constants"] + model["values"] + 4 * model["constraints"]
    fixed += 2 * model["sensitivities"] + 10 * model["controls"] + 20 * size
    return int(fixed + (steps + 1) * per_step + (12 + 2 * memory) * variables + 2 * memory + 64)
