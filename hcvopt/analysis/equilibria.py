"""A model's non-negative equilibria, their stability, and how they move with a parameter."""

from typing import Any

import numpy as np
import pandas as pd

from hcvopt.analysis.arguments import number_list
from hcvopt.analysis.disease_free import disease_free_states, infected_mask
from hcvopt.analysis.frozen import Frozen, constant_levels, freeze
from hcvopt.analysis.roots import RootSearch
from hcvopt.errors import ProblemError
from hcvopt.model import sections
from hcvopt.model.epidemic import infected_cells
from hcvopt.model.problem import Problem, slot_of
from hcvopt.solvers.simulation.lowering import require_problem

_COLUMNS = ("kind", "stability", "isolated", "eigenvalues")


def equilibria(
    problem: Problem, controls: Any = None, *, time: float | None = None
) -> pd.DataFrame:
    """The non-negative equilibria under constant `controls`, a row each, the least infected first.

    The columns are the states, `kind`, `stability` (stable, unstable or marginal), `isolated`
    and `eigenvalues`. Conserved totals keep their initial values, and their zero eigenvalues are
    left out. A continuum of equilibria has one row, which is not `isolated`. A state that only
    keeps count is NaN unless a conserved total fixes it.
    """
    return _table(problem, _equilibria(freeze(problem, controls, time)))


def bifurcation(
    problem: Problem,
    parameter: str,
    values: Any,
    controls: Any = None,
    *,
    time: float | None = None,
) -> pd.DataFrame:
    """The `equilibria` at each of the `values` of a parameter or a control, which is the index.

    Rows with the same `branch` lie on one curve.
    """
    require_problem(problem)
    values = number_list(values, "values")
    cells = problem.graph.strata.cells(sections.text(parameter, "parameter"))
    if cells[0] in problem.controls or cells[0] in problem.decisions:
        for end in values[[0, -1]]:
            constant_levels(problem, {parameter: end})
    elif len(cells) == 1 and (parameter := slot_of(problem, parameter)[1]) == "horizon":
        raise ProblemError("parameter: equilibria do not depend on the horizon.")
    model = freeze(problem, controls, time, pd.DataFrame({parameter: values}))
    count = len(problem.states)
    rows: list[list[Any]] = []
    index: list[float] = []
    branches: list[int] = []
    ends: dict[int, np.ndarray] = {}
    for i, value in enumerate(values):
        found = _equilibria(model[i : i + 1])
        points = np.nan_to_num(np.array([row[:count] for row in found]).reshape(-1, count))
        ends = _continued(ends, points, unused=max(branches, default=-1) + 1)
        rows += found
        index += [value] * len(found)
        branches += list(ends)
    table = _table(problem, rows, "branch").set_axis(pd.Index(index, name=parameter, dtype=float))
    table.attrs["infected"] = infected_cells(problem)
    return table.assign(branch=np.array(branches, dtype=int))


def _table(problem: Problem, rows: list[list[Any]], *more: str) -> pd.DataFrame:
    for name in {*_COLUMNS, *more}.intersection(problem.states):
        raise ProblemError(f"states.{name}: the table of equilibria needs this name. Rename it.")
    return pd.DataFrame(rows, columns=[*problem.states, *_COLUMNS])


def _equilibria(model: Frozen) -> list[list[Any]]:
    problem = model.problem
    infected = infected_mask(problem)
    hints = model.start[:0]
    if infected.any() and problem.epidemic.get("new_infections"):
        x, (reason,) = disease_free_states(model)
        hints = hints if reason else x
    search = RootSearch(model, hints)
    live = search.live
    rows = []
    for x, isolated in sorted(
        _distinct(search, search.roots()), key=lambda found: (found[0][infected].sum(), *found[0])
    ):
        if infected.any():
            kind = "endemic" if x[infected & live].any() else "disease-free"
        else:
            kind = "interior" if x[live].all() else "boundary"
        eigenvalues = _eigenvalues(search, x)
        state = _with_tallies(search, x)
        rows.append([*state, kind, _stability(eigenvalues), isolated, eigenvalues])
    return rows


