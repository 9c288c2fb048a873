"""What a user must know before trusting a fit."""

from collections.abc import Iterator

import numpy as np

from hcvopt.analysis.arguments import listed
from hcvopt.errors import SolveError
from hcvopt.evidence.likelihood import Likelihood
from hcvopt.evidence.search import FINE, Search

# A log-likelihood that is uncertain by less than this changes no conclusion.
_HARMLESS = 0.01
# Another optimum this near the best would lie within a 95% interval.
_AS_GOOD = 2.0
# Eigenvalues of the information, scaled to a unit diagonal. Below the first there is a ridge.
# Below the second there is one if it also runs further than a step of 1 in the coordinates.
_SINGULAR, _NARROW = 1e-11, 1e-4
# An unknown takes part in a ridge if it has this share of its direction.
_INVOLVED = 0.01


def require_possible(likelihood: Likelihood, means: np.ndarray) -> None:
    """A cost that only a floor keeps finite is no likelihood."""
    data = likelihood.observations
    for _, noise, _ in likelihood.noises:
        for i in noise.part.start + np.flatnonzero(noise.impossible(means[noise.part])):
            raise SolveError(
                f"{data.place(i)}: even the best fit predicts {means[i]:.3g} here, and under "
                f"{noise.name} noise that cannot give {data.values[i]:g}.",
                "Check the formula that is observed: a total is 0 at the start, and a binomial "
                "count needs a probability. Or estimate the initial state too.",
                "not finite",
            )


def remarks_on(likelihood: Likelihood, found: Search, means: np.ndarray) -> Iterator[str]:
    """`means` are the best fit's predictions, integrated more finely than in the search."""
    optima, names, k = found.optima, list(likelihood.unknowns), likelihood.named
    values = likelihood.values(optima.points)
    if optima.fall[0] > _HARMLESS:
        yield "The search had not converged when it stopped, so a better fit may lie nearby."
    finer = likelihood.misfit(means[None], values[:1], FINE.tol) + likelihood.surprise(values[:1])
    if not abs(finer[0] - optima.cost[0]) < _HARMLESS * len(means):
        yield "The model magnifies the errors of its integration, so this fit is not reliable."
    if found.agreeing == 1 < found.starts:
        yield (
            f"Only one of {found.starts} starts reached this fit, so a better one may exist. "
            "Narrow the ranges, or ask for more starts."
        )
    if len(means) <= k:
        yield f"{len(means)} observations are too few to test a fit of {k} unknowns."
    ridges = list(_ridges(optima.curvature[0, :k, :k], likelihood, optima.points[0]))
    yield from ridges
    for name, value, (low, high) in zip(names, values[0], likelihood.limits.T, strict=False):
        if value in (low, high):
            side = "lower" if value == low else "upper"
            yield f"The estimate of {name} sits on its {side} bound, {value:g}."
    if not ridges and len(values) > 1 and optima.cost[1] < optima.cost[0] + _AS_GOOD:
        other = listed(f"{name} = {x:.4g}" for name, x in zip(names, values[1], strict=False))
        yield f"The data cannot tell this fit from another, with {other}."


def _ridges(information: np.ndarray, likelihood: Likelihood, point: np.ndarray) -> Iterator[str]:
    names, k = np.array(list(likelihood.unknowns)), likelihood.named
    sizes = np.sqrt(information.diagonal())
    # How many standard errors the whole range spans, were the others known.
    widths = np.array([each.usual[1] - each.usual[0] for each in likelihood.ranges[:k]])
    seen = sizes * widths / likelihood.coordinates.slopes(point)[:k] > 1
    if not seen.all():
        yield f"The data say next to nothing about {listed(names[~seen])}."
        names, sizes, information = names[seen], sizes[seen], information[seen][:, seen]
    strengths, directions = np.linalg.eigh(information / sizes / sizes[:, None])
    if not len(names) or strengths[0] >= _NARROW:
        return
    reach = np.abs(directions / sizes[:, None]).max(axis=0) ** 2
    flat = (strengths < _SINGULAR) | (strengths < np.minimum(_NARROW, reach))
    if len(involved := names[(directions[:, flat] ** 2).sum(axis=1) > _INVOLVED]):
        yield (
            f"The data cannot tell {listed(involved[:-1])} and {involved[-1]} apart: a change in "
            "one can be made up by the rest. Fix one, give it a prior, or observe something more."
        )
