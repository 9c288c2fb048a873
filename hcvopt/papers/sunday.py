"""Sunday and others. They analyse `sunday-vital` and simulate `sunday`."""

from functools import partial

import numpy as np
import pandas as pd

from hcvopt.analysis.equilibria import equilibria
from hcvopt.analysis.hypercube import latin_hypercube
from hcvopt.analysis.reproduction_number import next_generation, r0
from hcvopt.model.problem import Problem
from hcvopt.model.registry import load
from hcvopt.papers import checks
from hcvopt.papers.claims import Reproduction
from hcvopt.solvers.batch.batch import simulate_batch
from hcvopt.solvers.entry.simulate import simulate
from hcvopt.solvers.entry.solve import solve

_K1, _K2 = "(phi + gamma + mu)", "(tau + delta + mu)"
_R0 = f"phi*beta*pi/(mu*{_K1}*{_K2})"
_PIVOT = f"(-{_K1}*{_K2} - beta*pi/mu*phi)/{_K1}"
_ENDEMIC = (
    f"{_K1}*{_K2}/(beta*phi)",
    f"pi/{_K1} - {_K2}*mu/(beta*phi)",
    f"phi*pi/({_K1}*{_K2}) - mu/beta",
    f"gamma*pi/(mu*{_K1}) - gamma*{_K2}/(phi*beta) + tau*phi*pi/(mu*{_K1}*{_K2}) - tau/beta",
)
_GROUPS = ("iv", "std", "both", "other")
_FIGURES = {"high-contact": "4-1", "more-treatment": "4-2", "low-contact": "4-3"}


def study(result: Reproduction) -> None:
    vital, groups = load("sunday-vital"), load("sunday")
    _equilibria(result, vital)
    _global_behaviour(result, vital)
    _simulations(result, groups, vital)
    checks.add_optimum(result, "extension", solve(groups))


def _equilibria(result: Reproduction, problem: Problem) -> None:
    printed = partial(checks.formulas, problem)
    found, points = next_generation(problem), equilibria(problem)
    result.add("equilibria", points.drop(columns="eigenvalues"))
    free = list(found.disease_free)
    result.compare("(13)", "Disease-free point", printed("pi/mu", "0", "0", "0"), free)
    result.compare("(18)", "R0", printed(_R0), found.r0)
    block = checks.jacobian(problem, free)[1:3, 1:3]
    pivot = np.linalg.det(block) / block[0, 0]
    result.compare("(20)", "Third pivot of the Jacobian", printed(_PIVOT), pivot)
    endemic = list(points.iloc[-1][list(problem.states)])
    result.compare("(28), (31)-(33)", "Endemic point", printed(*_ENDEMIC), endemic)
    checks.check_threshold(result, ("Theorem 3", "5"), problem, "beta", np.linspace(0.02, 0.4, 20))


def _global_behaviour(result: Reproduction, problem: Problem) -> None:
    """From 200 starts in the feasible region, with R0 < 1."""
    problem = problem.with_values(horizon=1000, **problem.scenarios["dying-out"])
    states = list(problem.states)
    (ceiling,) = checks.formulas(problem, "pi/mu")
    starts = latin_hypercube(dict.fromkeys(states, (0, ceiling)), 200)
    starts = starts.div(np.maximum(1, starts.sum(axis=1) / ceiling), axis=0)
    runs = simulate_batch(problem, starts, times=np.linspace(0, 1000, 101))[states]
    total, lowest = runs.sum(axis=1, skipna=False).max(), runs.min(axis=None)
    claim = "Largest population from 200 starts"
    result.claim("Theorem 1", claim, f"at most {ceiling:g}", total, total < ceiling + 1e-6)
    result.claim("Theorem 2", "Smallest state", "0 or more", round(lowest, 6), lowest > -1e-6)
    left = round(runs.xs(1000.0, level="time")[["A", "C"]].max(axis=None), 6)
    result.claim("Theorem 5", "Most infection left in the end, R0 < 1", 0, left, left == 0)


def _simulations(result: Reproduction, problem: Problem, vital: Problem) -> None:
    """The figures show each stage of infection, and take their labels from the `vital` model."""
    number = r0(problem)
    claim = "The contact rates let the disease spread: R0"
    result.claim("Table 4.1", claim, "above 1", number, number > 1, assumed=True)
    by_group, totals = {}, {}
    for name, figure in _FIGURES.items():
        by_group[name] = _by_group(problem.with_values(**problem.scenarios[name]))
        totals[name] = sum(by_group[name].values())
        result.add_cases(f"figure-{figure}", vital, by_group[name])
    result.add_cases("totals", vital, totals)
    high, treated, low = totals.values()

    groups = by_group["high-contact"]
    lost = pd.Series({group: 1 - x["S"].iloc[-1] / x["S"].iloc[0] for group, x in groups.items()})
    holds = set(lost.nlargest(2).index) == {"iv", "both"}
    claim = "Share of susceptibles lost"
    result.claim("Fig. 4.1a", claim, "most in iv, both", lost.round(2), holds, assumed=True)
    peak = max(groups[group]["C"].idxmax() for group in ("iv", "both"))
    claim = "Month until which C rises in iv and both"
    result.claim("Fig. 4.1c", claim, "a long period", peak, peak > 10, assumed=True)
    for where, name, said, other in (
        ("Fig. 4.2c", "C", "lower", treated),
        ("Fig. 4.2d", "R", "higher", treated),
        ("Fig. 4.3a", "S", "higher", low),
    ):
        pair = [round(checks.time_average(run)[name], 4) for run in (high, other)]
        holds = (pair[1] > pair[0]) == (said == "higher")
        result.claim(where, f"Mean {name} in Fig. 4.1 and here", said, pair, holds, assumed=True)
    isolated = problem.with_values(**{f"beta_{group}": 0 for group in _GROUPS})
    chronic = simulate(isolated).sample("C")
    left = round(np.interp(6, chronic.index, chronic) / chronic.max(), 2)
    claim = "Share of the peak of C left at month 6, even with no contact"
    result.claim("Fig. 4.3c", claim, "none", left, left < 0.05)


def _by_group(problem: Problem) -> dict[str, pd.DataFrame]:
    states = simulate(problem).states
    return {
        group: pd.DataFrame({stage: states[f"{stage}_{group}"] for stage in "SACR"})
        for group in _GROUPS
    }
