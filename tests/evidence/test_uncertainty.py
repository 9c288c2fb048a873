import numpy as np
import pandas as pd
import pytest
from scipy import signal, stats

from hcvopt import ModelWarning, fit
from hcvopt.evidence.mixing import effective_size, r_hat
from tests.evidence.models import DECAY, LINE, TIMES, table
from tests.fits import CASES, fit_case

pytestmark = pytest.mark.filterwarnings("error")
SCHOOL = CASES["school_poisson"]


def test_intervals_of_the_school():
    intervals = fit_case("school_poisson").intervals
    for name, ends in SCHOOL["intervals"].items():
        assert list(intervals.loc[name, ["low", "high"]]) == pytest.approx(ends, rel=1e-5)


def test_a_line_has_students_intervals_and_posterior():
    y = 3 + 0.5 * TIMES + np.random.default_rng(0).normal(size=10)
    found, line = (
        fit(LINE, table(x=y), {"slope": (-9, 9), "x": (-50, 50)}),
        stats.linregress(TIMES, y),
    )
    exact = stats.t(8, [line.slope, line.intercept], [line.stderr, line.intercept_stderr])
    assert pytest.approx(np.array(exact.interval(0.95)), abs=1e-4) == found.intervals.to_numpy().T
    for shares in exact.cdf(found.draws(4000)).T:
        assert stats.kstest(shares, "uniform").statistic < 0.03


@pytest.mark.parametrize("seed", range(3))
def test_draws_of_the_school(seed):
    posterior, known = fit_case("school_poisson").posterior(4000, seed), SCHOOL["posterior"]
    draws, sds = posterior.draws, pd.Series(known["sd"])
    assert draws.shape == (4000, 2)
    assert ((draws.mean() - pd.Series(known["mean"])) / sds).abs().max() < 0.06
    assert dict(draws.std()) == pytest.approx(known["sd"], rel=0.04)
    assert draws.corr().iloc[0, 1] == pytest.approx(known["correlation"], abs=0.05)
    assert posterior.mixed
    assert (posterior.summary["r_hat"] < 1.01).all()
    assert posterior.chains["beta"].shape == (16, 250)
    assert effective_size(posterior.chains["beta"]) > 2500


def test_a_gamma_prior_on_a_poisson_rate_is_conjugate():
    counts = np.array([0, 1, 0, 0, 2, 0, 0, 1, 0, 0])
    given = table(y=counts), {"slope": stats.gamma(2, scale=0.5)}, {"y": "total(slope)"}, "poisson"
    draws = fit(LINE, *given).draws(4000)["slope"]
    assert stats.kstest(draws, stats.gamma(2 + 4, scale=1 / 12).cdf).statistic < 0.03


def test_a_posterior_that_leans_on_its_bound():
    with pytest.warns(ModelWarning, match="lower bound"):
        found = fit(LINE, table(y=0 * TIMES), {"slope": (0, 100)}, {"y": "total(slope)"}, "poisson")
    assert list(found.intervals.loc["slope"]) == pytest.approx([0, 3.841459 / 20], rel=1e-3)
    assert stats.kstest(found.draws(4000)["slope"], stats.expon(scale=0.1).cdf).statistic < 0.03


def test_a_searched_spread_is_integrated_out():
    y = np.array([140, 30, 61, 12, 31, 22, 5, 9, 14, 1])
    found = fit(DECAY, table(x=y), {"k": (0.01, 1)}, noise="negative binomial")
    k, variation = np.linspace(0.01, 1, 300), np.linspace(0.01, 4, 200)
    size, mean = variation[:, None, None] ** -2, 100 * np.exp(-k[:, None] * TIMES)
    density = np.exp(stats.nbinom.logpmf(y, size, size / (size + mean)).sum(axis=2)).sum(axis=0)
    centre = np.average(k, weights=density)
    sd = np.average((k - centre) ** 2, weights=density) ** 0.5
    draws = found.draws(4000)
    assert list(draws) == ["k"]
    assert draws["k"].mean() == pytest.approx(centre, abs=0.06 * sd)
    assert draws["k"].std() == pytest.approx(sd, rel=0.06)


def test_draws_follow_their_seed():
    one, other = fit_case("eyam"), fit_case("eyam")
    assert one.draws(30, seed=1).equals(other.draws(30, seed=1))
    assert not one.draws(30, seed=2).equals(other.draws(30, seed=1))


def test_warns_when_the_chains_have_not_mixed(monkeypatch):
    monkeypatch.setattr("hcvopt.evidence.sampling._MOST_ADAPTATIONS", 0)
    monkeypatch.setattr("hcvopt.evidence.sampling._MOST_THINNING", 1)
    with pytest.warns(ModelWarning, match="have not mixed for .*R-hat reaches"):
        assert not fit_case("lynx_hare").posterior(100).mixed


def test_diagnostics_of_known_chains():
    noise = np.random.default_rng(0).normal(size=(8, 4000))
    chains = signal.lfilter([1], [1, -0.6], noise)
    assert effective_size(chains) == pytest.approx(chains.size * 0.4 / 1.6, rel=0.1)
    assert r_hat(chains) < 1.005
    assert r_hat(chains + np.arange(8)[:, None] % 2) > 1.05
    assert r_hat(chains * (1 + 2 * (np.arange(8)[:, None] % 2))) > 1.05
