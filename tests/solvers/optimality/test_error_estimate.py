"""The estimate against the true error, where a cap is touched between a method's points."""

import numpy as np
import pytest

import hcvopt
from hcvopt_kernels.audit import worst_excesses
from tests.models import METHODS
from tests.solvers.sweep.reduced.test_method import VARIANTS, reference


@pytest.mark.parametrize("place", [0.02, 0.3, 0.97])
def test_a_peak_between_the_points_is_found(place):
    left = (2 - (np.linspace(0, 1, 13) - place) ** 2).reshape(1, -1, 1)
    worst, sizes, flag = np.empty((1, 1)), np.empty(1), np.ones(1, bool)
    worst_excesses(left, np.ones_like(left), ~flag, flag, worst, sizes)
    assert worst * sizes == pytest.approx(1, abs=1e-14)


@pytest.mark.parametrize("method", METHODS)
def test_a_cap_that_is_only_touched(method):
    found = hcvopt.solve(VARIANTS["cap"], method)
    error = abs(found.objective / reference("cap", 1e-8).objective - 1)
    assert error <= 1.5 * found.error_estimate + 1e-8
