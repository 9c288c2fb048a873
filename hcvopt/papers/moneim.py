"""Moneim and Mosa (2006)."""

from itertools import permutations

import numpy as np
import pandas as pd

from hcvopt.analysis.equilibria import bifurcation, equilibria
from hcvopt.analysis.plots import plot_bifurcation
from hcvopt.analysis.reproduction_number import next_generation
from hcvopt.model.problem import Problem
from hcvopt.model.registry import load
from hcvopt.papers import checks
from hcvopt.papers.claims import Reproduction
from hcvopt.solvers.entry.simulate import simulate
from hcvopt.solvers.entry.solve import solve

_R01, _R02 = "(k1*N/b)", "(k2*N/(b + mu))"
_POINTS = {
    "P1": ("N", "0", "0"),
    "P2": (f"N/{_R01}", f"N*({_R01} - 1)/{_R01}", "0"),
    "P3": (
        f"N/{_R02}",
        f"mu/(k2 - k1)*({_R02} - 1)",
        f"b/(k2 - k1)*({_R02} - 1)*({_R02} - {_R01})/{_R02}",
    ),
}
_STUDIES = {"dying-out": "P1", "only-4a": "P2", "coexistence": "P3"}
# Each ordered pair of these is tried as (R01, R02).
_NUMBERS = (0.5, 0.8, 2, 10, 20)


def study(result: Reproduction) -> None:
    problem = load("moneim")
    strains = list(next_generation(problem).strains)
    result.compare("(4)", "R01 and R02", checks.formulas(problem, _R01, _R02), strains)
    _lemmas(result, problem)
    _simulations(result, problem)
    _mutation(result, problem)
    checks.add_optimum(result, "extension", solve(problem))


def _lemmas(result: Reproduction, problem: Problem) -> None:
    p, rows = problem.parameters, {}
    for first, second in permutations(_NUMBERS, 2):
        rates = {"k1": first * p["b"] / p["N"], "k2": second * (p["b"] + p["mu"]) / p["N"]}
        points = equilibria(problem.with_values(**rates))
        names = np.select([points["I2"] > 0, points["I1"] > 0], ["P3", "P2"], "P1")
        rows[first, second] = dict(zip(names, points["stability"], strict=True))
    table = pd.DataFrame(rows).T.fillna("absent").rename_axis(["R01", "R02"])
    result.add("stability", table)
    one, two = (table.index.get_level_values(i).to_numpy() for i in (0, 1))
    exists, stable = table != "absent", table == "stable"
    endemic = stable["P2"] | stable["P3"]
    for where, claim, condition, printed, found in (
        ("(5)", "P2 exists", "R01 > 1", one > 1, exists["P2"]),
        ("(6)", "P3 exists", "R02 > max(1, R01)", two > np.maximum(1, one), exists["P3"]),
        ("Lemma 1", "P1 is stable", "R01, R02 < 1", np.maximum(one, two) < 1, stable["P1"]),
        ("Lemma 2", "P2 is stable", "1 < R02 < R01", (two > 1) & (two < one), stable["P2"]),
        ("Lemma 3", "P3 is stable", "when it exists", exists["P3"], stable["P3"]),
        ("Theorem 1", "Infection persists", "R01 or R02 > 1", np.maximum(one, two) > 1, endemic),
    ):
        wrong = table.index[printed != found]
        computed = f"so in all {len(table)} pairs"
        if len(wrong):
            computed = f"not so in {len(wrong)} pairs, such as ({wrong[0][0]:g}, {wrong[0][1]:g})"
        result.claim(where, claim, condition, computed, not len(wrong))


def _simulations(result: Reproduction, problem: Problem) -> None:
    for figure, (name, point) in enumerate(_STUDIES.items(), 1):
        case = problem.with_values(**problem.scenarios[name])
        label = "(R01, R02) = ({:g}, {:g})".format(*next_generation(case).strains)
        end = list(simulate(case.with_values(horizon=6000)).states.iloc[-1].round(1))
        limit = checks.formulas(case, *_POINTS[point])
        result.compare(f"Fig. {figure}", f"{label} goes to {point}", limit, end)
        shown = simulate(case.with_values(horizon=1000 if point == "P1" else 300)).states
        result.add_cases(f"figure-{figure}", problem, {label: shown})


def _mutation(result: Reproduction, problem: Problem) -> None:
    table = bifurcation(problem, "mu", np.linspace(0.002, 0.098, 25))
    result.add("mutation", table.drop(columns="eigenvalues"), lambda: plot_bifurcation(table, "I1"))
    stable = table[table["stability"] == "stable"]
    coexisting = stable[stable["I2"] > 0]
    ends, rises = list(coexisting["I1"].iloc[[0, -1]]), coexisting["I1"].is_monotonic_increasing
    result.claim("4", "Endemic I1, from slow mutation to fast", "rises", ends, rises)
    switch = [coexisting.index.max(), stable.index[stable["I2"] == 0].min()]
    computed = "P3 to mu = {:g}, P2 from {:g}".format(*switch)
    result.claim(
        "4", "Mutation selects the endemic point", "P2 or P3", computed, switch[0] < switch[1]
    )
