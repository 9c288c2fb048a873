import numpy as np
import pytest

from hcvopt_kernels.halving import fourth_order_error, second_order_error


@pytest.mark.parametrize(("estimate", "order"), [(second_order_error, 2), (fourth_order_error, 4)])
def test_an_estimate_covers_the_error_of_its_order_even_if_two_meshes_agree(estimate, order):
    errors = 0.5 ** (order * np.arange(3))
    before, change = -np.diff(errors)
    assert errors[-1] < estimate(before, 0.0) <= estimate(before, change) < 3 * errors[-1]
