"""The five kinds of noise: how unlikely some observations are, given their predictions.

Arrays of predictions are (trials, observations). A cost is a log-likelihood with its sign changed.
"""

from collections.abc import Callable, Mapping
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import special

from hcvopt.errors import ProblemError, suggestion
from hcvopt.evidence.data import Observations
from hcvopt.evidence.unknowns import Range

# A prediction counts as at least this, so that an impossible one is only very unlikely.
_TINY = 1e-100
# A spread counts as at least so many tolerances of the integration, lest its errors be fitted.
_BLUR = 100.0


class Score(NamedTuple):
    """The cost of each trial, its slope in each prediction, and a positive curvature there."""

    cost: np.ndarray
    slopes: np.ndarray
    weights: np.ndarray


class Noise:
    """The noise of one `part` of the observations, which shares a spread if it has one."""

    name: ClassVar[str]
    spread_name: ClassVar[str] = ""
    # The range of a spread that has no closed form, and is searched for with the other unknowns.
    searched: Range | None = None

    def __init__(self, observations: Observations, part: slice) -> None:
        self.part, self.y, self.trials = part, observations.values[part], observations.trials[part]
        self._place: Callable[[int], str] = lambda i: observations.place(part.start + i)
        self.prepare()

    def prepare(self) -> None:
        """Check the observations, and work out what depends on them alone."""

    def score(self, means: np.ndarray, searched: np.ndarray, tol: float) -> Score:
        """`tol` is the relative error of the predictions."""
        raise NotImplementedError

    def spread_score(self, means: np.ndarray, searched: np.ndarray) -> tuple[np.ndarray, ...]:
        """The cost's slope and curvature in a searched spread."""
        raise NotImplementedError

    def spread(self, means: np.ndarray, searched: np.ndarray) -> np.ndarray:
        """The best spread for each trial, as users know it."""
        return np.full(len(means), np.nan)

    def expected(self, means: np.ndarray) -> np.ndarray:
        """The predictions in the units of the observations."""
        return means

    def impossible(self, means: np.ndarray) -> np.ndarray:
        """Which observations this noise cannot give at all."""
        return np.zeros(means.shape, bool)

    def residuals(self, means: np.ndarray, spread: float) -> np.ndarray:
        """In standard deviations."""
        raise NotImplementedError

    def simulate(self, means: np.ndarray, searched: np.ndarray, random: Generator) -> np.ndarray:
        """New observations for each trial."""
        raise NotImplementedError

    def require(self, sound: np.ndarray, rule: str) -> None:
        if not sound.all():
            first = int(sound.argmin())
            raise ProblemError(f"{self._place(first)}: {self.y[first]:g} cannot be {rule}.")


class Normal(Noise):
    """The best standard deviation is the residuals' own, so it is never searched for.

    With the prior 1/sd, integrating it out of the posterior gives this same cost.
    """

    name, spread_name = "normal", "sd"

    def prepare(self) -> None:
        self.target, self.constant = self.y, 0.0
        self.size = float(np.sqrt(self.y @ self.y / len(self.y))) or 1.0

    def misses(self, means: np.ndarray) -> np.ndarray:
        return means - self.target

    def score(self, means: np.ndarray, searched: np.ndarray, tol: float) -> Score:
        misses, count = self.misses(means), len(self.y)
        variance = np.vecdot(misses, misses) / count + (max(_BLUR * tol, 1e-16) * self.size) ** 2
        cost = count / 2 * np.log(2 * np.pi * np.e * variance) + self.constant
        weights = (1 / variance)[:, None]
        return Score(cost, misses * weights, weights)

    def spread(self, means: np.ndarray, searched: np.ndarray) -> np.ndarray:
        return np.sqrt(np.mean(self.misses(means) ** 2, axis=-1))

    def residuals(self, means: np.ndarray, spread: float) -> np.ndarray:
        return -self.misses(means) / (spread or 1.0)

    def simulate(self, means: np.ndarray, searched: np.ndarray, random: Generator) -> np.ndarray:
        misses = self.misses(means)
        variances = np.vecdot(misses, misses) / random.chisquare(len(self.y), len(means))
        return random.normal(self.target + misses, np.sqrt(variances)[:, None])


