"""The branches of a bifurcation table as curves, joined where one meets another."""

import numpy as np
import pandas as pd

# The parameter, the height, and at each point the stabilities whose lines pass through it.
Curve = tuple[list[float], list[float], list[set[str]]]


def curves_of(table: pd.DataFrame, heights: np.ndarray) -> list[Curve]:
    """A scan steps over a threshold, so its place is found, and the new branch is drawn from it."""
    grid, curves, crossings = np.unique(table.index), [], []
    for rows in table.groupby("branch").indices.values():
        x, y = table.index.to_numpy()[rows], heights[rows]
        kinds, zeros = table["stability"].to_numpy()[rows], _singular_points(table.iloc[rows])
        curve: Curve = [x[0]], [y[0]], [{kinds[0]}]
        for i in range(1, len(x)):
            change = next((z for z in zeros if x[i - 1] <= z <= x[i]), (x[i - 1] + x[i]) / 2)
            curve[0].extend([change, x[i]])
            curve[1].extend([float(np.interp(change, x, y)), y[i]])
            curve[2].extend([{kinds[i - 1], kinds[i]}, {kinds[i]}])
        curves.append(curve)
        crossings += [(z, float(np.interp(z, x, y))) for z in zeros]
    for crossing in crossings:
        _join(curves, grid, *crossing)
    return curves


def _singular_points(branch: pd.DataFrame) -> list[float]:
    """Where an eigenvalue passes through 0. Their product is smooth there, unlike the largest."""
    from scipy.interpolate import CubicSpline

    if (
        len(branch) < 2
        or "eigenvalues" not in branch
        or any(map(np.isscalar, branch["eigenvalues"]))
    ):
        return []
    x = branch.index.to_numpy()
    signs, logs = np.transpose([np.linalg.slogdet(np.diag(v)) for v in branch["eigenvalues"]]).real
    zeros = list(x[signs == 0]) if signs.any() else []
    for i in np.flatnonzero(signs[:-1] * signs[1:] < 0).tolist():
        near = [j for j in range(max(i - 1, 0), min(i + 3, len(x))) if np.isfinite(logs[j])]
        roots = CubicSpline(x[near], signs[near] * np.exp(logs[near] - logs[near].max())).roots()
        zeros += [root for root in roots if x[i] <= root <= x[i + 1]][:1]
    return zeros


def _join(curves: list[Curve], grid: np.ndarray, at: float, height: float) -> None:
    """Extend to this point the nearest branch that ends at the scan's value next to it."""
    after, before = grid[grid > at][:1], grid[grid < at][-1:]
    loose = [(curve, 0) for curve in curves if curve[0][0] in after]
    loose += [(curve, -1) for curve in curves if curve[0][-1] in before]
    if loose:
        (x, y, kinds), end = min(loose, key=lambda found: abs(found[0][1][found[1]] - height))
        place = len(x) if end else 0
        x.insert(place, at)
        y.insert(place, height)
        kinds.insert(place, kinds[end])
