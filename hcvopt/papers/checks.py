"""Computations that several papers' claims need."""

from collections.abc import Mapping
from typing import Any

import casadi as ca
import numpy as np
import pandas as pd

from hcvopt.analysis.equilibria import bifurcation
from hcvopt.analysis.frozen import freeze, function_of
from hcvopt.analysis.plots import plot_bifurcation
from hcvopt.analysis.reproduction_number import r0_batch
from hcvopt.model.graph import SYMBOLIC_LOCK
from hcvopt.model.problem import Problem
from hcvopt.papers.claims import Reproduction
from hcvopt.solvers.entry.simulate import simulate
from hcvopt.solvers.results.solution import Solution


def formulas(problem: Problem, *texts: str, controls: Any = None, **more: float) -> np.ndarray:
    """Printed formulas, at the initial state. They may use `more` names than the problem has."""
    problem = problem.replace(parameters={**problem.parameters, **more})
    model, graph = freeze(problem, controls, time=0), problem.graph
    with SYMBOLIC_LOCK:
        function = function_of(graph, ca.vertcat(*map(graph.lower, texts)))
    return model.evaluate(function, model.start)[0].ravel()


def jacobian(problem: Problem, state: Any) -> np.ndarray:
    return freeze(problem).linearised(np.array([state], dtype=float))[1][0]


def check_costates(
    result: Reproduction,
    where: str,
    problem: Problem,
    symbols: Mapping[str, str],
    printed: Mapping[str, tuple[str, str]],
) -> None:
    """Compare printed costate equations, each a claim's state and formula, with -dH/dx.

    They are identities, so any point serves: the initial state, controls of 1/2, and costates of
    1, 2, 3 and so on. `symbols` names the costate of each state.
    """
    graph, controls = problem.graph, dict.fromkeys(problem.controls, 0.5)
    costates = {symbols[state]: i + 1.0 for i, state in enumerate(problem.states)}
    with SYMBOLIC_LOCK:
        hamiltonian = graph.running + ca.dot(ca.DM(list(costates.values())), graph.rates)
        function = function_of(graph, -ca.gradient(hamiltonian, graph.x))
    model = freeze(problem, controls)
    derived = dict(zip(problem.states, model.evaluate(function, model.start)[0].flat, strict=True))
    values = formulas(
        problem, *(text for _, text in printed.values()), controls=controls, **costates
    )
    for (claim, (state, _)), value in zip(printed.items(), values, strict=True):
        result.compare(where, claim, value, derived[state])


def check_threshold(
    result: Reproduction,
    where: tuple[str, str],
    problem: Problem,
    parameter: str,
    values: np.ndarray,
    controls: Any = None,
) -> None:
    """Check along a parameter that stability passes to the endemic point at R0 = 1."""
    table = bifurcation(problem, parameter, values, controls)
    table["R0"] = r0_batch(problem, table.index.to_frame(), controls)
    result.add("bifurcation", table.drop(columns="eigenvalues"), lambda: plot_bifurcation(table))
    stable = table[table["stability"] == "stable"]
    sides = {"disease-free": ("R0 < 1", table["R0"] < 1), "endemic": ("R0 > 1", table["R0"] > 1)}
    for place, (kind, (condition, expected)) in zip(where, sides.items(), strict=True):
        found = stable[stable["kind"] == kind]
        seen = f"R0 {found['R0'].min():.2f} to {found['R0'].max():.2f}, {len(found)} values"
        holds = set(found.index) == set(table.index[expected])
        result.claim(place, f"The {kind} point is stable", condition, seen, holds)


def add_optimum(result: Reproduction, name: str, best: Solution) -> None:
    """The optimal course, and its objective beside those of the constant strategies."""
    problem = best.problem
    result.add(name, best.states.join(best.controls), best.plot)
    objectives = {label: simulate(problem, label).objective for label in problem.strategies}
    table = pd.Series(objectives | {"optimal": best.objective}, name="objective")
    result.add(f"{name}-objectives", table.rename_axis("policy").to_frame())


def time_average(table: pd.DataFrame) -> pd.Series:
    return table.apply(np.trapezoid, x=table.index) / np.ptp(table.index)


def falls_to(series: pd.Series, share: float) -> float:
    """The time from which a series stays below this share of its peak, or else infinity."""
    level = share * series.max()
    last = np.flatnonzero(series.to_numpy() > level)[-1]
    crossing = series.iloc[last : last + 2][::-1]
    return round(np.interp(level, crossing, crossing.index), 2) if len(crossing) > 1 else np.inf
