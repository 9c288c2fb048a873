"""What a user must know before trusting a fit."""

from collections.abc import Iterator

import numpy as np

from hcvopt.analysis.arguments import listed
from hcvopt.errors import SolveError
from hcvopt.evidence.descent import Descents
from hcvopt.evidence.likelihood import Likelihood
from hcvopt.evidence.search import FINE, Search

# A log-likelihood that is uncertain by less than this changes no conclusion.
_HARMLESS = 0.01
# Another optimum this near the best would lie within a 95% interval.
_AS_GOOD = 2.0
# Eigenvalues of the information, scaled to a unit diagonal. Below the first there is a ridge.
# Below the second there is one if it also runs further than a value's own size.
_SINGULAR, _NARROW = 1e-11, 1e-4
# An unknown takes part in a ridge if it has this share of its direction.
_INVOLVED = 0.01


def require_possible(likelihood: Likelihood, means: np.ndarray) -> None:
    """A cost that only a floor keeps finite is no likelihood."""
    data = likelihood.observations
    for noise in likelihood.noises:
        if (wrong := noise.impossible(means[noise.part])).any():
            i = noise.part.start + int(wrong.argmax())
            raise SolveError(
                f"{data.place(i)}: even the best fit predicts {means[i]:.3g} here, and under "
                f"{noise.name} noise that cannot give {data.values[i]:g}.",
                "Check the formula that is observed: a total is 0 at the start, and a binomial "
                "count needs a probability. Or estimate the initial state too.",
                "not finite",
            )


def remarks_on(likelihood: Likelihood, found: Search, predictions: np.ndarray) -> Iterator[str]:
    """The `predictions` are the best fit's, integrated more finely than in the search."""
    optima, names, k = found.optima, list(likelihood.unknowns), likelihood.named
    values, count = optima.points, len(likelihood.observations.values)
    if optima.fall[0] > _HARMLESS:
        yield "The search had not converged when it stopped, so a better fit may lie nearby."
    finer = likelihood.misfit(values[:1], predictions, FINE.tol) + likelihood.surprise(values[:1])
    if not abs(finer[0] - optima.cost[0]) < _HARMLESS * count:
        yield "The model magnifies the errors of its integration, so this fit is not reliable."
    if found.agreeing == 1 < found.starts:
        yield (
            f"Only one of {found.starts} starts reached this fit, so a better one may exist. "
            "Narrow the ranges, or ask for more starts."
        )
    if count <= k:
        yield "There are no more observations than unknowns, so nothing tests this fit."
    ridges = list(_ridges(likelihood, optima))
    yield from ridges
    for name, value, (low, high) in zip(
        names, values[0].tolist(), likelihood.bounds.T.tolist(), strict=False
    ):
        if value in (low, high):
            side = "lower" if value == low else "upper"
            yield f"The estimate of {name} sits on its {side} bound, {value:g}."
    if not ridges and len(values) > 1 and optima.cost[1] < optima.cost[0] + _AS_GOOD:
        other = listed(f"{name} = {x:.4g}" for name, x in zip(names, values[1], strict=False))
        yield f"The data cannot tell this fit from another, with {other}."


def _ridges(likelihood: Likelihood, optima: Descents) -> Iterator[str]:
    names, k = np.array(list(likelihood.unknowns), object), likelihood.named
    information = optima.curvature[0, :k, :k]
    sizes = np.sqrt(information.diagonal())
    # Whether the cost would rise by much across the whole range, were the others known.
    felt = (sizes + np.abs(optima.gradient[0, :k])) * likelihood.widths[:k] > 1
    if np.count_nonzero(felt) < k:
        yield f"The data say next to nothing about {listed(names[~felt])}."
    seen = felt & (sizes > 0)
    if np.count_nonzero(seen) < k:
        names, sizes, information = names[seen], sizes[seen], information[seen][:, seen]
    strengths, directions = np.linalg.eigh(information / sizes / sizes[:, None])
    if not len(names) or strengths[0] >= _NARROW:
        return
    scales = likelihood.scales(optima.points[0])[:k][seen]
    reach = np.abs(directions / (sizes * scales)[:, None]).max(axis=0) ** 2
    flat = (strengths < _SINGULAR) | (strengths < np.minimum(_NARROW, reach))
    if len(involved := names[(directions[:, flat] ** 2).sum(axis=1) > _INVOLVED]):
        yield (
            f"The data cannot tell {listed(involved[:-1])} and {involved[-1]} apart: a change in "
            "one can be made up by the rest. Fix one, give it a prior, or observe something more."
        )
