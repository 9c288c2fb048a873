"""Classic problems. A bare figure is the one commonly quoted, and the rest are closed forms."""

from math import asinh, cosh, e, inf, log, pi, sinh, sqrt, tanh
from typing import NamedTuple

from numpy.polynomial import Polynomial
from scipy.optimize import brentq

from hcvopt import Problem

FREE = [-inf, inf]


class Known(NamedTuple):
    problem: Problem
    optimum: float
    # Above the solver's own, this is the rounding of the published figure.
    tolerance: float = 2e-6
    switches: tuple[float, ...] = ()


def known(optimum, tolerance=2e-6, switches=(), **sections):
    return Known(Problem(**sections), optimum, tolerance, switches)


T = Polynomial([0, 1])


def layer(x):
    """The integral of 2 sqrt(x^2 + x^6) from 0. H = 0 gives it as the slope of the value."""
    return (x**2 * sqrt(1 + x**4) + asinh(x**2)) / 2


def steering_time():
    """The tangent of the angle falls linearly from c to -c."""

    def time(c):
        return 0.45 * c / asinh(c)

    return time(
        brentq(lambda c: 5 * (time(c) / c) ** 2 * (c * sqrt(1 + c**2) - asinh(c)) - 1, 1, 2)
    )


def braking_then_singular():
    """Brake until the arc x = cosh(5 - t) is met. Returns the cost and that time."""
    x, v = T - T**2 / 2, 1 - T
    switch = brentq(lambda t: v(t) + x(t) * tanh(5 - t), 1, 2)
    return ((x**2 + v**2).integ()(switch) + x(switch) ** 2 * tanh(5 - switch)) / 2, switch


def chattering_cost():
    """Switches fall on x = -k v |v|, and each arc is a smaller copy of the last."""
    k = sqrt((sqrt(33) - 1) / 24)
    first, ratio = (k + 0.5) ** -0.5, sqrt((1 - 2 * k) / (1 + 2 * k))
    arc = ((k - T + T**2 / 2) ** 2).integ()(1 + ratio)
    return ((1 - T**2 / 2) ** 2).integ()(first) + first**5 * arc / (1 - ratio**5)


