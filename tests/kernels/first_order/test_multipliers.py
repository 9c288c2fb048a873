import numpy as np
import pytest

from hcvopt_kernels.first_order.multipliers import (
    FIRMER,
    MAX_ROUNDS,
    next_round,
    set_penalties,
    update_multipliers,
)


def test_the_rounds_find_the_price_of_a_constraint():
    """The least x^2 with x = 3 has the price -6. Each descent is in closed form."""
    prices, ranges, firmness, before = np.zeros(2), np.array([50.0]), FIRMER, 0.0
    for _ in range(MAX_ROUNDS):
        set_penalties(1, prices, ranges, 9.0, firmness)
        x = (3 * prices[1] - prices[0]) / (2 + prices[1])
        violation, price = update_multipliers(1, prices, ranges, np.array([x - 3]), True)
        firmness, unmet = next_round(firmness, before, violation, price, 1e-9, 9.0)
        before = violation
        if not unmet:
            break
    assert not unmet and firmness > FIRMER
    assert (x, prices[0]) == pytest.approx((3, -6), rel=1e-8)
