"""R0 from the next-generation matrix (van den Driessche and Watmough, 2002)."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np
import pandas as pd

from hcvopt.analysis.arguments import listed
from hcvopt.analysis.disease_free import (
    NoDiseaseFreeState,
    disease_free_states,
    infected_mask,
    new_infection_texts,
)
from hcvopt.analysis.frozen import Frozen, Function, freeze, function_of
from hcvopt.errors import ProblemError
from hcvopt.io import html
from hcvopt.model.epidemic import new_infections
from hcvopt.model.graph import Graph, per_graph
from hcvopt.model.problem import Problem, derivation_of, value_vector

_ELASTICITY_STEP = 1e-5
_ENTRIES_AT_ONCE = 2_000_000


@dataclass(frozen=True, eq=False)
class NextGeneration:
    """R0 and what it is made of.

    `F` holds the rates of new infection and `V` those of every other change, between the infected
    states at the `disease_free` state. `strains` has a value for each set of infected states that
    keeps itself going; `r0` is the largest.
    """

    r0: float
    strains: pd.Series
    disease_free: pd.Series
    F: pd.DataFrame
    V: pd.DataFrame
    _problem: Problem = field(repr=False)
    _options: dict[str, Any] = field(repr=False)

    @cached_property
    def elasticities(self) -> pd.Series:
        """d log R0 / d log parameter, with the shift of the disease-free state included.

        What is derived from a parameter follows it.
        It is NaN where a change in that parameter alone leaves no disease-free state.
        """
        values = pd.Series(self._problem.parameters, dtype=float)
        nudges = _ELASTICITY_STEP * np.eye(len(values))
        factors = 1 + np.vstack([np.zeros(len(values)), nudges, -nudges])
        scenarios = pd.DataFrame(factors * values.to_numpy(), columns=values.index)
        up, down = r0_batch(self._problem, scenarios, **self._options)[1:].reshape(2, -1)
        with np.errstate(all="ignore"):
            slopes = (up - down) / (2 * _ELASTICITY_STEP * self.r0)
        slopes = _through_formulas(self._problem, slopes)
        slopes[np.abs(slopes) < 1e-8] = 0
        return pd.Series(slopes, values.index.rename("parameter"), name="elasticity")

    def _repr_html_(self) -> str:
        tables = {"Strains": self.strains, "Disease-free state": self.disease_free}
        frames = {title: table.to_frame() for title, table in tables.items()}
        return html.summary("Next-generation matrix", {"R0": self.r0}, frames)


def _through_formulas(problem: Problem, elasticities: np.ndarray) -> np.ndarray:
    """Total elasticities, from those that held every other parameter still."""
    if not problem.graph.formulas:
        return elasticities
    values, own = value_vector(problem), len(problem.states) + np.arange(len(elasticities))
    slopes = np.zeros(len(values))
    slopes[own] = elasticities / np.where(values[own], values[own], np.inf)
    return (derivation_of(problem).formulas.pull_back(values, slopes) * values)[own]


def r0(
    problem: Problem, controls: Any = None, *, disease_free: Any = None, time: float | None = None
) -> float:
    """The basic reproduction number under constant `controls`, or those of a named strategy.

    The disease-free state is found numerically, but for the states that `disease_free` gives as
    numbers or formulas. A model that changes with time needs the `time` at which to hold it.
    """
    return next_generation(problem, controls, disease_free=disease_free, time=time).r0


def next_generation(
    problem: Problem, controls: Any = None, *, disease_free: Any = None, time: float | None = None
) -> NextGeneration:
    """R0 with its matrices, per-strain values and elasticities. The arguments are those of `r0`."""
    model = freeze(problem, controls, time)
    x, (reason,) = disease_free_states(model, disease_free)
    if reason:
        raise NoDiseaseFreeState(reason)
    F, V = _matrices(model, x)
    names = pd.Index(list(problem.states), name="state")
    infected = names[infected_mask(problem)]
    _check_matrices(F[0], V[0], infected)
    entries = infected.isin(list(new_infections(problem)))
    strains = {}
    for members in strain_members(F, V):
        if entries[members].any():
            label = " + ".join(problem.graph.strata.gathered(infected[members]))
            strains[label] = spectral_radius(F, V, members)[0]
            if np.isnan(strains[label]):
                raise ProblemError(
                    f"R0 is infinite: apart from new infections, {listed(infected[members])} "
                    "would never empty. Check that the infected recover or die, and that "
                    "epidemic.new_infections lists every source of infection."
                )
    if problem.indices and any(strains.values()):  # Each stratum that infects nobody is no strain.
        strains = {label: value for label, value in strains.items() if value}
    return NextGeneration(
        r0=float(max(strains.values())),
        strains=pd.Series(strains, name="R0").rename_axis("strain"),
        disease_free=pd.Series(x[0], names, name="value"),
        F=pd.DataFrame(F[0], infected, list(infected)),
        V=pd.DataFrame(V[0], infected, list(infected)),
        _problem=problem,
        _options={"controls": controls, "disease_free": disease_free, "time": time},
    )


def r0_batch(
    problem: Problem,
    scenarios: pd.DataFrame,
    controls: Any = None,
    disease_free: Any = None,
    time: float | None = None,
) -> np.ndarray:
    """R0 in each scenario, and NaN where it has none."""
    model = freeze(problem, controls, time, scenarios)
    size = max(1, _ENTRIES_AT_ONCE // len(problem.states) ** 2)
    values = []
    for first in range(0, len(model), size):
        part = model[first : first + size]
        x, reasons = disease_free_states(part, disease_free)
        F, V = _matrices(part, x)
        sound = ~_misplaced(F, V).any(axis=(1, 2)) & (np.array(reasons) == "")
        values.append(np.where(sound, largest_radius(F, V), np.nan))
    return np.concatenate(values)


def strain_members(F: np.ndarray, V: np.ndarray) -> list[np.ndarray]:
    """The sets of infected states in which each leads to every other, in order of appearance."""
    from scipy.sparse.csgraph import connected_components

    linked = ((np.abs(F) > 0) | (np.abs(V) > 0)).any(axis=0)
    labels = connected_components(linked, connection="strong")[1]
    return [np.flatnonzero(labels == label) for label in dict.fromkeys(labels)]


def spectral_radius(F: np.ndarray, V: np.ndarray, members: np.ndarray) -> np.ndarray:
    """Of F V^-1 among the `members`, for each row. NaN where V would never empty them."""
    F, V = (matrix[:, members][:, :, members] for matrix in (F, V))
    radius = np.where(F.any(axis=(1, 2)), np.nan, 0.0)
    rows = np.flatnonzero(np.isnan(radius) & np.isfinite(F + V).all(axis=(1, 2)))
    exits = np.linalg.eigvals(V[rows])
    rows = rows[exits.real.min(axis=1) > 1e-13 * np.abs(exits).max(axis=1)]
    radius[rows] = np.abs(np.linalg.eigvals(np.linalg.solve(V[rows], F[rows]))).max(axis=1)
    return radius


def largest_radius(F: np.ndarray, V: np.ndarray) -> np.ndarray:
    return np.max([spectral_radius(F, V, members) for members in strain_members(F, V)], axis=0)


def _matrices(model: Frozen, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """F and V as the limit of a trace of infection, which takes the right side of max(I, 0)."""
    problem = model.problem
    infected = infected_mask(problem)
    function = _jacobians(problem.graph, new_infection_texts(problem), tuple(infected))
    near, nearer = (
        np.array(model.evaluate(function, np.where(infected, trace, x)))
        for trace in (1e-80, 1e-120)
    )
    nearer[np.abs(nearer) < np.minimum(1e-30, 1e-6 * np.abs(near))] = 0
    nearer[(nearer != 0) & ~np.isclose(near, nearer, rtol=1e-6, atol=0)] = np.nan
    F, total = nearer
    V = F - total
    V[np.abs(V) < 1e-14 * np.abs(F)] = 0
    return F, V


@per_graph
def _jacobians(graph: Graph, texts: tuple[str, ...], infected: tuple[bool, ...]) -> Function:
    rows = np.flatnonzero(infected).tolist()
    new = ca.vertcat(*(graph.lower(texts[i]) for i in rows))
    return function_of(graph, *(ca.jacobian(e, graph.x[rows]) for e in (new, graph.rates[rows])))


def _misplaced(F: np.ndarray, V: np.ndarray) -> np.ndarray:
    """The entries that break the method's conditions: F >= 0, and V <= 0 off its diagonal."""
    return ~(F >= 0) | ~np.isfinite(F + V) | ((V > 0) & ~np.eye(V.shape[-1], dtype=bool))


def _check_matrices(F: np.ndarray, V: np.ndarray, names: pd.Index) -> None:
    for i, j in np.argwhere(_misplaced(F, V)):
        if not np.isfinite(F[i, j] + V[i, j]):
            raise ProblemError(
                f"dynamics.{names[i]} has no finite slope in {names[j]} at the disease-free state, "
                "so R0 is undefined. Look for a division by 0 or a fractional power."
            )
        if F[i, j] < 0:
            raise ProblemError(
                f"epidemic.new_infections.{names[i]} is negative near the disease-free state."
            )
        raise ProblemError(
            f"Apart from new infections, {names[j]} lowers {names[i]}, so R0 is undefined. Check "
            f"that epidemic.new_infections.{names[i]} is the very term in dynamics.{names[i]}, "
            "controls included."
        )
