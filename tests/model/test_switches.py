import pytest

import hcvopt
from hcvopt.model.parser import constant


def test_floor_and_switch_are_arithmetic():
    assert constant("floor(-1.5) + switch(0, 10, 20) + switch(-1, 100, 200)", "x") == 208


@pytest.mark.parametrize("method", ["sweep", "collocation"])
def test_an_optimum_follows_a_staircase_and_ignores_the_branch_not_taken(method):
    problem = hcvopt.Problem(
        horizon=3.5,
        states={"x": 0},
        parameters={"t": 0.9},
        controls={"u": [-9, 9]},
        dynamics={"x": "u + switch(time() - 1, exp(2*log(time() - 0.5)), 0)"},
        objective={"running": "(u - floor(time()/t))^2", "terminal": "x"},
    )
    # u lies 1/2 below the stairs, whose area is 0.9*(1 + 2) + 0.8*3.
    optimum = 5.1 - 3.5 / 4 + (3**3 - 0.5**3) / 3
    assert hcvopt.solve(problem, method=method).objective == pytest.approx(optimum, rel=1e-6)
    assert "floor(time/t) - lambda_x/2" in str(hcvopt.explain(problem))


@pytest.mark.parametrize("rate", ["u - floor(x)", "u - switch(x, 1, 0)"])
def test_a_jump_in_a_state_is_not_optimised(rate):
    sections = {"controls": {"u": [0, 1]}, "objective": {"running": "x"}}
    problem = hcvopt.Problem(horizon=1, states={"x": 1}, dynamics={"x": rate}, **sections)
    with pytest.raises(hcvopt.ProblemError, match="can only be simulated"):
        hcvopt.solve(problem)


def test_a_weekly_pulse_is_integrated_exactly():
    dynamics = {"x": "step(0.01 - (t - 7*floor(t/7)))"}
    problem = hcvopt.Problem(horizon=72, states={"x": 0}, dynamics=dynamics)
    assert hcvopt.simulate(problem).states["x"].iloc[-1] == pytest.approx(0.11, rel=1e-9)
