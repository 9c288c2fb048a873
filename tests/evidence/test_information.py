import pickle

import numpy as np
import pandas as pd
import pytest

from hcvopt import Problem, ProblemError, evppi, latin_hypercube, value_of_information

INPUTS = pd.DataFrame(np.random.default_rng(0).normal(size=(20_000, 3)), columns=["x1", "x2", "x3"])
X1, X2, X3 = (INPUTS[name] for name in INPUTS)


def against_nothing(gain):
    return pd.DataFrame({"wait": 0.0, "act": gain})


@pytest.mark.parametrize(
    ("gain", "of", "exact"),
    [
        (X1 + 2 * X2, ["x1"], 0.3989),
        (X1 + 2 * X2, "x2", 0.7979),
        (X1 + 2 * X2, ["x1", "x2"], 0.8921),
        (X1 + 2 * X2, None, 0.8921),
        (X1 + 2 * X2, ["x3"], 0.0),
        (X1**2 - 1 + X2, ["x1"], 0.4839),
        (X1 * X2 + X3, ["x1", "x2"], 1 / np.pi),
        (X1 * X2 * X3, ["x1", "x2", "x3"], (2 / np.pi) ** 1.5 / 2),
    ],
)
def test_closed_forms(gain, of, exact):
    found = evppi(INPUTS, against_nothing(gain), of=of)
    assert isinstance(found, float)
    assert 0 < found.standard_error < 0.02
    assert found == pytest.approx(exact, abs=3 * found.standard_error)


def test_the_standard_error_is_the_spread_over_samples():
    benefits = against_nothing(0.5 + X1 + 2 * X2)
    parts = np.split(np.arange(len(INPUTS)), 40)
    found = [evppi(INPUTS.iloc[rows], benefits.iloc[rows], ["x1"]) for rows in parts]
    assert np.mean([each.standard_error for each in found]) == pytest.approx(np.std(found), rel=0.3)
    assert pickle.loads(pickle.dumps(found[0])).standard_error == found[0].standard_error


def test_skewed_discrete_and_constant_inputs_and_shared_noise():
    inputs = pd.DataFrame({"skewed": np.exp(2 * X1), "coin": 1.0 * (X1 > 0), "fixed": 3.0})
    benefits = against_nothing(X1 + X2).add(1e6 + 1e4 * X3, axis=0)
    for name in "skewed", "coin":
        assert evppi(inputs, benefits, name) == pytest.approx(0.3989, abs=0.02)
    assert evppi(inputs, benefits, "fixed") == pytest.approx(0, abs=1e-9)


def test_rows_pair_by_their_labels_and_a_stem_means_its_cells():
    inputs = INPUTS[:500].rename_axis("draw").rename(columns={"x1": "b[a,b]", "x2": "b[a,c]"})
    benefits = against_nothing(X1 + X2)[:500].rename_axis("draw")
    expected = evppi(inputs, benefits, ["b[a, b]", "b[a,c]"])
    assert evppi(inputs, benefits[::-1], "b") == expected


@pytest.mark.parametrize(
    ("inputs", "benefits", "of", "message"),
    [
        (INPUTS, against_nothing(X1), ["X1"], "'X1' is not a column.*Did you mean 'x1'"),
        (INPUTS, against_nothing(X1), [], "at least one"),
        (INPUTS, against_nothing(X1)[1:], ["x1"], "has 19999 rows"),
        (INPUTS, X1, ["x1"], "two strategies or more"),
        (INPUTS, against_nothing(X1.where(X1.index != 7)), ["x1"], "row 7, column 'act'"),
        (INPUTS[:9], against_nothing(X1)[:9], ["x1"], "too few"),
    ],
)
def test_bad_tables(inputs, benefits, of, message):
    with pytest.raises(ProblemError, match=message):
        evppi(inputs, benefits, of)


def test_the_value_of_waiting_is_the_variance_that_is_learnt():
    # The best u is the mean of a + 2*b given what is known, and the cost is what is left to vary.
    problem = Problem(
        horizon=1,
        states={"x": 0},
        parameters={"a": 0, "b": 0, "c": 0},
        controls={"u": [-9, 9]},
        dynamics={"x": "c"},
        objective={"running": "1 + (u - a - 2*b)^2"},
    )
    draws = latin_hypercube(dict.fromkeys("abc", (-1, 1)), 512)
    for of, exact in (
        (None, np.var(draws["a"] + 2 * draws["b"])),
        ("a", 1 / 3),
        (["b"], 4 / 3),
        ("c", 0),
    ):
        found = value_of_information(problem, draws, of, threads=1)
        assert found == pytest.approx(exact, abs=3 * found.standard_error)
        assert found.standard_error < 0.1
