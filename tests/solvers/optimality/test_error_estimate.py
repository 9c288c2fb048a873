"""The estimate against the true error, where a cap is touched between a method's points."""

import numpy as np
import pytest

import hcvopt
from hcvopt_kernels.refinement.violations import highest
from tests.models import METHODS
from tests.solvers.sweep.reduced.test_method import VARIANTS, reference


@pytest.mark.parametrize("place", [0.02, 0.3, 0.97])
def test_a_peak_between_the_points_is_found(place):
    values = 1 - (np.linspace(0, 1, 13) - place) ** 2
    assert highest(values, True) == pytest.approx(1, abs=1e-14)


@pytest.mark.parametrize("method", METHODS)
def test_a_cap_that_is_only_touched(method):
    found = hcvopt.solve(VARIANTS["cap"], method)
    error = abs(found.objective / reference("cap", 1e-8).objective - 1)
    assert error <= 1.5 * found.error_estimate + 1e-8