class Lognormal(Normal):
    """The prediction is the median."""

    name, spread_name = "lognormal", "sd of the logarithm"

    def prepare(self) -> None:
        self.require(self.y > 0, "observed under lognormal noise, which needs values above 0")
        self.target, self.size = np.log(self.y), 1.0
        self.constant = self.target.sum()

    def misses(self, means: np.ndarray) -> np.ndarray:
        return np.log(np.maximum(means, _TINY)) - self.target

    def score(self, means: np.ndarray, searched: np.ndarray, tol: float) -> Score:
        cost, slopes, weights = super().score(means, searched, tol)
        rise = _reciprocal(means)
        return Score(cost, slopes * rise, weights * rise * rise)

    def impossible(self, means: np.ndarray) -> np.ndarray:
        return means <= _TINY

    def simulate(self, means: np.ndarray, searched: np.ndarray, random: Generator) -> np.ndarray:
        return np.exp(super().simulate(means, searched, random))


class Poisson(Noise):
    name = "poisson"

    def prepare(self) -> None:
        whole = (self.y >= 0) & (self.y % 1 == 0)
        self.require(whole, f"a count under {self.name} noise: expected a whole number from 0 up")
        self.constant = special.gammaln(self.y + 1).sum()

    def score(self, means: np.ndarray, searched: np.ndarray, tol: float) -> Score:
        rise, means = _reciprocal(means), np.maximum(means, _TINY)
        cost = means.sum(axis=1) - np.log(means) @ self.y + self.constant
        # Fisher's information on average, but a prediction that is far too low takes a short step.
        return Score(cost, (means - self.y) * rise, (means + self.y) / 2 * rise * rise)

    def impossible(self, means: np.ndarray) -> np.ndarray:
        return (means <= _TINY) & (self.y > 0) | (means < -1e-3)

    def residuals(self, means: np.ndarray, spread: float) -> np.ndarray:
        return (self.y - means) / np.sqrt(np.maximum(means, _TINY))

    def simulate(self, means: np.ndarray, searched: np.ndarray, random: Generator) -> np.ndarray:
        return random.poisson(np.maximum(means, 0))


class NegativeBinomial(Poisson):
    """The variance is mean + mean^2/size. The search is in 1/size, which is 0 for Poisson's."""

    name, spread_name = "negative binomial", "size"

    def prepare(self) -> None:
        super().prepare()
        # At the low end it is Poisson's noise to 1e-4, and rounding forbids going much further.
        most = max(self.y.max(), 1.0)
        self.searched = Range(max(1e-4 / most, 1e-9), 100.0, (0.1, 1.0), 0.1 / most)

    def score(self, means: np.ndarray, searched: np.ndarray, tol: float) -> Score:
        rise, means, y, size = _reciprocal(means), np.maximum(means, _TINY), self.y, 1 / searched
        excess = searched * means
        ways = -special.betaln(size, y + 1) - np.log(size + y)
        cost = ((size + y) * np.log1p(excess) - y * np.log(excess) - ways).sum(axis=1)
        rise_over = rise / (1 + excess)
        weights = (means + y) / 2 * rise_over * rise_over * (1 + searched * (means + y) / 2)
        return Score(cost, (means - y) * rise_over, weights)

    def spread_score(self, means: np.ndarray, searched: np.ndarray) -> tuple[np.ndarray, ...]:
        means, y, size = np.maximum(means, _TINY), self.y, 1 / searched
        by_size = special.digamma(y + size) - special.digamma(size) - np.log1p(means / size)
        slopes = size**2 * (by_size + (means - y) / (size + means))
        # Fisher's information has no closed form. The first is exact for large means or sizes.
        expected = (means / (1 + searched * means)) ** 2 / (2 + searched)
        return slopes.sum(axis=1), (expected + slopes**2).sum(axis=1) / 2

    def spread(self, means: np.ndarray, searched: np.ndarray) -> np.ndarray:
        return 1 / searched[:, 0]

    def residuals(self, means: np.ndarray, spread: float) -> np.ndarray:
        return super().residuals(means, spread) / np.sqrt(1 + np.maximum(means, 0) / spread)

    def simulate(self, means: np.ndarray, searched: np.ndarray, random: Generator) -> np.ndarray:
        return random.poisson(random.gamma(1 / searched, searched * np.maximum(means, 0)))


