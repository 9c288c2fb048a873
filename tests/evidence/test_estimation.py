import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize, stats

import hcvopt
from hcvopt import ModelWarning, Problem, ProblemError, SolveError, fit
from tests.evidence.models import DECAY, LINE, TIMES, table
from tests.fits import CASES, fit_case, measure_of, problem_and_data

pytestmark = pytest.mark.filterwarnings("error", "ignore:The estimate of k5")
BOTH = {"k": (1e-3, 10), "x": (1, 1000)}


@pytest.mark.parametrize("name", CASES)
def test_published_fits_from_any_seed(name):
    case, measure = CASES[name], measure_of(name)
    for seed in range(5):
        found = fit_case(name, seed=seed)
        assert getattr(found, measure) == pytest.approx(case[measure], rel=1e-7)
        assert dict(found.values) == pytest.approx(case["best"], rel=1e-4)
    assert found.problem == problem_and_data(name)[0].with_values(**found.values)


def test_needs_no_starting_value_and_no_scale():
    wrong = problem_and_data("school_poisson")[0].with_values(beta=500, gamma=1e-5)
    found = fit_case(
        "school_poisson", problem=wrong, estimate={"beta": (1e-6, 20), "gamma": (0, 20)}
    )
    assert dict(found.values) == pytest.approx(CASES["school_poisson"]["best"], rel=1e-5)


@pytest.mark.parametrize("noise", ["normal", "lognormal", "poisson", "negative binomial"])
def test_each_noise_agrees_with_scipy(noise):
    y = np.array([212, 90, 141, 60, 71, 22, 30, 9, 14, 3])

    def log_likelihood(k, x, spread):
        mean = x * np.exp(-k * TIMES)
        return {
            "normal": lambda: stats.norm.logpdf(y, mean, spread),
            "lognormal": lambda: stats.lognorm.logpdf(y, spread, scale=mean),
            "poisson": lambda: stats.poisson.logpmf(y, mean),
            "negative binomial": lambda: stats.nbinom.logpmf(y, spread, spread / (spread + mean)),
        }[noise]().sum()

    found = fit(DECAY, table(x=y), BOTH, noise=noise)
    best = np.array([*found.values, found.spreads.get("x", 1.0)])
    assert found.log_likelihood == pytest.approx(log_likelihood(*best), abs=1e-7)
    other = optimize.minimize(lambda shares: -log_likelihood(*best * shares), [1.05, 0.95, 1.1])
    assert -other.fun == pytest.approx(found.log_likelihood, abs=1e-6)
    assert found.sum_of_squares == pytest.approx(
        ((best[1] * np.exp(-best[0] * TIMES) - y) ** 2).sum()
    )


def test_negative_binomial_without_excess_is_poisson():
    data = table(x=np.rint(300 * np.exp(-0.3 * TIMES)))
    plain, found = (fit(DECAY, data, BOTH, noise=each) for each in ("poisson", "negative-binomial"))
    assert found.log_likelihood == pytest.approx(plain.log_likelihood, abs=1e-4)
    assert found.spreads["x"] > 1e6


def test_surveys_and_counts_for_uneven_intervals_with_gaps():
    times, n = np.array([0, 0.5, 2, 2.5, 5, 9]), np.array([50, 80, 0, 120, 60, 90])
    positive = np.array([50, 70, np.nan, 55, 13, 5])
    deaths = np.array([np.nan, 13, np.nan, 8, 27, 15])
    found = fit(
        DECAY,
        table(times, positive=positive, deaths=deaths, tested=n),
        {"k": (0.01, 5)},
        {"positive": "x/100", "deaths": "total(k*x)"},
        {"positive": "binomial", "deaths": "poisson"},
        trials={"positive": "tested"},
    )

    def cost(k):
        left = np.exp(-k * times)
        counts = stats.poisson.logpmf(deaths[1:], -100 * np.diff(left))
        return -np.nansum(counts) - np.nansum(stats.binom.logpmf(positive, n, left))

    best = optimize.minimize_scalar(cost, (0.2, 0.4), tol=1e-10)
    assert found.values["k"] == pytest.approx(best.x, rel=1e-5)
    assert found.log_likelihood == pytest.approx(-best.fun, abs=1e-7)


def test_one_name_shares_a_spread_and_a_dict_does_not():
    noise = np.array([1, -1] * 5)
    data = table(a=1 + 2 * TIMES + 0.1 * noise, b=1 + 2 * TIMES - noise)
    given = LINE, data, {"slope": (0, 5), "x": (-5, 5)}, {"a": "x", "b": "x"}
    assert fit(*given, "normal").spreads.nunique() == 1
    own = fit(*given, {"a": "normal", "b": "normal"}).spreads
    assert dict(own) == pytest.approx({"a": 0.1, "b": 1}, rel=0.03)


def test_exact_data_are_recovered():
    found = fit(DECAY, table(x=250 * np.exp(-0.37 * TIMES)), BOTH)
    assert list(found.values) == pytest.approx([0.37, 250], rel=1e-7)
    assert found.intervals.loc["k"].to_numpy() == pytest.approx(0.37, rel=1e-5)


