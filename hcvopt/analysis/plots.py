"""Plots of the analyses' tables."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hcvopt.analysis.icer import icer, outcomes
from hcvopt.errors import ProblemError, suggestion
from hcvopt.io.plots import COLOURS, GREY, figure_of, line_style, new_axes, plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MAX_BARS = 25
MAX_LINES = 12
_MAX_CLOUD = 500
_MARKS: dict[str, dict[str, Any]] = {
    "frontier": {"marker": "o", "color": COLOURS[0]},
    "extendedly dominated": {"marker": "s", "color": COLOURS[4]},
    "dominated": {"marker": "X", "color": COLOURS[1]},
}
_STABILITIES = {
    "stable": ("-", COLOURS[0]),
    "unstable": ("--", COLOURS[1]),
    "marginal": ("-.", COLOURS[2]),
    "undefined": (":", GREY),
}


def plot_lines(table: pd.DataFrame, x_label: str, y_label: str, axes: Any = None) -> "Figure":
    """Each column against the index."""
    (panel,) = new_axes(1, axes)
    for i, name in enumerate(table.columns):
        panel.plot(table.index, table[name], linewidth=1.5, label=plain(name, 30), **line_style(i))
    panel.set(xlabel=plain(x_label, 60), ylabel=plain(y_label, 40))
    panel.margins(x=0)
    if table.shape[1] > 1:
        _legend(panel, beside=axes is None)
    return figure_of(panel)


def plot_effective(numbers: pd.DataFrame, time_label: str) -> "Figure":
    """The effective number in time, against the threshold of 1."""
    (panel,) = new_axes()
    panel.axhline(1, color=GREY, linestyle=":", linewidth=1)
    return plot_lines(numbers, time_label, "effective number", panel)


def plot_panels(
    cases: Mapping[str, pd.DataFrame], x_label: str, labels: Mapping[str, str], axes: Any = None
) -> "Figure":
    """Tables with the same columns: a panel for each column, and a line for each table."""
    columns = next(iter(cases.values())).columns
    panels = new_axes(len(columns), axes)
    for panel, column in zip(panels, columns, strict=True):
        for i, (case, table) in enumerate(cases.items()):
            panel.plot(table[column], linewidth=1.5, label=plain(case, 30), **line_style(i))
        panel.set(xlabel=plain(x_label, 40), ylabel=plain(labels.get(column, column), 26))
        panel.margins(x=0)
    _legend(panels[0])
    return figure_of(panels[0])


def plot_tornado(
    values: pd.Series, label: str, axes: Any = None, interval: pd.DataFrame | None = None
) -> "Figure":
    """Bars, the longest on top, with whiskers from `interval.low` to `interval.high`."""
    values = values.dropna().sort_values(key=abs, kind="stable").iloc[-MAX_BARS:]
    (panel,) = new_axes(1, axes, size=(5.5, 1.2 + 0.24 * len(values)))
    rows = np.arange(len(values))
    panel.barh(rows, values, color=[COLOURS[int(value > 0)] for value in values])
    if interval is not None:
        ends = interval.loc[values.index]
        panel.hlines(rows, ends["low"], ends["high"], color="black", linewidth=1)
    panel.set_yticks(rows, [plain(name, 24) for name in values.index])
    panel.axvline(0, color="black", linewidth=0.8)
    panel.set_xlabel(plain(label, 60))
    return figure_of(panel)


def plot_bifurcation(table: pd.DataFrame, states: Any = None, axes: Any = None) -> "Figure":
    """The result of `bifurcation`: a state or a sum of several, solid where it is stable.

    By default it shows all the infected, or else the state that varies most.
    """
    if not {"branch", "kind"} <= set(getattr(table, "columns", ())):
        raise ProblemError("table: expected the result of bifurcation().")
    known = list(table.columns[: table.columns.get_loc("kind")])
    if states is None:
        states = table.attrs.get("infected") or table[known].std().fillna(0).idxmax()
    states = [states] if isinstance(states, str) else list(states)
    for name in set(states).difference(known):
        raise ProblemError(f"states: '{name}' is not a state.{suggestion(name, known)}")
    (panel,) = new_axes(1, axes)
    for stability, (dashes, colour) in _STABILITIES.items():
        for _, branch in table.groupby("branch"):
            height = branch[states].sum(axis=1, skipna=False).to_numpy()
            # A change of stability lies between two values, so the lines meet half way.
            half = np.arange(2 * len(branch) - 1) / 2
            x, y, share = (
                np.interp(half, np.arange(len(branch)), values)
                for values in (branch.index, height, branch["stability"] == stability)
            )
            marker = "." if len(branch) == 1 else ""
            panel.plot(x, np.where(share > 0, y, np.nan), dashes, color=colour, marker=marker)
        if (table["stability"] == stability).any():
            panel.plot([], [], dashes, color=colour, label=stability)
    panel.set(xlabel=plain(table.index.name), ylabel=plain(f"{' + '.join(states)} at rest", 36))
    _legend(panel)
    return figure_of(panel)


def plot_plane(table: Any, axes: Any = None) -> "Figure":
    """The cost-effectiveness plane of strategies, or of their draws, relative to the cheapest."""
    draws = outcomes(table).reset_index(drop=True)
    means = icer(draws.groupby("strategy", sort=False, observed=True)[["cost", "effect"]].mean())
    frontier = means[means["status"] == "frontier"].sort_values("cost")
    base = frontier.iloc[0]
    (panel,) = new_axes(1, axes)
    if len(draws) > len(means):
        _draw_clouds(panel, draws, base["strategy"])
    x, y = means["effect"] - base["effect"], means["cost"] - base["cost"]
    panel.plot(x[frontier.index], y[frontier.index], color=COLOURS[0], linewidth=1.3)
    for status, rows in means.groupby("status").groups.items():
        panel.plot(
            x[rows], y[rows], linestyle="", label=status, mec="white", ms=8, **_MARKS[status]
        )
    for (across, up, status), names in (
        means["strategy"].astype(str).groupby([x, y, means["status"]])
    ):
        # Nothing lies below and to the right of the frontier, so its labels go there.
        offset, side = ((4, -12), "left") if status == "frontier" else ((-4, 5), "right")
        label = plain(", ".join(names), 30)
        panel.annotate(label, (across, up), offset, textcoords="offset points", ha=side, size=9)
    against = plain(base["strategy"], 24)
    panel.set(xlabel=f"effect, against {against}", ylabel=f"cost, against {against}")
    panel.margins(0.1)
    _legend(panel)
    return figure_of(panel)


def plot_acceptability(curves: pd.DataFrame, frontier: pd.DataFrame, axes: Any = None) -> "Figure":
    first, *others = new_axes(2 if axes is None else min(2, np.size(axes)), axes, size=(4.8, 3.6))
    plot_lines(curves, "willingness to pay", "probability of being best", first)
    heavy: dict[str, Any] = {"color": "black", "alpha": 0.22, "linewidth": 6, "zorder": 1}
    stretch = (frontier["strategy"] != frontier["strategy"].shift()).cumsum()
    for number, part in frontier.groupby(stretch):
        label = "best on average" if number == 1 else None
        marker = "o" if len(part) == 1 else ""
        first.plot(part.index, part["probability"], label=label, marker=marker, **heavy)
    first.set_ylim(-0.03, 1.03)
    _legend(first, beside=axes is None)
    for panel in others:
        plot_lines(frontier[["evpi"]], "willingness to pay", "value of perfect information", panel)
    return figure_of(first)


def _draw_clouds(panel: "Axes", draws: pd.DataFrame, base: Any) -> None:
    """Each draw against the same draw of the base strategy."""
    groups = draws.groupby("strategy", sort=False, observed=True)
    draws = draws if "draw" in draws else draws.assign(draw=groups.cumcount())
    by_draw = draws.set_index("draw")[["effect", "cost"]]
    origin = by_draw[(draws["strategy"] == base).to_numpy()]
    for name in groups.groups:
        cloud = by_draw[(draws["strategy"] == name).to_numpy()]
        cloud = (cloud - (origin if min(len(origin), len(cloud)) > 1 else origin.mean()))[
            :_MAX_CLOUD
        ]
        panel.plot(cloud["effect"], cloud["cost"], ".", color=GREY, alpha=0.2, ms=3, mec="none")


def _legend(panel: "Axes", *, beside: bool = False) -> None:
    place: dict[str, Any] = {"loc": "center left", "bbox_to_anchor": (1, 0.5)} if beside else {}
    panel.legend(fontsize=8, frameon=False, **place)
