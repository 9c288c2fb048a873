import numpy as np
import pytest

from hcvopt_kernels.first_order.halving import extrapolated_error, second_order_error


def test_the_estimate_of_second_order_covers_its_error_even_if_two_meshes_agree():
    errors = 0.25 ** np.arange(3)
    before, change = -np.diff(errors)
    estimates = second_order_error(before, 0.0), second_order_error(before, change)
    assert errors[-1] < estimates[0] <= estimates[1] < 3 * errors[-1]


@pytest.mark.parametrize("order", [3, 3.5, 4, 4.5, 5])
def test_the_estimate_covers_what_extrapolation_leaves_even_if_two_meshes_agree(order):
    errors = 0.5 ** (order * np.arange(3))
    before, change = np.diff(errors)
    assert abs(errors[-1] + change / 15) < extrapolated_error(before, change) < 7 * errors[-1]
    assert abs(errors[-1] + change / 15) < extrapolated_error(before, 0.0)
