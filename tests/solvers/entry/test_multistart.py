import time

import pytest

import hcvopt
from tests.models import scalar

# Each well of the decision is a local optimum.
WELLS = scalar(
    "u", x="level", start_time=2020, horizon=2021, decisions={"level": (-2, 2)},
    objective={"running": "u^2", "terminal": "1 + (level^2 - 1)^2 + level/10"},
)  # fmt: skip


def test_decisions_start_from_several_places():
    optima = hcvopt.multistart(WELLS)
    assert [best.decisions["level"] for best in optima] == pytest.approx(
        [-1.0123, 0.9873], abs=1e-3
    )


def test_the_time_limit_covers_all_starts():
    hcvopt.solve(WELLS)
    began = time.monotonic()
    with pytest.raises(hcvopt.SolveError, match=r"starts are left.*0\.2 s") as caught:
        hcvopt.multistart(WELLS, starts=10**9, time_limit=0.2)
    assert caught.value.status == "time limit" and time.monotonic() > began + 0.2
