"""What is estimated: names, ranges and priors."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from hcvopt.errors import ProblemError
from hcvopt.model import sections as check
from hcvopt.model.problem import Problem, slot_of

# A range from 0 is searched by orders of magnitude down to this share of its other end.
_LEAST_SHARE = 1e-9
# Where a prior's density is 0 or infinite at the end of its support, so much of it is left out.
_TAIL = 1e-12
# The share of a prior, at each end, that lies outside the range in which starts are usual.
_USUAL = 1e-3


class Range(NamedTuple):
    """The bounds of one unknown, and the part of them in which to start."""

    low: float
    high: float
    usual: tuple[float, float]
    knee: float  # above this size, a value is best thought of in orders of magnitude
    prior: Any = None  # a SciPy distribution, or None for a flat one

    @classmethod
    def flat(cls, low: float, high: float) -> "Range":
        return cls(low, high, (low, high), _knee(low, high))


def unknowns_of(problem: Problem, estimate: Any) -> dict[str, Range]:
    """The range of each name, as the problem spells it. A name with indices means each cell."""
    if not isinstance(estimate, Mapping) or not estimate:
        raise ProblemError("estimate: expected a dict of ranges, such as {'beta': (0.1, 5)}.")
    found: dict[str, Range] = {}
    for key, given in estimate.items():
        each = _range(given, f"estimate.{key}")
        for cell in problem.graph.strata.cells(str(key), "estimate"):
            if (name := _spelt(problem, cell)) in found:
                raise ProblemError(f"estimate: '{name}' is given twice.")
            found[name] = each
    return found


def _spelt(problem: Problem, name: str) -> str:
    try:
        name = slot_of(problem, name)[1]
    except ProblemError as error:
        raise ProblemError(f"estimate: {error}") from None
    if name not in problem.parameters and name not in problem.states:
        raise ProblemError("estimate: the horizon cannot be estimated.")
    return name


def quantile(prior: Any, shares: Any) -> np.ndarray:
    """SciPy has two kinds of distribution, with two names for this."""
    return (getattr(prior, "ppf", None) or prior.icdf)(shares)


def _range(given: Any, place: str) -> Range:
    if hasattr(given, "support"):
        return _prior_range(given, place)
    low, high = check.bounds(given, place)
    if not 0 < high - low < np.inf:
        raise ProblemError(
            f"{place}: expected a finite range or a SciPy distribution, not [{low:g}, {high:g}]."
        )
    return Range.flat(low, high)


def _prior_range(prior: Any, place: str) -> Range:
    try:
        ends = np.array(prior.support(), float)
        first, last = quantile(prior, [_USUAL, 1 - _USUAL])
        with np.errstate(all="ignore"):
            sound = np.isinf(ends) | np.isfinite(prior.logpdf(ends))
    except (AttributeError, TypeError, ValueError):
        first = last = np.nan
    if not first < last:
        raise ProblemError(
            f"{place}: expected a continuous distribution with valid parameters, such as "
            "scipy.stats.lognorm(0.5, scale=2)."
        )
    # The data may pull a value far into a tail, so only the ends themselves are left out.
    inside = ends + _TAIL * np.array([min(first - ends[0], last - first), first - last])
    inside = np.where(inside == ends, np.nextafter(ends, ends[::-1]), inside)
    low, high = np.where(sound, ends, inside).tolist()
    crossing = low < 0 < high
    knee = last - first if crossing else _knee(first, last)
    return Range(low, high, (first, last), knee, prior)


def _knee(low: float, high: float) -> float:
    near, far = sorted((abs(low), abs(high)))
    if low < 0 < high:
        return near / 10
    return near or _LEAST_SHARE * far
