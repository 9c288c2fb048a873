import numpy as np
import pytest

from hcvopt.solvers.results.detail import Detail, at_rows
from hcvopt.solvers.trajectories.curve import Curve
from hcvopt.solvers.trajectories.path import Path

EDGES = np.array([0, 0.123, 0.777, 1])


@pytest.mark.parametrize("terms", [1, 3, 6])
def test_rows_have_the_bits_of_their_curve(terms):
    curve = Curve(EDGES, np.random.default_rng(0).normal(size=(3, terms, 4)))
    times = np.sort([*EDGES, *np.linspace(-0.1, 1.1, 13)])
    np.testing.assert_array_equal(at_rows(curve, times), curve(times))


def test_only_a_jump_that_shows_gets_a_row_on_each_side():
    controls = Curve.constant(EDGES, np.array([[5, 1e-6], [5.001, 1e-6], [5.001, 0]]))
    times = Detail.of(Path(controls, controls, controls, np.empty(0), controls)).times
    assert np.setdiff1d(times, np.arange(201) / 200).tolist() == [0.777 - 1e-9, 0.777]
