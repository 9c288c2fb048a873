"""How often the 95% intervals of a fit hold the truth, on data simulated by SciPy."""

import warnings

import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp

import hcvopt

DATA_SETS = 200
NOISES = "normal", "lognormal", "poisson", "negative binomial", "binomial"
TRUTH = {"beta": 0.6, "gamma": 0.25, "I": 8.0}
RANGES = {"beta": (0.01, 10), "gamma": (0.01, 10), "I": (0.1, 1000)}
DAYS, PEOPLE, SAMPLE, SIZE = np.arange(2.0, 61, 2), 5000, 400, 15
SIR = hcvopt.Problem(
    horizon=60,
    states={"S": f"{PEOPLE} - I", "I": 1},
    parameters={"beta": 1, "gamma": 1},
    flows={
        "infection": {"from": "S", "to": "I", "rate": f"beta*I/{PEOPLE}"},
        "recovery": {"from": "I", "rate": "gamma"},
    },
)
OBSERVED = {"normal": "I", "lognormal": "I", "binomial": f"I/{PEOPLE}"}


def simulated(noise: str, seed: int) -> pd.DataFrame:
    beta, gamma, first = TRUTH.values()

    def rates(_: float, x: np.ndarray) -> tuple[float, float]:
        return -beta * x[0] * x[1] / PEOPLE, (beta * x[0] / PEOPLE - gamma) * x[1]

    start, random = (PEOPLE - first, first), np.random.default_rng(seed)
    left, ill = solve_ivp(rates, (0, 60), start, "DOP853", DAYS, rtol=1e-10, atol=1e-10).y
    cases = -np.diff(left, prepend=start[0])
    draw = {
        "normal": lambda: random.normal(ill, 30),
        "lognormal": lambda: ill * random.lognormal(0, 0.2, len(ill)),
        "poisson": lambda: random.poisson(cases),
        "negative binomial": lambda: random.negative_binomial(SIZE, SIZE / (SIZE + cases)),
        "binomial": lambda: random.binomial(SAMPLE, ill / PEOPLE),
    }
    return pd.DataFrame({"time": DAYS, "y": draw[noise](), "n": SAMPLE})


def covered(noise: str, seed: int) -> pd.Series:
    observe = {"y": OBSERVED.get(noise, "total(infection)")}
    trials = {"y": "n"} if noise == "binomial" else None
    with warnings.catch_warnings(action="ignore", category=hcvopt.ModelWarning):
        found = hcvopt.fit(SIR, simulated(noise, seed), RANGES, observe, noise, trials=trials)
        return pd.Series(TRUTH).between(found.intervals["low"], found.intervals["high"])


def summary(count: int) -> list[tuple]:
    rows = [(f"Of {count} data sets (target: 92% to 98%)", *TRUTH, "All"), ("---",) * 5]
    for noise in NOISES:
        shares = pd.DataFrame([covered(noise, seed) for seed in range(count)]).mean()
        rows.append((noise, *(f"{share:.1%}" for share in (*shares, shares.mean()))))
    return rows