class Binomial(Poisson):
    """The prediction is a probability."""

    name = "binomial"

    def prepare(self) -> None:
        super().prepare()
        self.require(self.y <= self.trials, "counted in a sample that is smaller")
        self.others = self.trials - self.y
        self.constant += (special.gammaln(self.others + 1) - special.gammaln(self.trials + 1)).sum()

    def score(self, means: np.ndarray, searched: np.ndarray, tol: float) -> Score:
        # Two Poisson counts with a fixed sum. Beyond 0 or 1 the cost rises, and leads back.
        yes, no, n = np.maximum(means, _TINY), np.maximum(1 - means, _TINY), self.trials
        cost = (yes + no - 1) @ n - np.log(yes) @ self.y - np.log(no) @ self.others + self.constant
        up, down = _reciprocal(means), _reciprocal(1 - means)
        slopes = (n * yes - self.y) * up - (n * no - self.others) * down
        weights = (n * yes + self.y) * up * up + (n * no + self.others) * down * down
        return Score(cost, slopes, weights / 2)

    def expected(self, means: np.ndarray) -> np.ndarray:
        return means * self.trials

    def impossible(self, means: np.ndarray) -> np.ndarray:
        return super().impossible(means) | (means >= 1) & (self.others > 0) | (means > 1 + 1e-3)

    def residuals(self, means: np.ndarray, spread: float) -> np.ndarray:
        variance = np.maximum(self.trials * means * (1 - means), _TINY)
        return (self.y - self.expected(means)) / np.sqrt(variance)

    def simulate(self, means: np.ndarray, searched: np.ndarray, random: Generator) -> np.ndarray:
        return random.binomial(self.trials.astype(int), means.clip(0, 1))


KINDS = {kind.name: kind for kind in (Normal, Lognormal, Poisson, NegativeBinomial, Binomial)}


def kinds_of(noise: Any, headers: list[str]) -> dict[tuple[str, ...], type[Noise]]:
    """Each run of columns that share a spread, and their kind of noise."""
    if not isinstance(noise, Mapping):
        return {tuple(headers): _kind(noise, "noise")}
    for header in noise:
        if header not in headers:
            hint = suggestion(header, headers)
            raise ProblemError(f"noise: '{header}' is not a column that is observed.{hint}")
    for header in headers:
        if header not in noise:
            raise ProblemError(f"noise: none is given for the column '{header}'.")
    return {(header,): _kind(noise[header], f"noise.{header}") for header in headers}


def _kind(name: Any, place: str) -> type[Noise]:
    spelt = " ".join(str(name).lower().replace("_", " ").replace("-", " ").split())
    if (kind := KINDS.get(spelt) or KINDS.get(spelt.replace(" ", ""))) is None:
        hint = suggestion(name, KINDS) or f" The kinds are {', '.join(KINDS)}."
        raise ProblemError(f"{place}: {name!r} is not a kind of noise.{hint}")
    return kind


def _reciprocal(means: np.ndarray) -> np.ndarray:
    """The slope of the logarithm, which is level where the prediction is too small to count."""
    return (means > _TINY) / np.maximum(means, _TINY)