def _distinct(search: RootSearch, roots: np.ndarray) -> list[tuple[np.ndarray, bool]]:
    """One point for each root or continuum of roots, and whether it is isolated."""
    live, found = search.live, []
    while len(roots):
        x = roots[0]
        gap = (np.abs(roots - x) / (np.abs(roots) + np.abs(x) + 1e-6 * search.size))[:, live]
        same, far = gap.max(axis=1) < 1e-6, gap.max(axis=1) > 1e-2
        if singular := _is_singular(search, x):
            with np.errstate(all="ignore"):
                # The fraction is irrational so as not to land on a third root between two.
                same |= search.are_roots(x + (roots - x) / np.e)
            same_face = ((roots > 0) == (x > 0))[:, live].all(axis=1)
            curved = [
                i for i in np.flatnonzero(same_face & ~same) if _is_singular(search, roots[i])
            ]
            same[curved] = True
            same |= np.abs(roots - x)[:, live].max(axis=1) < 1e-6 * search.size
        far &= np.abs(roots - x)[:, live].max(axis=1) > 1e-4 * search.size
        isolated = not (singular and (same & far).any())
        if isolated:  # Of the copies, the one on the boundary is exact.
            x = roots[same][np.count_nonzero(roots[same][:, live], axis=1).argmin()]
        found.append((x, isolated))
        roots = roots[~same]
    return found


def _eigenvalues(search: RootSearch, x: np.ndarray) -> np.ndarray:
    """Those of the Jacobian where the totals are fixed, by falling real part."""
    live = search.live
    jacobian = search.model.linearised(x[None])[1][0][live][:, live]
    if len(search.totals):
        along = np.linalg.svd(search.totals[:, live])[2][len(search.totals) :]
        jacobian = along @ jacobian @ along.T
    if not np.isfinite(jacobian).all():
        return np.full(len(jacobian), np.nan, dtype=complex)
    values = np.linalg.eigvals(jacobian)
    values[np.abs(values) <= 1e-14 * np.abs(values).max(initial=0)] = 0
    return np.sort_complex(values)[::-1]


def _is_singular(search: RootSearch, x: np.ndarray) -> bool:
    sizes = np.abs(_eigenvalues(search, x))
    return bool(sizes.size) and sizes.min() <= max(1e-8 * sizes.max(), 1e-14)


def _stability(eigenvalues: np.ndarray) -> str:
    if np.isnan(eigenvalues).any():
        return "undefined"
    growth = eigenvalues.real.max(initial=-np.inf)
    noise = 1e-11 * np.abs(eigenvalues).max(initial=0) + 1e-15
    return "unstable" if growth > noise else "stable" if growth < -noise else "marginal"


def _with_tallies(search: RootSearch, x: np.ndarray) -> np.ndarray:
    """The state with each count at the value that conserved totals give it, or else NaN."""
    counts = ~search.live
    if not counts.any():
        return x
    totals = search.conserved(np.ones_like(counts))
    inverse = np.linalg.pinv(np.where(np.abs(totals) < 1e-9, 0, totals)[:, counts], rtol=1e-9)
    gained = inverse @ totals[:, ~counts] @ (search.start - x)[~counts]
    fixed = np.isclose(np.diag(inverse @ totals[:, counts]), 1)
    state = x.copy()
    state[counts] = np.where(fixed, search.start[counts] + gained, np.nan)
    state[counts & (np.abs(state) < 1e-11 * search.size)] = 0
    return state


def _continued(
    ends: dict[int, np.ndarray], points: np.ndarray, unused: int
) -> dict[int, np.ndarray]:
    """The points by branch. Each continues the nearest branch with the same states at 0."""
    from scipy.optimize import linear_sum_assignment

    branches = list(range(unused, unused + len(points)))
    if ends and len(points):
        before, here = np.array(list(ends.values()))[:, None], points[None]
        distance = (np.abs(before - here) / (before + here + 1e-300)).mean(axis=2)
        distance[((before > 0) != (here > 0)).any(axis=2)] = 1e6
        for old, new in zip(*linear_sum_assignment(distance), strict=True):
            if distance[old, new] < 1e6:
                branches[new] = list(ends)[old]
    fresh = iter(range(unused, unused + len(points)))
    return {b if b < unused else next(fresh): x for b, x in zip(branches, points, strict=True)}
