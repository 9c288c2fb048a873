"""Fit: the estimates, and their uncertainty when it is asked for."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hcvopt.analysis.arguments import listed, whole_number
from hcvopt.errors import ModelWarning, ProblemError
from hcvopt.evidence.likelihood import Likelihood
from hcvopt.evidence.profile import profile_intervals
from hcvopt.evidence.sampling import CHAINS, ENOUGH, MIXED, Chains, sample
from hcvopt.evidence.search import Search
from hcvopt.evidence.study import Study
from hcvopt.io import html
from hcvopt.model.problem import Problem

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MAX_DRAWS = 1_000_000
# A profile that betters the fit by more than this has found another optimum.
_BETTER = 0.05
_PLOTTED_DRAWS = 1000


@dataclass(frozen=True, eq=False)
class Posterior:
    """`draws` has a row for each, and `summary` a row for each unknown, with its diagnostics.

    `chains` holds the draws by name as (chain, draw): `arviz.from_dict(posterior=...)` takes it.
    """

    draws: pd.DataFrame = field(repr=False)
    summary: pd.DataFrame
    chains: dict[str, np.ndarray] = field(repr=False)
    mixed: bool

    def _repr_html_(self) -> str:
        facts = {"draws": len(self.draws), "mixed": self.mixed}
        return html.summary("Posterior", facts, {"Summary": self.summary})


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """The result of `fit`. `remarks` repeats its warnings."""

    log_likelihood: float
    sum_of_squares: float
    remarks: tuple[str, ...]
    _study: Study
    _search: Search
    _means: np.ndarray  # the prediction of each observation

    @cached_property
    def values(self) -> pd.Series:
        names = list(self._study.unknowns)
        return pd.Series(self._best[0, : len(names)], pd.Index(names, name="name"), name="estimate")

    @cached_property
    def problem(self) -> Problem:
        """The problem at the estimates."""
        return self._study.problem.with_values(**self.values)

    @cached_property
    def spreads(self) -> pd.Series:
        """By column: the sd, that of the logarithm, or the negative binomial's size."""
        found: dict[str, float] = {}
        for noise in self._likelihood.noises:
            spread = noise.spread(self._means[noise.part], self._best[0])
            found |= dict.fromkeys(noise.headers if noise.spread_name else (), spread)
        return pd.Series(found, dtype=float, name="spread").rename_axis("column")

    @cached_property
    def intervals(self) -> pd.DataFrame:
        """The 95% profile-likelihood interval of each. An open end stands on its bound."""
        with np.errstate(all="ignore"):
            ends, lowest = profile_intervals(self._likelihood, self._search.optima)
        if (gain := self._search.optima.cost[0] - lowest) > _BETTER:
            warnings.warn(
                f"A profile found a fit whose log-likelihood is better by {gain:.3g}, so these "
                "estimates are not the best. Fit again with more starts.",
                ModelWarning,
                stacklevel=3,
            )
        return pd.DataFrame(ends, self.values.index, ["low", "high"])

    @property
    def table(self) -> pd.DataFrame:
        """Each estimate beside its interval."""
        return pd.concat([self.values, self.intervals], axis=1)

    @cached_property
    def residuals(self) -> pd.DataFrame:
        """A row for each observation: what was observed and fitted, and their gap in spreads."""
        data = self._study.observations
        fitted, gaps = np.empty((2, len(self._means)))
        for noise in self._likelihood.noises:
            means, spread = self._means[noise.part], self.spreads.get(noise.headers[0], np.nan)
            fitted[noise.part], gaps[noise.part] = (
                noise.expected(means),
                noise.residuals(means, spread),
            )
        times = self._study.problem.start_time + data.times[data.moment]
        table = {"column": np.array(data.headers)[data.column], "time": times}
        return pd.DataFrame(table | {"observed": data.values, "fitted": fitted, "residual": gaps})

    def draws(self, count: int = 1000, seed: int = 0) -> pd.DataFrame:
        """Nearly independent draws from the posterior: a table of scenarios for any batch."""
        return self._posterior(count, seed, None).draws

    def posterior(
        self, count: int = 1000, seed: int = 0, progress: Callable[[str], None] | None = None
    ) -> Posterior:
        """The same draws, with their summary, their diagnostics and their chains."""
        return self._posterior(count, seed, progress)

    def plot(self, axes: Any = None, bands: bool = True) -> "Figure":
        """For each column: the data over the fit and its bands, above the residuals.

        The `bands` need draws, which take long in a large model. The latest ones serve again.
        """
        from hcvopt.evidence.plots import plot_fit

        draws = self._best[:0]
        if bands:
            chains = self._chains(*next(iter(self._sampled), (_PLOTTED_DRAWS, 0)), None)
            draws = _thinned(chains, _PLOTTED_DRAWS).reshape(-1, self._likelihood.size)
        return plot_fit(self._study, self._likelihood, self._best, draws, self.residuals, axes)

    @cached_property
    def _likelihood(self) -> Likelihood:
        return self._study.likelihood().around(self._search.optima.points[0])

    @property
    def _best(self) -> np.ndarray:
        return self._search.optima.points[:1]

    @cached_property
    def _sampled(self) -> dict[tuple[int, int], Chains]:
        """The latest chains, by their count of draws and their seed."""
        return {}

    def _chains(self, count: int, seed: int, progress: Callable[[str], None] | None) -> Chains:
        if (chains := self._sampled.get((count, seed))) is None:
            with np.errstate(all="ignore"):
                chains = sample(self._likelihood, self._search.optima, count, seed, progress)
            self._sampled.clear()
            self._sampled[count, seed] = chains
        return chains

    def _posterior(
        self, count: int, seed: int, progress: Callable[[str], None] | None
    ) -> Posterior:
        count, names = whole_number(count, "count", 1), list(self._study.unknowns)
        if count > MAX_DRAWS:
            raise ProblemError(f"count: {count:,} draws exceed the limit of {MAX_DRAWS:,}.")
        chains = self._chains(count, whole_number(seed, "seed", 0), progress)
        kept, k = _thinned(chains, count), len(names)
        rows = kept.swapaxes(0, 1).reshape(-1, kept.shape[2])[:count, :k]
        every = chains.values.reshape(-1, kept.shape[2])[:, :k]
        low, high = np.quantile(every, [0.025, 0.975], axis=0)
        summary = {"mean": every.mean(axis=0), "sd": every.std(axis=0), "low": low, "high": high}
        summary |= {"r_hat": chains.r_hat[:k], "ess": np.minimum(chains.effective_size[:k], count)}
        poor = (chains.r_hat >= MIXED) | (chains.effective_size < ENOUGH)
        if poor.any():
            which = [name for name, bad in zip(names, poor, strict=False) if bad] or ["the spread"]
            warnings.warn(
                f"The chains have not mixed for {listed(which)}: R-hat reaches "
                f"{chains.r_hat.max():.3f}, and the effective sample size falls to "
                f"{chains.effective_size.min():.0f}. Do not rely on these draws. Narrow the "
                "ranges, give priors, or estimate less.",
                ModelWarning,
                stacklevel=3,
            )
        return Posterior(
            pd.DataFrame(rows, columns=names).rename_axis("draw"),
            pd.DataFrame(summary, self.values.index),
            {name: kept[..., i] for i, name in enumerate(names)},
            not poor.any(),
        )

    @property
    def facts(self) -> dict[str, Any]:
        """The fit in a few lines, for people to read."""
        facts: dict[str, Any] = {"observations": len(self._means)}
        for noise in self._likelihood.noises:
            label = "noise" if len(self._likelihood.noises) == 1 else f"noise of {noise.headers[0]}"
            facts[label] = noise.name
            if noise.spread_name:
                facts[label] += f", {noise.spread_name} {self.spreads[noise.headers[0]]:.4g}"
        facts |= {"log-likelihood": self.log_likelihood, "sum of squares": self.sum_of_squares}
        return facts | {"starts that agree": f"{self._search.agreeing} of {self._search.starts}"}

    def __reduce__(self) -> tuple[Any, ...]:
        study = self._study._replace(observations=self._study.observations._replace(place=str))
        facts = self.log_likelihood, self.sum_of_squares, self.remarks
        return Fit, (*facts, study, self._search, self._means)

    def __repr__(self) -> str:
        estimates = listed(f"{name} = {value:.4g}" for name, value in self.values.items())
        return f"<Fit {estimates}; log-likelihood {self.log_likelihood:.7g}>"

    def _repr_html_(self) -> str:
        tables = {"Estimates and 95% intervals": self.table}
        tables["Remarks"] = pd.DataFrame({"": self.remarks})
        return html.summary("Fit", self.facts, tables)


def _thinned(chains: Chains, count: int) -> np.ndarray:
    """(chains, length, size), evenly spaced, with at least `count` draws if there are so many."""
    length = chains.values.shape[1]
    kept = min(-(-count // CHAINS), length)
    return chains.values[:, (np.arange(1, kept + 1) * length) // kept - 1]
