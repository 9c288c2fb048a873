"""Small models whose fits have closed forms, shared so that each is compiled once."""

import numpy as np
import pandas as pd

from hcvopt import Problem

# x = x0 + slope*t, so a fit with normal noise is a linear regression.
LINE = Problem(horizon=10, states={"x": 1}, parameters={"slope": 1}, dynamics={"x": "slope"})
DECAY = Problem(
    horizon=10, time_unit="day", states={"x": 100}, parameters={"k": 1}, dynamics={"x": "-k*x"}
)
TIMES = np.arange(1.0, 11)


def table(times=TIMES, **columns):
    return pd.DataFrame({"time": times} | columns)
