"""The five kinds of noise. hcvopt_kernels.fits.scoring has the part of a cost that a fit changes.

Means are (..., observations), and points (..., unknowns).
"""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
from numpy.random import Generator
from scipy.special import gammaln, xlogy

from hcvopt.errors import ProblemError, suggestion
from hcvopt.evidence.data import Observations
from hcvopt.evidence.unknowns import Range
from hcvopt_kernels.fits.layout import TINY, Kind

# A count's mean or a probability may leave its range by this much, as an error of integration.
_SLACK = 1e-3


class Noise:
    """The noise of some neighbouring columns, which share a spread if it has one."""

    kind: ClassVar[Kind]
    name: ClassVar[str]
    spread_name: ClassVar[str] = ""
    # The range of a spread that has no closed form. It is the unknown numbered `own`.
    searched: Range | None = None
    # For the kernel, as hcvopt_kernels.fits.layout describes them.
    targets: np.ndarray
    scales: np.ndarray | float = 1.0
    constant = 0.0

    def __init__(self, observations: Observations, headers: tuple[str, ...], own: int) -> None:
        first = observations.headers.index(headers[0])
        self.part = slice(*observations.column.searchsorted((first, first + len(headers))).tolist())
        self.headers, self.own, self._place = headers, own, observations.place
        self.targets = self.y = observations.values[self.part]
        self.trials = observations.trials[self.part]
        self.prepare()

    def prepare(self) -> None:
        """Check the observations, and work out what depends on them alone."""
        raise NotImplementedError

    def spread(self, means: np.ndarray, point: np.ndarray) -> float:
        """As users know it."""
        return np.nan

    def expected(self, means: np.ndarray) -> np.ndarray:
        """The predictions in the units of the observations."""
        return means

    def impossible(self, means: np.ndarray) -> np.ndarray:
        """Which observations these means cannot give at all."""
        return np.isnan(means)

    def residuals(self, means: np.ndarray, spread: float) -> np.ndarray:
        """In standard deviations."""
        raise NotImplementedError

    def simulate(self, means: np.ndarray, points: np.ndarray, random: Generator) -> np.ndarray:
        """New observations for each row."""
        raise NotImplementedError

    def require(self, sound: np.ndarray, rule: str) -> None:
        if not sound.all():
            first = int(sound.argmin())
            raise ProblemError(f"{self._place(self.part.start + first)}: {self.y[first]:g} {rule}.")


class Normal(Noise):
    """The best standard deviation is the residuals' own, so it is never searched for.

    With the prior 1/sd, integrating it out of the posterior leaves that same cost.
    """

    kind, name, spread_name = Kind.NORMAL, "normal", "sd"

    def prepare(self) -> None:
        self.scales = (self.y @ self.y / len(self.y)) ** 0.5 or 1.0

    def misses(self, means: np.ndarray) -> np.ndarray:
        return means - self.targets

    def spread(self, means: np.ndarray, point: np.ndarray) -> float:
        return float(np.sqrt(np.mean(self.misses(means) ** 2)))

    def residuals(self, means: np.ndarray, spread: float) -> np.ndarray:
        return -self.misses(means) / (spread or 1.0)

    def simulate(self, means: np.ndarray, points: np.ndarray, random: Generator) -> np.ndarray:
        misses = self.misses(means)
        variances = np.vecdot(misses, misses) / random.chisquare(len(self.y), len(means))
        return random.normal(self.targets + misses, np.sqrt(variances)[:, None])


class Lognormal(Normal):
    """The prediction is the median."""

    kind, name, spread_name = Kind.LOGNORMAL, "lognormal", "sd of the logarithm"

    def prepare(self) -> None:
        self.require(self.y > 0, "is not above 0, as lognormal noise needs")
        self.targets = np.log(self.y)
        self.constant = self.targets.sum()

    def misses(self, means: np.ndarray) -> np.ndarray:
        return np.log(np.maximum(means, TINY)) - self.targets

    def impossible(self, means: np.ndarray) -> np.ndarray:
        return ~(means > TINY)

    def simulate(self, means: np.ndarray, points: np.ndarray, random: Generator) -> np.ndarray:
        return np.exp(super().simulate(means, points, random))


class Poisson(Noise):
    kind, name = Kind.POISSON, "poisson"

    def prepare(self) -> None:
        whole = np.abs(np.rint(self.y)) == self.y
        self.require(whole, f"is not a count. Under {self.name} noise it must be 0, 1, 2, ..")
        self.constant = gammaln(self.y + 1).sum()

    def impossible(self, means: np.ndarray) -> np.ndarray:
        return ~(means > np.where(self.y > 0, TINY, -_SLACK))

    def residuals(self, means: np.ndarray, spread: float) -> np.ndarray:
        return (self.y - np.maximum(means, 0)) / np.sqrt(np.maximum(means, TINY))

    def simulate(self, means: np.ndarray, points: np.ndarray, random: Generator) -> np.ndarray:
        return random.poisson(np.maximum(means, 0))


class NegativeBinomial(Poisson):
    """The variance is mean + mean^2/size. The search is in 1/size, which is 0 for Poisson's."""

    kind, name, spread_name = Kind.NEGATIVE_BINOMIAL, "negative binomial", "size"

    def prepare(self) -> None:
        super().prepare()
        # At the low end, the variance of the largest count is Poisson's to six digits.
        most = max(self.y.max(), 1.0)
        self.searched = Range(1e-6 / most, 100.0, (0.1, 1.0), 0.1 / most)

    def spread(self, means: np.ndarray, point: np.ndarray) -> float:
        return float(1 / point[self.own])

    def residuals(self, means: np.ndarray, spread: float) -> np.ndarray:
        return super().residuals(means, spread) / np.sqrt(1 + np.maximum(means, 0) / spread)

    def simulate(self, means: np.ndarray, points: np.ndarray, random: Generator) -> np.ndarray:
        excess = points[:, self.own, None]
        return random.poisson(random.gamma(1 / excess, excess * np.maximum(means, 0)))


class Binomial(Poisson):
    """The prediction is a probability."""

    kind, name = Kind.BINOMIAL, "binomial"

    def prepare(self) -> None:
        super().prepare()
        self.scales = n = self.trials
        self.require(self.y <= n, "is more than the size of its sample")
        self.constant += (gammaln(n - self.y + 1) - gammaln(n + 1) + xlogy(n, n) - n).sum()

    def expected(self, means: np.ndarray) -> np.ndarray:
        return means * self.trials

    def impossible(self, means: np.ndarray) -> np.ndarray:
        return super().impossible(means) | (means >= 1 + _SLACK * (self.y == self.trials))

    def residuals(self, means: np.ndarray, spread: float) -> np.ndarray:
        means = means.clip(0, 1)
        variance = np.maximum(self.trials * means * (1 - means), TINY)
        return (self.y - self.expected(means)) / np.sqrt(variance)

    def simulate(self, means: np.ndarray, points: np.ndarray, random: Generator) -> np.ndarray:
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
