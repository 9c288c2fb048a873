"""The cost of predictions under each kind of noise: their log-likelihood, with its sign changed.

The curvature is Gauss's: it leaves out the model's own, and is never negative. For counts it is
Fisher's information on average, but larger where a prediction is far too low, to shorten the step.
"""

from math import e, log, log1p, pi
from typing import Any

from hcvopt_kernels.fits.layout import GOING, NOTES, TINY, Kind
from hcvopt_kernels.lanes import inlined, kernel
from hcvopt_kernels.memory import doubles, integers

# From here up, three terms of Stirling's series are good to 1e-12.
STIRLING = 20.0


@inlined
def floored(mean: float) -> tuple[float, float]:
    """A prediction that is above 0, or else NaN, and the slope of its logarithm."""
    return (TINY, 0.0) if mean <= TINY else (mean, 1 / mean)


@inlined
def poisson(mean: float, count: float) -> tuple[float, float, float]:
    """The cost but for its constant, and its slope and curvature in the mean."""
    if mean == 0 == count:
        return 0.0, 1.0, 0.0
    mean, rise = floored(mean)
    return mean - count * log(mean), (mean - count) * rise, (mean + count) / 2 * rise * rise


@inlined
def binomial(chance: float, count: float, trials: float) -> tuple[float, float, float]:
    """As two Poisson counts, whose cost leads back from beyond 0 or 1."""
    yes, no = poisson(trials * chance, count), poisson(trials * (1 - chance), trials - count)
    return yes[0] + no[0], trials * (yes[1] - no[1]), trials * trials * (yes[2] + no[2])


@inlined
def stirling(x: float) -> tuple[float, float]:
    """What log Γ(x) has beyond Stirling's formula, and its slope."""
    s = 1 / (x * x)
    return (1 / 12 - s * (1 / 360 - s / 1260)) / x, -s * (1 / 12 - s * (1 / 120 - s / 252))


@kernel
def log_rising(size: float, count: float) -> tuple[float, float]:
    """log(Γ(size + count)/Γ(size)/size^count), and its slope. Nothing cancels as size grows."""
    value, slope, low = 0.0, 0.0, size
    while low < STIRLING:
        value, slope = value - log1p(count / low), slope + count / (low * (low + count))
        low += 1
    high, growth = low + count, log1p(count / low)
    above, below = stirling(high), stirling(low)
    value += (high - 0.5) * growth - count + count * log(low / size) + above[0] - below[0]
    slope += growth - count / size + count / (2 * low * high) + above[1] - below[1]
    return value, slope


@inlined
def negative_binomial(mean: float, count: float, spread: float) -> tuple[float, ...]:
    """As `poisson`, then the slope and the curvature in the spread, which is 1/size."""
    (mean, rise), size = floored(mean), 1 / spread
    excess, (ways, by_size) = log1p(spread * mean), log_rising(size, count)
    cost = (size + count) * excess - count * log(mean) - ways
    share, middle = 1 / (1 + spread * mean), (mean + count) / 2
    by_spread = size * size * (by_size - excess) + (size + count) * mean * share
    # Fisher's information has no closed form. This is that for large means or sizes, or more
    # where the count is so far out that the spread may double.
    firmness = max((mean * share) ** 2 / (2 + spread), -0.5 * by_spread / (1 / middle + spread))
    return cost, (mean - count) * rise * share, middle * share * rise * rise, by_spread, firmness


@inlined
def prediction(scoring: Any, row: int, datum: Any) -> Any:
    """It points at the mean, whose derivatives follow `columns` apart."""
    report = (row * scoring.times + int(datum[2])) * (1 + scoring.directions)
    return doubles(scoring.predictions, report * scoring.columns + int(datum[3]))


@inlined
def miss(kind: int, mean: float, target: float) -> tuple[float, float]:
    """A normal or lognormal residual, and its slope."""
    if kind == Kind.NORMAL:
        return mean - target, 1.0
    mean, rise = floored(mean)
    return log(mean) - target, rise


@inlined
def best_variance(scoring: Any, row: int, group: Any) -> float:
    """The residuals' own, so that it need not be searched for."""
    total = 0.0
    for i in range(group[1], group[2]):
        datum = doubles(scoring.data, 4 * i)
        gap = miss(group[0], prediction(scoring, row, datum)[0], datum[0])[0]
        total += gap * gap + (scoring.blur * datum[1]) ** 2
    return total / (group[2] - group[1])


@inlined
def add_group(scoring: Any, row: int, group: Any, point: Any) -> None:
    k, kind, own, apart = scoring.size, group[0], group[3], scoring.columns
    gradient, curvature, precision = doubles(point, k + 1), doubles(point, 2 * k + 1), 0.0
    if kind == Kind.NORMAL or kind == Kind.LOGNORMAL:
        precision = 1 / best_variance(scoring, row, group)
        point[k] += (group[2] - group[1]) / 2 * log(2 * pi * e / precision)
        if not scoring.directions:
            return
    for i in range(group[1], group[2]):
        datum = doubles(scoring.data, 4 * i)
        found = prediction(scoring, row, datum)
        if kind == Kind.POISSON:
            cost, slope, weight = poisson(found[0], datum[0])
        elif kind == Kind.BINOMIAL:
            cost, slope, weight = binomial(found[0], datum[0], datum[1])
        elif kind == Kind.NEGATIVE_BINOMIAL:
            cost, slope, weight, by_own, firm = negative_binomial(found[0], datum[0], point[own])
            if scoring.directions:
                gradient[own] += by_own
                curvature[own * k + own] += firm
        else:
            gap, rise = miss(kind, found[0], datum[0])
            cost, slope, weight = 0.0, precision * gap * rise, precision * rise * rise
        point[k] += cost
        for a in range(scoring.directions):
            tangent = found[(1 + a) * apart]
            gradient[a] += slope * tangent
            for b in range(a + 1):
                curvature[a * k + b] += weight * tangent * found[(1 + b) * apart]


def score(scoring: Any, count: int, notes: int) -> None:
    """Complete each point, whose unknowns are set. One with a prediction of NaN costs NaN.

    `notes` is null, or those of descents, of which the ones that have stopped are skipped.
    """
    k = scoring.size
    for row in range(count):
        if notes and doubles(notes, row * NOTES)[GOING] == 0:
            continue
        point = doubles(scoring.points, row * scoring.span)
        for i in range(k + 1, scoring.span):
            point[i] = 0.0
        point[k] = scoring.constant
        for group in range(scoring.group_count):
            add_group(scoring, row, integers(scoring.groups, 4 * group), point)
        for a in range(scoring.directions):
            for b in range(a):
                point[2 * k + 1 + b * k + a] = point[2 * k + 1 + a * k + b]