def test_a_prior_pulls_the_estimate_but_not_the_likelihood():
    y = np.rint(100 * np.exp(-0.3 * TIMES))

    def log_likelihood(k):
        return stats.poisson.logpmf(y, 100 * np.exp(-k * TIMES)).sum()

    for prior in stats.norm(0.5, 0.01), stats.lognorm(0.1, scale=0.2), stats.Normal(mu=0.4):
        found = fit(DECAY, table(x=y), {"k": prior}, noise="poisson")
        cost = lambda k, prior=prior: -log_likelihood(k) - prior.logpdf(k)  # noqa: E731
        best = optimize.minimize_scalar(cost, (0.25, 0.35)).x
        assert found.values["k"] == pytest.approx(best, rel=1e-5)
        assert found.log_likelihood == pytest.approx(log_likelihood(best), abs=1e-3)


def test_strata_derived_values_a_steady_start_and_controls_in_calendar_years():
    problem = Problem(
        start_time=2020,
        horizon=2030,
        steady_start=True,
        indices={"age": ["young", "old"]},
        states={"I[age]": 1},
        parameters={"inflow[age]": 1, "stay": 1, "rate": "1/stay"},
        controls={"treat": [0, 1]},
        flows={
            "onset": {"to": "I", "amount": "inflow"},
            "cure": {"from": "I", "rate": "rate + treat"},
        },
    )
    # I starts at inflow*stay, and from 2022 it falls to inflow/(1/stay + 0.5).
    late = np.maximum(TIMES - 2, 0)
    shape = 4 / 3 + (4 - 4 / 3) * np.exp(-0.75 * late)
    cured = 40 * np.diff(TIMES, prepend=0) - 40 * np.diff(shape, prepend=4)
    found = fit(
        problem,
        table(2020 + TIMES, young=30 * shape, cured=cured),
        {"inflow": (0, 100), "stay": (0.1, 50)},
        {"young": "I[young]", "cured": "sum(total(cure))"},
        controls={"treat": {"times": [2020, 2022], "values": [0, 0.5], "interpolation": "step"}},
    )
    expected = {"inflow[young]": 30, "inflow[old]": 10, "stay": 4}
    assert dict(found.values) == pytest.approx(expected, rel=1e-6)
    assert found.problem.parameters["rate"] == pytest.approx(0.25)
    assert found.residuals["time"].min() == 2021


def test_a_stiff_model_with_rates_over_nine_orders_of_magnitude():
    robertson = Problem(
        horizon=1e4,
        states={"a": 1, "b": 0, "c": 0},
        parameters={"k1": 1, "k2": 1, "k3": 1},
        dynamics={"a": "k3*b*c - k1*a", "b": "k1*a - k3*b*c - k2*b^2", "c": "k2*b^2"},
    )

    def rates(_, y):
        first, second = 1e4 * y[1] * y[2] - 0.04 * y[0], 3e7 * y[1] ** 2
        return first, -first - second, second

    times = np.logspace(-3, 4, 15)
    a, b, _ = integrate.solve_ivp(
        rates, (0, 1e4), [1, 0, 0], "LSODA", times, rtol=1e-10, atol=1e-16
    ).y
    ranges = dict.fromkeys(robertson.parameters, (1e-3, 1e9))
    found = fit(robertson, table(times, a=a, b=b), ranges, noise="lognormal")
    assert list(found.values) == pytest.approx([0.04, 3e7, 1e4], rel=1e-5)


def test_the_date_of_a_change():
    problem = LINE.replace(
        parameters={"slope": 1, "date": 9}, dynamics={"x": "slope*step(t - date)"}
    )
    data = table(x=1 + 2 * np.maximum(TIMES - 3.6, 0) + 1e-3 * (-1) ** TIMES)
    found = fit(problem, data, {"slope": (0, 10), "date": (0, 10)})
    assert list(found.values) == pytest.approx([2, 3.6], abs=1e-3)


def test_a_total_sees_a_brief_window():
    data = table(
        [10, 10], y=np.array([0.99, 1.01]) * 100 * (np.exp(-7 * 0.3) - np.exp(-7.01 * 0.3))
    )
    found = fit(DECAY, data, {"k": (0.2, 1)}, {"y": "total(k*x*step(t - 7)*step(7.01 - t))"})
    assert found.values["k"] == pytest.approx(0.3, rel=1e-5)


def test_a_large_model_takes_one_direction_in_each_lane(monkeypatch):
    monkeypatch.setattr("hcvopt.evidence.prediction._MOST_TANGENTS", 0)
    assert fit_case("eyam").sum_of_squares == pytest.approx(CASES["eyam"]["sum_of_squares"])


