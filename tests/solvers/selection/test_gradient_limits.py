"""Derivatives where a power or a root meets 0."""

import numpy as np
import pytest

import hcvopt
from hcvopt import ModelWarning
from tests.models import case, scalar

DOSE = case("faults/dose-response")


def gradients(problem):
    found = [hcvopt.solve(problem, method).gradient for method in ("sweep", "collocation")]
    row = hcvopt.solve_batch(problem, {"horizon": [problem.horizon]}, gradient=True).iloc[0]
    return [*found, {name: row[f"d_{name}"] for name in found[0].index}]


@pytest.mark.parametrize("effect", ["C^n/(C^n + K^n)", "1/(1 + (K/C)^n)"])
def test_a_hill_function_of_a_level_that_starts_at_zero(effect):
    problem = DOSE.replace(dynamics={**DOSE.dynamics, "V": f"g*V*(1 - V/1000) - 0.8*V*{effect}"})
    for gradient in gradients(problem):
        assert [gradient["n"], gradient["K"]] == pytest.approx([118.20, 510.976], rel=1e-4)
        # The costate has an infinite curvature at the start, so this one converges slowly.
        assert gradient["C"] == pytest.approx(-121.43, rel=2e-3)


def test_a_slope_that_is_really_infinite_is_warned_of():
    problem = scalar("u", "x^2 + u^2 + sqrt(a) + a^n", parameters={"a": 0, "n": 2})
    with pytest.warns(ModelWarning, match="derivative by 'a' is infinite") as caught:
        found = gradients(problem)
    assert len(caught) == 3 and "in row 0" in str(caught[2].message)
    for gradient in found:
        assert [gradient[name] for name in "xan"] == pytest.approx(
            [2 * np.tanh(1), np.inf, 0], 1e-5
        )


@pytest.mark.parametrize(
    ("cost", "slope"), [("sqrt(z)*sqrt(a*z)", 2.0), ("z*sqrt(z)*a", 0.0), ("sqrt(a*z)", np.inf)]
)
@pytest.mark.filterwarnings("ignore:The derivative by 'z'")
def test_a_state_that_stays_empty(cost, slope):
    problem = scalar("u").replace(
        states={"x": 1, "z": 0},
        parameters={"a": 4},
        dynamics={"x": "u", "z": "0"},
        objective={"running": f"x^2 + u^2 + {cost}"},
    )
    assert hcvopt.solve(problem).gradient.tolist() == pytest.approx(
        [2 * np.tanh(1), slope, 0], abs=1e-5
    )
