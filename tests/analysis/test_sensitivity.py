"""Sensitivity studies on the batch kernels, against closed forms."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from pytest import approx

import hcvopt
from hcvopt import ModelWarning, ProblemError

pytestmark = pytest.mark.filterwarnings("ignore:.*not monotone")

TRESNA = hcvopt.load("tresna")


def uneducated(samples, t, v):
    x = samples.to_dict("series")
    exit_rate = x.get("mu", 0.009) + v * x.get("eta", 0.0025)
    limit = x.get("lambda1", 2) / exit_rate
    return limit + (x.get("U", 3) - limit) * np.exp(-exit_rate * t)


def test_a_state_over_time():
    study = hcvopt.sensitivity(TRESNA, "U", samples=100, times=[0, 10, 100], controls="full")
    assert set(TRESNA.parameters) - set(study.samples) == set("ABCD")
    assert study.over_time.loc[0.0, "prcc"].isna().all()
    for t in (10, 100):
        exact = uneducated(study.samples, t, 1)
        assert study.values[t].to_numpy() == approx(exact.to_numpy(), rel=1e-7)
        pd.testing.assert_frame_equal(study.over_time.loc[t], hcvopt.prcc(study.samples, exact))
    pd.testing.assert_frame_equal(study.prcc, study.over_time.loc[100])


def test_an_expression_sees_the_sampled_parameters_controls_and_initial_states():
    ranges = {"eta": (0.01, 0.1), "v": (0.2, 1), "U": (1, 50)}
    study = hcvopt.sensitivity(TRESNA, "eta*v*U + u", ranges, samples=20, controls={"u": 0.5})
    x = study.samples
    exact = x["eta"] * x["v"] * uneducated(x, 100, x["v"]) + 0.5
    assert study.values[100].to_numpy() == approx(exact.to_numpy(), rel=1e-7)


def test_r0_of_each_sample():
    study = hcvopt.sensitivity(TRESNA, "R0", samples=200, controls="full")
    formula = "gamma*Lambda*alpha*lambda1/((lambda1 + lambda2)*(eta + mu)*(zeta + r + mu_H))"
    assert study.values["R0"].to_numpy() == approx(study.samples.eval(formula).to_numpy())
    assert study.over_time is None


def test_samples_without_an_r0_are_left_out():
    shah = hcvopt.load("shah").with_values(nu=0)
    with pytest.warns(ModelWarning, match="10 of 50 samples"):
        study = hcvopt.sensitivity(shah, "R0", {"nu": (0, 0.0125)}, samples=50)
    assert study.prcc.loc["nu", "prcc"] == approx(1)


def test_the_optimum_is_solved_for_each_sample_on_any_executor():
    ranges = {"C": (1, 10), "zeta": (0.05, 0.15)}
    with ThreadPoolExecutor(1) as executor:
        best = hcvopt.sensitivity(TRESNA, "optimum", ranges, samples=30, executor=executor)
    fixed = hcvopt.sensitivity(TRESNA, "objective", ranges, samples=30, controls="full", threads=1)
    alone = hcvopt.solve(TRESNA.with_values(**best.samples.iloc[0])).objective
    assert best.values["optimum"][0] == approx(alone, rel=2e-6)
    assert (best.values["optimum"] < fixed.values["objective"]).all()
    assert list(np.sign(best.prcc["prcc"])) == [1, -1]


def test_rounding_in_a_conserved_total_is_not_correlated():
    with pytest.warns(ModelWarning, match="output is constant"):
        study = hcvopt.sensitivity(hcvopt.load("moneim"), "S + I1 + I2", {"k1": (1e-7, 3e-7)})
    assert study.prcc["prcc"].isna().all()


def test_plots_draw_on_the_axes_given():
    study = hcvopt.sensitivity(TRESNA, "U", {"mu": (0, 0.01), "lambda1": (1, 3)}, samples=20)
    figure = Figure()
    bars, lines, branches = figure.subplots(1, 3)
    assert study.plot_tornado(bars) is study.plot_over_time(lines) is figure
    assert [bar.get_width() for bar in bars.patches] == list(study.prcc["prcc"])
    assert len(lines.lines) == 2
    scan = hcvopt.bifurcation(TRESNA, "alpha", [0.001, 0.072])
    assert hcvopt.plot_bifurcation(scan, axes=branches) is figure
    assert branches.dataLim.y1 == approx(scan["I"].max())


@pytest.mark.parametrize(
    ("output", "options", "message"),
    [
        ("J", {}, "output"),
        ("I", {"ranges": {"alfa": (0, 1)}}, "Did you mean 'alpha'"),
        ("I", {"ranges": {"u": (0, 2)}}, "bounds"),
        ("I", {"ranges": {"horizon": (50, 60)}}, "horizon"),
        ("I", {"spread": 25}, "spread"),
        ("I", {"times": [200]}, "outside the horizon"),
        ("I", {"samples": 5}, "at least"),
        ("I", {"time": 0}, "for R0"),
        ("R0", {"times": [1]}, "does not change with time"),
        ("optimum", {"controls": "full"}, "chooses its own"),
    ],
)
def test_refusals(output, options, message):
    with pytest.raises(ProblemError, match=message):
        hcvopt.sensitivity(TRESNA, output, **options)