def test_says_when_an_estimate_sits_on_its_bound():
    with pytest.warns(ModelWarning, match="k5 sits on its lower bound, 0"):
        assert fit_case("methanol").values["k5"] == 0
    with pytest.warns(ModelWarning, match="k sits on its upper bound, 0.2"):
        found = fit(DECAY, table(x=np.rint(100 * np.exp(-0.3 * TIMES))), {"k": (0.1, 0.2)})
    assert found.intervals.loc["k", "high"] == 0.2
    assert len(found.remarks) == 1


def test_says_what_the_data_cannot_tell():
    ranges = {"beta": (0.1, 5), "gamma": (0.05, 2), "N": (500, 1000), "R": (0, 10)}
    with pytest.warns(ModelWarning) as caught:
        found = fit_case("school_poisson", estimate=ranges)
    said = " ".join(str(each.message) for each in caught)
    assert "cannot tell beta and N apart" in said
    assert "next to nothing about R." in said
    assert found.log_likelihood == pytest.approx(CASES["school_poisson"]["log_likelihood"])
    assert found.intervals.loc[["N", "R"]].to_numpy().tolist() == [[500, 1000], [0, 10]]


def test_two_equal_fits_are_both_in_the_interval_and_the_draws():
    data = table(y=(2 * TIMES) ** 2 + 5 * (-1) ** TIMES)
    with pytest.warns(ModelWarning, match="cannot tell this fit from another"):
        found = fit(LINE.with_values(x=0), data, {"slope": (-5, 5)}, {"y": "x^2"})
    low, high = found.intervals.loc["slope"]
    assert low == pytest.approx(-high, rel=1e-4)
    assert (found.draws(2000)["slope"] > 0).mean() == pytest.approx(0.5, abs=0.05)


def test_an_impossible_observation_is_no_fit():
    with pytest.raises(SolveError, match="row 0, column 'y': even the best fit predicts 0 "):
        fit(DECAY, table([0, 1], y=[5, 7]), {"k": (0.1, 1)}, {"y": "total(k*x)"}, "poisson")
    with pytest.raises(SolveError, match="no finite value"):
        fit(DECAY, table(y=TIMES), {"k": (0.1, 1)}, {"y": "log(-x)"})


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"estimate": {}}, "estimate: expected a dict"),
        ({"estimate": {"kk": (0, 1)}}, "estimate: 'kk' is not a parameter.*Did you mean 'k'"),
        ({"estimate": {"horizon": (1, 2)}}, "horizon cannot be estimated"),
        ({"estimate": {"k": (0, np.inf)}}, "estimate.k: expected a finite range"),
        ({"estimate": {"k": (1, 1)}}, "estimate.k: expected a finite range"),
        ({"estimate": {"k": stats.poisson(3)}}, "estimate.k: expected a continuous"),
        ({"estimate": {"k": stats.gamma}}, "estimate.k: expected a continuous"),
        ({"observe": {"x": "z"}}, "observe.x, column 1: 'z' is not defined"),
        ({"observe": {"x": "total(total(x))"}}, "a total cannot hold another"),
        ({"noise": "poison"}, "Did you mean 'poisson'"),
        ({"noise": {"y": "normal"}}, "noise: 'y' is not a column"),
        ({"noise": "binomial"}, "need their column of sample sizes"),
        (
            {"trials": {"x": "n"}, "data": table(x=TIMES, n=20)},
            "trials: 'x' does not have binomial",
        ),
        ({"controls": {"u": 1}}, "'u' is not a control"),
        ({"starts": 0}, "starts: expected a whole number"),
    ],
)
def test_bad_arguments(changes, message):
    with pytest.raises(ProblemError, match=message):
        fit(**{"problem": DECAY, "data": table(x=TIMES), "estimate": BOTH} | changes)


def test_a_total_belongs_to_observations_alone():
    with pytest.raises(ProblemError, match=r"total\(...\) cannot be used here"):
        DECAY.replace(dynamics={"x": "-total(k*x)"})


def test_shows_itself_and_survives_pickling():
    found = fit_case("school_poisson")
    assert repr(found) == "<Fit beta = 1.689, gamma = 0.4761; log-likelihood -76.28908>"
    assert "1.7196" in found._repr_html_()
    again = pickle.loads(pickle.dumps(found))
    pd.testing.assert_frame_equal(again.table, found.table)
    pd.testing.assert_frame_equal(again.draws(20), found.draws(20))


def test_the_plot_has_the_data_its_bands_and_its_residuals():
    found = fit_case("eyam")
    upper, _, lower, _ = found.plot().axes
    rows = found.residuals.query("column == 'S'")
    assert list(upper.lines[-1].get_ydata()) == list(rows["observed"])
    assert list(lower.lines[-1].get_ydata()) == list(rows["residual"])
    assert (found.residuals["residual"] ** 2).mean() == pytest.approx(1)
    assert len(upper.collections) == 2
    assert not found.plot(bands=False).axes[0].collections


def test_draws_are_scenarios():
    found = fit_case("school_poisson")
    runs = hcvopt.simulate_batch(found.problem, found.draws(50))
    assert runs["converged"].sum() == 50
    assert runs["I"].mean() == pytest.approx(found.residuals["fitted"].iloc[-1], rel=0.05)
