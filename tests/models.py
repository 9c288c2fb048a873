"""Small models that several test files share, since each new one is compiled."""

from math import inf
from pathlib import Path

import hcvopt
from hcvopt import Problem

CASES, STORED = (Path(__file__).parent / name for name in ("cases", "stored"))
METHODS = ("sweep", "collocation")


def case(name):
    return hcvopt.load(CASES / f"{name}.toml")


def scalar(dynamics, running="0", *, x=1, u=(-inf, inf), horizon=1, **sections):
    """One state x and one control u."""
    sections.setdefault("objective", {"running": running})
    return Problem(
        horizon=horizon, states={"x": x}, controls={"u": u}, dynamics={"x": dynamics}, **sections
    )


# With a = 0 and x = 1, the optimum is tanh(horizon).
REGULATOR = scalar("a*x + u", "x^2 + u^2", parameters={"a": 0})
# x follows u at the rate k. As k grows, the optimum tends to horizon/2, at u = 1/2.
STIFF = scalar("k*(u - x)", "(x - 1)^2 + u^2", x=0.5, u=(0, 2), horizon=10, parameters={"k": 1e7})
# Uncontrolled, x is infinite at t = 1/(a*x(0)).
EXPLOSIVE = scalar("a*x^2 - u", "x^2 + u^2", u=(0, 0.1), horizon=2, parameters={"a": 1})
# Every kind of constraint, each with a parameter of its own on the right.
PROGRAMME = Problem(
    start_time=2020,
    horizon=2026,
    periods=3,
    states={"I": "N*seed*(1 - screening)", "R": 0},
    parameters={"N": 100, "seed": 0.3, "years": 4, "gamma": "1/years", "beta": 0.6}
    | {"budget": 0.75, "floor": 6.0, "target": 0.0, "last": 28, "cap": 0.0},
    decisions={"screening": (0, 0.9), "beds": (0, 100)},
    controls={"u": (0, 2), "v": (0, 2)},
    dynamics={"I": "beta*(1 - v/4)*I*(1 - (I + R)/N) - (gamma + u)*I/2", "R": "(gamma*I - R)/2"},
    objective={"running": "I + 20*u^2 + 60*v^2", "terminal": "400*screening^2 + beds^2/10"},
    constraints={
        "integral": ["v >= floor"],
        "per_period": ["u <= budget + beds/200"],
        "terminal": ["I <= last"],
        "at": {2023: ["I <= 1.2*initial(I) + target"]},
        "path": ["I + R <= 2*beds + cap"],
    },
)