DOUBLE_INTEGRATOR = {"x": "v", "v": "u"}
RAYLEIGH = {
    "horizon": 4.5,
    "states": {"x": -5, "v": -5},
    "dynamics": {"x": "v", "v": "-x + v*(1.4 - 0.14*v^2) + 4*u"},
    "objective": {"running": "u^2 + x^2"},
}
KNOWN = {
    # A second-order state constraint. The cost is 4 / (9 limit).
    "bryson-denham": known(
        4.0,
        horizon=1,
        states={"x": 0, "v": 1},
        controls={"u": FREE},
        dynamics=DOUBLE_INTEGRATOR,
        objective={"running": "u^2/2"},
        constraints={"path": ["x <= 1/9"], "terminal": ["x == 0", "v == -1"]},
    ),
    "minimum-energy": known(
        6.0,
        horizon=1,
        states={"x": 0, "v": 0},
        controls={"u": FREE},
        dynamics=DOUBLE_INTEGRATOR,
        objective={"running": "u^2/2"},
        constraints={"terminal": ["x == 1", "v == 0"]},
    ),
    "minimum-time": known(
        2.0,
        switches=(1.0,),
        horizon=[0.1, 20],
        states={"x": 1, "v": 0},
        controls={"u": [-1, 1]},
        dynamics=DOUBLE_INTEGRATOR,
        objective={"running": "1"},
        constraints={"terminal": ["x == 0", "v == 0"]},
    ),
    # A soft landing: fall freely, then thrust in full.
    "moon-lander": known(
        2 * sqrt(17),
        switches=((2 * sqrt(17) - 4) / 3,),
        horizon=[1, 20],
        states={"h": 10, "v": -2},
        controls={"u": [0, 3]},
        dynamics={"h": "v", "v": "u - 1.5"},
        objective={"running": "u"},
        constraints={"terminal": ["h == 0", "v == 0"]},
    ),
    # All of the cost falls in two thin boundary layers.
    "hypersensitive": known(
        layer(1) - 1 / 2 + layer(1.5) + 1.5**4 / 2,
        horizon=10_000,
        states={"x": 1},
        controls={"u": FREE},
        dynamics={"x": "-x^3 + u"},
        objective={"running": "x^2 + u^2"},
        constraints={"terminal": ["x == 1.5"]},
    ),
    "rayleigh-bounded": known(
        44.7209362,
        controls={"u": [-1, 1]},
        constraints={"terminal": ["x == 0", "v == 0"]},
        **RAYLEIGH,
    ),
    "rayleigh-mixed": known(
        44.8044433, controls={"u": FREE}, constraints={"path": ["u + x/6 <= 0"]}, **RAYLEIGH
    ),
    # Bang, singular, bang, with a free horizon.
    "goddard": known(
        1.01283,
        1e-5,
        horizon=[0.01, 1],
        states={"h": 1, "v": 0, "m": 1},
        controls={"thrust": [0, 3.5]},
        dynamics={
            "h": "v",
            "v": "(thrust - 310*v^2*exp(-500*(h - 1)))/m - 1/h^2",
            "m": "-thrust/0.5",
        },
        objective={"terminal": "h", "sense": "maximize"},
        constraints={"terminal": ["m == 0.6"]},
    ),
    "particle-steering": known(
        steering_time(),
        horizon=[0.1, 5],
        states={"y": 0, "a": 0, "b": 0},
        controls={"u": [-pi / 2, pi / 2]},
        dynamics={"y": "b", "a": "100*cos(u)", "b": "100*sin(u)"},
        objective={"running": "1"},
        constraints={"terminal": ["y == 5", "a == 45", "b == 0"]},
    ),
    "hager": known(
        (e**3 - 1) / (2 + e**3),
        horizon=1,
        states={"x": 1},
        controls={"u": FREE},
        dynamics={"x": "x/2 + u"},
        objective={"running": "(u^2 + 2*x^2)/2"},
    ),
    # Run x down to 0 at full speed, then hold it there.
    "singular-turnpike": known(
        1 / 3,
        switches=(1.0,),
        horizon=2,
        states={"x": 1},
        controls={"u": [-1, 1]},
        dynamics={"x": "u"},
        objective={"running": "x^2"},
    ),
    # A singular arc of the first order, with no bang arc after it.
    "aly": known(
        braking_then_singular()[0],
        switches=braking_then_singular()[1:],
        horizon=5,
        states={"x": 0, "v": 1},
        controls={"u": [-1, 1]},
        dynamics=DOUBLE_INTEGRATOR,
        objective={"running": "(x^2 + v^2)/2"},
    ),
    # Invest everything, then consume everything for the last unit of time.
    "consume-or-invest": known(
        e**2,
        switches=(2.0,),
        horizon=3,
        states={"x": 1},
        controls={"u": [0, 1]},
        dynamics={"x": "u*x"},
        objective={"running": "(1 - u)*x", "sense": "maximize"},
    ),
    # Consumption falls at the rate of discount. The logarithm is infinite at the bound.
    "cake-eating": known(
        (1 - e**-1) * 10 * log(0.1 / (1 - e**-1)) - 10 * (1 - 2 / e),
        horizon=10,
        states={"x": 1},
        controls={"c": [0, inf]},
        dynamics={"x": "-c"},
        objective={"running": "exp(-0.1*t)*log(c)", "sense": "maximize"},
        constraints={"terminal": ["x >= 0"]},
    ),
    # Dido's problem: the arc of length pi/3 over a chord of 1 has radius 1.
    "dido": known(
        (pi / 3 - sqrt(3) / 2) / 2,
        horizon=1,
        states={"y": 0},
        controls={"u": FREE},
        dynamics={"y": "u"},
        objective={"running": "y", "sense": "maximize"},
        constraints={"terminal": ["y == 0"], "integral": ["sqrt(1 + u^2) == pi/3"]},
    ),
    # The catenoid between two rings.
    "minimal-surface": known(
        0.5 + sinh(1) / 2,
        horizon=1,
        states={"y": cosh(0.5)},
        controls={"u": FREE},
        dynamics={"y": "u"},
        objective={"running": "y*sqrt(1 + u^2)"},
        constraints={"terminal": ["y == cosh(0.5)"]},
    ),
    "long-regulator": known(
        tanh(2000),
        horizon=2000,
        states={"x": 1},
        controls={"u": FREE},
        dynamics={"x": "u"},
        objective={"running": "x^2 + u^2"},
    ),
    # The optimum switches infinitely often.
    "fuller": known(
        chattering_cost(),
        horizon=4,
        states={"x": 1, "v": 0},
        controls={"u": [-1, 1]},
        dynamics=DOUBLE_INTEGRATOR,
        objective={"running": "x^2"},
    ),
    # A state constraint that moves with time.
    "jacobson-lele": known(
        0.16982,
        5e-5,
        horizon=1,
        states={"x": 0, "v": -1},
        controls={"u": FREE},
        dynamics={"x": "v", "v": "-v + u"},
        objective={"running": "x^2 + v^2 + 0.005*u^2"},
        constraints={"path": ["v <= 8*(t - 0.5)^2 - 0.5"]},
    ),
    # Two programmes share one capacity, and the better of them changes at t = 1.
    "shared-capacity": known(
        2.5,
        switches=(1.0, 1.0),
        horizon=2,
        states={"x": 0},
        controls={"a": [0, 1], "b": [0, 1]},
        dynamics={"x": "a + t*b"},
        objective={"terminal": "x", "sense": "maximize"},
        constraints={"path": ["a + b <= 1"]},
    ),
    # Steer at unit speed: an equality along the path.
    "unit-speed": known(
        5.0,
        horizon=1,
        states={"x": 0, "y": 0},
        controls={"a": [-2, 2], "b": [-2, 2]},
        dynamics={"x": "a", "y": "b"},
        objective={"terminal": "3*x + 4*y", "sense": "maximize"},
        constraints={"path": ["a^2 + b^2 == 1"]},
    ),
}
