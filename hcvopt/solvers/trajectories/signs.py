"""Which states turn negative: the rule of hcvopt_kernels.signs, for states held in arrays."""

import numpy as np

from hcvopt.solvers.trajectories.curve import Curve
from hcvopt_kernels.layout import EMPTY_SHARE, NEGATIVE_SHARE


def nodes_of(outline: Curve, states: int) -> np.ndarray:
    """The values (edges, states) of a continuous curve's first columns."""
    terms = outline.coefficients[..., :states]
    return np.vstack([terms[:, 0], terms[-1].sum(axis=0)])


def below_zero(states: np.ndarray) -> np.ndarray:
    """Where states (times, states) that start at 0 or above are clearly negative."""
    peaks = np.maximum(np.abs(states).max(axis=0), EMPTY_SHARE * states[0].max(initial=0))
    return (states < -NEGATIVE_SHARE * peaks) & (states[0] >= 0)


def negative_mark(states: np.ndarray) -> int:
    """As NEGATIVE in hcvopt_kernels.layout."""
    below = below_zero(states).any(axis=0)
    if (filled := below & (states[0] > 0)).any():
        return 1 + int(filled.argmax())
    return -1 - int(below.argmax()) if below.any() else 0
