"""PRCC against its definition, and Latin hypercube samples."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import stats

import hcvopt
from hcvopt import ModelWarning, ProblemError

pytestmark = pytest.mark.filterwarnings("error")


def study(rows=200, seed=0):
    random = np.random.default_rng(seed)
    inputs = pd.DataFrame(random.random((rows, 3)), columns=list("abc"))
    return inputs, np.exp(2 * inputs["a"]) - 3 * inputs["b"] + random.normal(0, 0.5, rows)


def by_definition(inputs, output, name):
    ranks = inputs.apply(stats.rankdata)
    others = np.column_stack([np.ones(len(ranks)), ranks.drop(columns=name)])
    pair = np.column_stack([ranks[name], stats.rankdata(output)])
    return np.corrcoef((pair - others @ np.linalg.lstsq(others, pair)[0]).T)[0, 1]


def test_it_is_the_correlation_of_residual_mid_ranks():
    inputs, output = study(40)
    inputs, output = inputs.round(1).assign(c=inputs["c"] > 0.5) * 1e8, output.round()
    table = hcvopt.prcc(inputs, output)
    r = np.array([by_definition(inputs, output, name) for name in inputs])
    assert list(table.index) == list("abc")
    assert table["prcc"].to_numpy() == approx(r, abs=1e-12)
    t = r * np.sqrt(36 / (1 - r**2))
    assert table["p_value"].to_numpy() == approx(2 * stats.t.sf(abs(t), 36), rel=1e-8, abs=0)
    assert table["low"].to_numpy() == approx(np.tanh(np.arctanh(r) - 1.959964 / np.sqrt(35)))


def test_one_input_is_spearman():
    inputs, output = study()
    row = hcvopt.prcc(inputs[["b"]], output).loc["b"]
    assert [row["prcc"], row["p_value"]] == approx(list(stats.spearmanr(inputs["b"], output)))


def test_intervals_cover_an_idle_input_as_often_as_they_claim():
    rows = [hcvopt.prcc(*study(30, seed), confidence=0.8).loc["c"] for seed in range(200)]
    assert np.mean([row["low"] < 0 < row["high"] for row in rows]) == approx(0.8, abs=0.07)


def test_an_output_of_one_input_alone():
    inputs, _ = study()
    table = hcvopt.prcc(inputs, -(inputs["a"] ** 3))
    assert list(table["prcc"]) == approx([-1, 0, 0])
    assert list(table["p_value"]) == approx([0, 1, 1])


def test_constant_and_duplicate_inputs_get_nan_and_leave_the_others_alone():
    inputs, output = study()
    with pytest.warns(ModelWarning, match="No PRCC for b, fixed, twin"):
        table = hcvopt.prcc(inputs.assign(fixed=0.1, twin=-inputs["b"]), output)
    assert table.loc[["b", "fixed", "twin"], ["prcc", "p_value"]].isna().all(axis=None)
    pd.testing.assert_frame_equal(table.loc[["a", "c"]], hcvopt.prcc(inputs, output).drop("b"))


def test_a_constant_output_has_none():
    inputs, output = study()
    with pytest.warns(ModelWarning, match="output is constant"):
        assert hcvopt.prcc(inputs, 0 * output)["prcc"].isna().all()
    with pytest.warns(ModelWarning, match="No PRCC"):
        assert hcvopt.prcc(0 * inputs, output)["prcc"].isna().all()


def test_missing_samples_are_left_out_with_a_warning():
    inputs, output = study()
    expected = hcvopt.prcc(inputs[3:], output[3:])
    inputs.loc[0, "a"], output[1], output[2] = np.nan, np.nan, np.inf
    with pytest.warns(ModelWarning, match="3 of 200"):
        pd.testing.assert_frame_equal(hcvopt.prcc(inputs, output), expected)


def test_the_output_is_matched_by_label_position_or_name():
    inputs, output = study()
    expected = hcvopt.prcc(inputs, output)
    for arguments in [
        (inputs, output[::-1]),
        (inputs.set_axis(inputs.index + 5), list(output)),
        (inputs.assign(y=output), "y"),
        (inputs.to_dict("list"), output.to_numpy()[:, None]),
    ]:
        pd.testing.assert_frame_equal(hcvopt.prcc(*arguments), expected)


@pytest.mark.parametrize("rows", [60, 5000])
def test_a_turn_is_warned_of(rows):
    inputs, _ = study(rows)
    with pytest.warns(ModelWarning, match="not monotone in a,"):
        table = hcvopt.prcc(inputs, 8 * (inputs["a"] - 0.5) ** 2 + inputs["b"])
    assert list(table["monotone"]) == [False, True, True]
    assert hcvopt.prcc(inputs, inputs["a"] ** 9 / inputs["b"])["monotone"].all()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda x, y: (x[:5], y[:5]), "at least 6 samples"),
        (lambda x, y: (x, y * np.nan), "but has 0"),
        (lambda x, y: (x, y[1:]), "each of the 200 samples"),
        (lambda x, y: (x, 3.0), "expected a table"),
        (lambda x, y: (x.assign(b="high"), y), "inputs.b: 'high' is not a number"),
        (lambda x, y: (x.set_axis(list("aab"), axis=1), y), "two columns"),
        (lambda x, y: (x[1:], y[:-1].set_axis(y.index[1:] + 1)), "labelled differently"),
        (lambda x, y: (x[:0], y[:0]), "empty"),
    ],
)
def test_refusals(change, message):
    with pytest.raises(ProblemError, match=message):
        hcvopt.prcc(*change(*study()))


def test_a_latin_hypercube_has_one_sample_in_each_stratum_and_repeats_with_its_seed():
    ranges = {"a": (2, 4), "b": stats.gamma(3), "c": stats.Normal(mu=1, sigma=2)}
    samples = hcvopt.latin_hypercube(ranges, 50, seed=3)
    for shares in (
        (samples["a"] - 2) / 2,
        ranges["b"].cdf(samples["b"]),
        ranges["c"].cdf(samples["c"]),
    ):
        assert sorted(np.floor(50 * shares)) == list(range(50))
    assert samples.equals(hcvopt.latin_hypercube(ranges, 50, seed=3))
    assert not samples.equals(hcvopt.latin_hypercube(ranges, 50, seed=4))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (({"a": (2, 1)},), "reversed"),
        (({"a": (0, np.inf)},), "finite"),
        (({"a": 1},), r"\[low, high\]"),
        (({"a": stats.gamma},), "valid parameters"),
        (({"a": stats.norm(0, -1)},), "valid parameters"),
        (({},), "at least one"),
        (({"a": (0, 1)}, 0), "samples"),
        (({"a": (0, 1)}, 10**12), "limit"),
        (({"a": (0, 1)}, 10, -1), "seed"),
    ],
)
def test_bad_ranges(arguments, message):
    with pytest.raises(ProblemError, match=message):
        hcvopt.latin_hypercube(*arguments)
