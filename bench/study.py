"""The national study, as it ships or with its ages cut finer."""

import tomllib
from importlib.resources import files

import numpy as np

import hcvopt

_BY_AGE = "mortality[age]", "years_lost[age]"


def study(split: int = 1) -> hcvopt.Problem:
    """Each age group becomes `split` groups, which people pass through so many times as fast."""
    if split == 1:
        return hcvopt.load("elimination")
    stated = tomllib.loads(files("hcvopt_problems").joinpath("elimination.toml").read_text())
    values, groups = stated["parameters"], stated["indices"]["age"]
    stated["indices"]["age"] = [group + str(i or "") for group in groups for i in range(split)]
    for name in _BY_AGE:
        values[name] = np.repeat(values[name], split)
    values["ageing_rate[age]"] = np.repeat(values["ageing_rate[age]"], split) * split
    shares = np.full((split, split), 1 / split)
    values["mixing[age, age']"] = np.kron(values["mixing[age, age']"], shares)
    # Nobody would reach the later groups of the last, whose prevalence would be 0/0.
    values["ageing_rate[age]"][-split:] = values["ageing_rate[age]"][-split - 1]
    return hcvopt.Problem(**stated)
