"""`python -m bench.fits [speed] [draws] [study]`: fits and draws, in CPU time on one thread."""

import os
import resource
import subprocess
import sys
import time
import warnings
from collections.abc import Iterator
from functools import partial
from itertools import cycle, product
from pathlib import Path
from statistics import geometric_mean
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

import hcvopt
from bench.peers.fitters import ScipyFit
from bench.targets import Target
from bench.timing import cpu_seconds
from hcvopt.cli.printing import print_rows, print_table
from tests.fits import CASES, fit_case, measure_of

WITHIN, SEEDS = 1e-5, range(5)
METHODS, TOLERANCES = ("RK45", "DOP853", "LSODA"), 10.0 ** -np.arange(3, 11)
DRAWS, WALKERS, STEPS = 4000, 8, 1000

# The programme in force while the study's data were gathered, and how they were gathered.
TRUTH = {"beta": 0.36, "routine": 0.03, "quit": 0.09, "recruits": 5000, "background": 4e-5}
RANGES = {name: (value / 10, value * 5) for name, value in TRUTH.items()}
PROGRAMME, YEARS, SAMPLE = {"test": 0.1, "treat": 0.3}, np.arange(2025, 2036), 2000
SURVEYS = {
    "injecting": "sum(U[injecting] + D[injecting])/sum(people[injecting])",
    "former": "sum(U[former] + D[former])/sum(people[former])",
    "diagnosed": "sum(D)/sum(U + D)",
    "never_among_infected": "sum(U[never] + D[never])/sum(U + D)",
}


def best_rival(name: str) -> ScipyFit:
    """The fastest integrator, at the loosest tolerance from which one start reaches the optimum."""
    exact, best, found = ScipyFit(name, "DOP853", 1e-11), abs(CASES[name][measure_of(name)]), {}
    for method, tol in product(METHODS, TOLERANCES):
        if method not in found:
            rival = ScipyFit(name, method, tol)
            if abs(exact.cost(rival.fit()) / best - 1) <= WITHIN:
                found[method] = rival
    return min(found.values(), key=lambda rival: cpu_seconds(rival.fit))


def speed() -> Iterator[Target]:
    rows = []
    for name, case in CASES.items():
        key = measure_of(name)
        error = max(abs(getattr(fit_case(name, seed=s), key) / case[key] - 1) for s in SEEDS)
        # In turns, so that both meet the same load on the machine.
        rival = best_rival(name)
        turns = [(partial(fit_case, name, seed=seed), rival.fit) for seed in SEEDS]
        ours, theirs = np.median([[*map(cpu_seconds, turn)] for turn in turns], axis=0)
        setting = f"{rival.method} at {rival.tol:g}"
        rows.append((name, error, 1e3 * ours, 1e3 * theirs, theirs / ours, setting))
    head = "case", "worst error", "fit, ms", "SciPy, ms", "times faster", "SciPy's setting"
    print_rows(head, [(r[0], *(float(f"{x:.3g}") for x in r[1:5]), r[5]) for r in rows], "Fits")
    mean = geometric_mean(row[4] for row in rows)
    assert max(row[1] for row in rows) <= WITHIN
    yield Target("A warm `fit` against one start of SciPy's, geometric mean", "≥", 20, mean)


def draws() -> Iterator[Target]:
    """ArviZ counts the effective draws of both."""
    import arviz

    def effective(chains: dict[str, np.ndarray]) -> float:
        return float(arviz.ess(arviz.from_dict(posterior=chains)).to_array().min())

    found, seeds = fit_case("school_poisson"), cycle(SEEDS)
    seconds = cpu_seconds(lambda: found.draws(DRAWS, next(seeds)))
    ours = effective(found.posterior(DRAWS).chains) / seconds
    # The loosest tolerance whose error in the log-likelihood is below 0.1.
    exact = ScipyFit("school_poisson", "DOP853", 1e-11)
    best = found.values.to_numpy() / exact.units
    rivals = [ScipyFit("school_poisson", *setting) for setting in product(METHODS, TOLERANCES)]
    sound = [each for each in rivals if abs(each.cost(best) - exact.cost(best)) < 0.1]
    rival = min(sound, key=lambda each: cpu_seconds(lambda: each.cost(best), 0.005))
    start = time.process_time()
    chains = rival.emcee_chains(WALKERS, STEPS)
    seconds = time.process_time() - start
    theirs = effective(dict(zip(found.values.index, chains.T, strict=True))) / seconds
    print(
        f"Effective draws a second: {ours:,.0f}, and {theirs:,.0f} by emcee over {rival.method} "
        f"at {rival.tol:g}."
    )
    yield Target("Effective draws a second against emcee over `solve_ivp`", "≥", 300, ours / theirs)


def study_data(seed: int = 0) -> pd.DataFrame:
    """Yearly surveys and liver deaths, simulated from the elimination study."""
    course = hcvopt.simulate(hcvopt.load("elimination").with_values(**TRUTH), PROGRAMME)
    random, table = np.random.default_rng(seed), {"time": YEARS, "sample": SAMPLE}
    for name, formula in SURVEYS.items():
        table[name] = random.binomial(SAMPLE, course.sample(formula, YEARS))
    deaths = course.totals("liver_deaths", every=1).to_numpy()[: len(YEARS) - 1]
    return pd.DataFrame(table | {"deaths": [np.nan, *random.poisson(deaths)]})


def fit_study(data: pd.DataFrame | str):
    """From a problem whose own values are all wrong."""
    return hcvopt.fit(
        hcvopt.load("elimination").with_values(**{name: 2 * x for name, x in TRUTH.items()}),
        data,
        RANGES,
        SURVEYS | {"deaths": "total(liver_deaths)"},
        dict.fromkeys(SURVEYS, "binomial") | {"deaths": "poisson"},
        trials=dict.fromkeys(SURVEYS, "sample"),
        controls=PROGRAMME,
    )


def process_seconds(script: str, cache: str) -> float:
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    place = {"env": os.environ | {"HCVOPT_CACHE": cache}, "cwd": Path(__file__).parents[1]}
    subprocess.run([sys.executable, "-c", script], check=True, **place)
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before


def study() -> Iterator[Target]:
    """Whole processes: the first with an empty cache, so that it compiles all that it needs."""
    with TemporaryDirectory() as folder:
        study_data().to_csv(path := str(Path(folder, "data.csv")), index=False)
        unit = min(process_seconds("import numba, casadi, pandas", folder) for _ in range(3))
        script = f"import bench.fits; bench.fits.fit_study({path!r})"
        first, later = (process_seconds(script, folder) / unit for _ in range(2))
        table = fit_study(path).table.assign(truth=pd.Series(TRUTH))
    print_table(table, "The elimination study")
    print(f"Over the import's {unit:.2f} s: {first:.0f} at first, then {later:.0f}.")
    # Twice the interval's reach is four standard errors.
    near = (table["estimate"] - table["truth"]).abs() <= table["high"] - table["low"]
    assert near.all()
    yield Target("Five parameters of the study: time over the import's", "≤", 60, first)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (speed, draws, study)}
    if not parts.keys() >= set(sys.argv[1:]):
        sys.exit(__doc__)
    warnings.simplefilter("ignore")
    found = [target for name in sys.argv[1:] or parts for target in parts[name]()]
    print_rows(None, [target.row() for target in found], "Targets")
