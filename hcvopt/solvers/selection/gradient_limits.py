"""The gradient of an optimum where a state of zero makes the chain rule 0/0 or 0 times infinity."""

from contextlib import suppress

import numpy as np

from hcvopt.errors import SolveError
from hcvopt.model.core import Core
from hcvopt.solvers.optimality.gradient import gradient_along
from hcvopt.solvers.selection.choice import find_optimum
from hcvopt.solvers.trajectories.optimum import Source
from hcvopt.solvers.trajectories.options import Options

# Shares of the largest initial state: too small to move the optimum, and yet their reciprocals
# do not overflow in a Hill function of the tenth power.
_TRACES = (1e-18, 1e-27)
# A slope that grows by more than this between the two has no finite limit.
_GROWING = 1.01


def gradient_of(core: Core, options: Options, source: Source) -> np.ndarray:
    """d objective / d the initial states and `p`. An entry with no limit is infinite, or NaN."""
    with np.errstate(all="ignore"):
        gradient = _plain_gradient(core, source)
        if np.isfinite(gradient).all() or core.x0.all():
            return gradient
        with suppress(SolveError):
            far, near = (_from_trace(core, options, source, trace) for trace in _TRACES)
            limits = np.where(np.abs(near) > _GROWING * np.abs(far), np.inf * near, near)
            return np.where(np.isnan(gradient), limits, gradient)
    return gradient


def _plain_gradient(core: Core, source: Source) -> np.ndarray:
    quick = source.gradient()
    return gradient_along(core, source.path) if quick is None else quick


def _from_trace(core: Core, options: Options, source: Source, trace: float) -> np.ndarray:
    """The gradient with a trace in each empty state."""
    values = core.values.copy()
    values[np.flatnonzero(core.x0 == 0)] = trace * (np.abs(core.x0).max() or 1.0)
    near = core._replace(values=values)
    found = find_optimum(near, options._replace(verbose=False), source.path.controls)
    # If a trace grows into an outbreak, the optimum jumps, and its slopes say nothing.
    cost, size = source.path.cost, max(abs(source.path.cost), source.path.size)
    same = abs(core.graph.sign * found.objective - cost) <= 10 * options.tol * size
    return _plain_gradient(near, found.source) * (1.0 if same else np.nan)
