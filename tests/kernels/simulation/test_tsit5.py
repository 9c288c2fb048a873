import numpy as np
import pytest

from hcvopt import Problem
from hcvopt.codegen.entries import LANES
from hcvopt.solvers.simulation.integrate import explicit_runs, plan_segments
from hcvopt.solvers.simulation.lowering import core_of

DECAY = Problem(horizon=3, states={"x": 1}, dynamics={"x": "-t*x^2"}, objective={"running": "t*x"})


@pytest.mark.parametrize("width", [1, LANES])
def test_a_twin_halves_each_step_and_leaves_the_first_run_as_it_was(width):
    core, starts, times = core_of(DECAY), np.linspace(0.5, 9, LANES + 3), np.array([1.0, 3.0])
    plan, rows = plan_segments(core, None, times), np.column_stack([starts, 0 * starts + 3])
    (alone,) = explicit_runs(core, plan, rows, 1e-6, width)
    first, twin = explicit_runs(core, plan, rows, 1e-6, width, twin=True)
    np.testing.assert_array_equal(first.endings, alone.endings)
    np.testing.assert_array_equal(twin.steps, 2 * first.steps)

    growth = 1 + starts[:, None] * times**2 / 2
    exact = np.stack([starts[:, None] / growth, np.log(growth)], axis=-1)
    errors = [np.abs(run.reports / exact - 1).max() for run in (first, twin)]
    assert 16 * errors[1] < errors[0] < 1e-5
    np.testing.assert_array_equal(twin.objective, twin.reports[:, -1, 1])
