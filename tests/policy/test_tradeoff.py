from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from matplotlib.figure import Figure

import hcvopt
from hcvopt import ProblemError, trade_off
from tests.models import scalar

TRESNA = hcvopt.load("tresna")
RATES = {"cost": "C*u^2 + D*v^2", "effect": "-(A*I + B*U)"}
# The optimum of tresna, and the objectives of no effort and of full effort.
BEST, IDLE, FULL = 8864.160325, 9349.216052, 9138.464972


def test_the_trade_off_has_the_closed_form():
    """Maximising wtp*u - u^2 gives u = wtp/2, and discounting scales both totals alike."""
    economics = {"effect": "u", "costs": {"staff": "u^2/2", "drugs": "u^2/2"}, "discount": 1}
    curve = trade_off(scalar("u", u=(0, 1), economics=economics), points=9)
    levels, years = (curve.table["wtp"] / 2).clip(upper=1), 1 - np.exp(-1)
    assert len(levels) == 9
    assert np.hypot(np.diff(levels), np.diff(levels**2)).max() < 0.3
    np.testing.assert_allclose(curve.table["effect"], years * levels, atol=1e-4)
    np.testing.assert_allclose(curve.table["cost"], years * levels**2, atol=1e-4)
    assert [best.controls["u"].mean() for best in curve.solutions] == pytest.approx(
        levels, abs=1e-4
    )
    panel = Figure().subplots()
    assert curve.plot(panel) is panel.figure
    np.testing.assert_array_equal(panel.lines[0].get_ydata(), curve.table["cost"])


def test_the_trade_off_passes_through_the_problems_own_optimum():
    with ThreadPoolExecutor(2) as pool:
        table = trade_off(TRESNA, **RATES, wtp=[100, 1], executor=pool).table
    assert list(table["wtp"]) == [1, 100]
    assert table["effect"][0] - table["cost"][0] == pytest.approx(IDLE - BEST, abs=2e-6 * BEST)
    assert table["effect"][1] - table["cost"][1] == pytest.approx(IDLE - FULL, rel=0.1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: trade_off(TRESNA), r"cost: the problem has none under \[economics\]"),
        (lambda: trade_off(TRESNA, "u", "-J"), "effect, column 2: 'J' is not defined"),
        (lambda: trade_off(TRESNA, **RATES, wtp=-1), "negative"),
        (lambda: trade_off(TRESNA, **RATES, points=1), "from 2 up"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ProblemError, match=message):
        call()


def test_discounting_runs_from_the_start_and_decisions_count():
    economics = {"effect": "u + level", "costs": {"all": "u^2 + level^2"}, "discount": 1}
    sections = {"start_time": 2020, "horizon": 2021, "decisions": {"level": (0, 9)}}
    curve = trade_off(scalar("u", u=(0, 9), economics=economics, **sections), wtp=[4])
    weight = 1 - np.exp(-1)
    assert curve.table.iloc[0].tolist() == pytest.approx([4, 8 * weight, 4 * weight], rel=1e-4)
    assert curve.solutions[0].objective == pytest.approx(8 * weight, rel=2e-6)
