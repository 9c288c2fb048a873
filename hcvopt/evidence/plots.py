"""The data over their fit, with its bands and its residuals."""

from typing import TYPE_CHECKING, Any

import casadi as ca
import numpy as np
import pandas as pd

from hcvopt.evidence.likelihood import Likelihood
from hcvopt.evidence.study import Study
from hcvopt.io.plots import COLOURS, GREY, figure_of, new_axes, plain, without_tex
from hcvopt.model.pointwise import SYMBOLIC_LOCK

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_TOL, _POINTS, _ACROSS = 1e-6, 200, 3
_BAND = 0.025, 0.975
# Sets of new data are simulated from each draw, so that the edges of their band are steady.
_REPEATS = 4


@without_tex
def plot_fit(
    study: Study,
    likelihood: Likelihood,
    best: np.ndarray,
    draws: np.ndarray,
    residuals: pd.DataFrame,
    axes: Any,
) -> "Figure":
    """`best` and `draws` are rows of values. Given `axes` hold the fits, then the residuals."""
    data, values = study.observations, np.vstack([best, draws])
    with np.errstate(all="ignore"):
        means = likelihood.means(likelihood.predict(values, _TOL))
        new_data = _simulated(likelihood, means[1:], draws)
        grid, curves = _curves(likelihood, values)
    uppers, lowers = _panels(len(data.headers), axes)
    start, unit = study.problem.start_time, study.problem.time_unit
    for i, (header, upper, lower) in enumerate(zip(data.headers, uppers, lowers, strict=True)):
        own = data.column == i
        times, trials = start + data.times[data.moment[own]], data.trials[own]
        # A count in a sample is shown as a share, which sample sizes do not make ragged.
        sized = not np.isnan(trials).any()
        scale = np.where(trials > 0, trials, np.inf) if sized else 1.0
        at, curve = start + grid, curves[..., i]
        if _has_total(likelihood, i):
            at, curve = times, means[:, own]
        _draw_band(upper, times, new_data[:, own] / scale, 0.13, "95% of new data")
        _draw_band(upper, at, curve[1:], 0.35, "95% band of the fit")
        upper.plot(at, curve[0], color=COLOURS[0], linewidth=1.4, label="fit")
        upper.plot(times, data.values[own] / scale, "ko", markersize=3.5, label="data")
        upper.set_ylabel(plain(f"{header}, as a share" if sized else header, 26))
        _draw_residuals(lower, times, residuals["residual"].to_numpy()[own])
        lower.set_xlim(upper.get_xlim())
        lower.set_xlabel(plain(f"time ({unit})" if unit else "time", 40))
    figure, key = figure_of(uppers[0]), uppers[0].get_legend_handles_labels()
    if axes is None:
        figure.legend(
            *key, loc="outside upper center", ncols=4, frameon=False, fontsize=8, reverse=True
        )
    else:
        uppers[0].legend(frameon=False, fontsize=8, reverse=True)
    return figure


def _panels(count: int, axes: Any) -> "tuple[list[Axes], list[Axes]]":
    if axes is not None:
        given = new_axes(2 * count, axes)
        return given[:count], given[count:]
    across = min(count, _ACROSS)
    down = -(-count // across)
    panels = new_axes(2 * down * across, columns=across, size=(5.5 if count == 1 else 3.6, 2.1))
    grid = np.array(panels, object).reshape(down, 2, across)
    panels[0].get_gridspec().set_height_ratios([3, 1] * down)  # type: ignore[union-attr]
    uppers, lowers = grid[:, 0].ravel().tolist(), grid[:, 1].ravel().tolist()
    for spare in uppers[count:] + lowers[count:]:
        spare.remove()
    return uppers[:count], lowers[:count]


def _draw_band(
    panel: "Axes", times: np.ndarray, rows: np.ndarray, alpha: float, label: str
) -> None:
    if len(rows := rows[np.isfinite(rows).all(axis=1)]):
        low, high = np.quantile(rows, _BAND, axis=0)
        panel.fill_between(times, low, high, color=COLOURS[0], alpha=alpha, lw=0, label=label)


def _draw_residuals(panel: "Axes", times: np.ndarray, residuals: np.ndarray) -> None:
    panel.axhspan(-2, 2, color=GREY, alpha=0.1, linewidth=0)
    panel.axhline(0, color=GREY, linewidth=0.8)
    panel.plot(times, residuals, "o", color="black", markersize=3)
    panel.set_ylabel("residual (sd)")


def _has_total(likelihood: Likelihood, column: int) -> bool:
    readings = likelihood.predictor.readings
    with SYMBOLIC_LOCK:
        return bool(ca.depends_on(readings.formulas[column], readings.totals))


def _curves(likelihood: Likelihood, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Times, and the formulas at each (rows, times, columns)."""
    grid = np.linspace(0, likelihood.observations.times[-1], _POINTS)
    found = likelihood.predictor.at(grid).predict(values[:, : likelihood.named], _TOL)
    return grid, found[:, :, 0]


def _simulated(likelihood: Likelihood, means: np.ndarray, draws: np.ndarray) -> np.ndarray:
    """New data (rows, observations), at the times of the old."""
    sound, random = np.isfinite(means).all(axis=1), np.random.default_rng(0)
    means, draws = (each[sound].repeat(_REPEATS, axis=0) for each in (means, draws))
    return np.hstack([n.simulate(means[:, n.part], draws, random) for n in likelihood.noises])
