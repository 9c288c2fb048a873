"""Plots of the analyses' tables."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hcvopt.analysis.branches import curves_of
from hcvopt.analysis.icer import icer, outcomes, threshold
from hcvopt.errors import ProblemError, suggestion
from hcvopt.io.plots import (
    COLOURS,
    GREY,
    MARKERS,
    amounts_on,
    figure_of,
    line_style,
    new_axes,
    plain,
)
from hcvopt.io.quantities import headed, number, quantity
from hcvopt.model.economics import Units

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MAX_BARS = 25
MAX_LINES = 12
_MAX_CLOUD = 500
# The width of a letter and the height of a line, as shares of a panel.
_LETTER, _LINE = 0.017, 0.045
_NO_UNITS = Units()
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
    panel.set_xlabel(plain(label, 44))
    return figure_of(panel)


def plot_swings(table: pd.DataFrame, base: float, label: str, axes: Any = None) -> "Figure":
    """A one-way tornado: from the `base`, a bar to the output at each end of each range."""
    table = table.iloc[:MAX_BARS].iloc[::-1]
    (panel,) = new_axes(1, axes, size=(5.5, 1.5 + 0.26 * len(table)))
    rows = np.arange(len(table))
    # Dark and light, side by side, as both ends may move the output the same way.
    for end, shift, colour in ("low", 0.19, COLOURS[0]), ("high", -0.19, COLOURS[4]):
        lengths = table[f"at_{end}"] - base
        panel.barh(rows + shift, lengths, 0.38, base, color=colour, label=f"{end} value")
    ends = zip(table.index, table["low"], table["high"], strict=True)
    names = [
        f"{name}: {number(a, 3, short=True)} to {number(b, 3, short=True)}" for name, a, b in ends
    ]
    panel.set_yticks(rows, [plain(name, 40) for name in names])
    panel.axvline(base, color="black", linewidth=0.8)
    panel.use_sticky_edges = False
    panel.set_xlabel(plain(label, 44))
    amounts_on(panel.xaxis)
    panel.locator_params(axis="x", nbins=4)
    panel.legend(fontsize=8, frameon=False, ncols=2, loc="lower right", bbox_to_anchor=(1, 1))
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
    curves = curves_of(table, table[states].sum(axis=1, skipna=False).to_numpy())
    for stability, (dashes, colour) in _STABILITIES.items():
        for x, y, kinds in curves:
            shown = np.where([stability in either for either in kinds], y, np.nan)
            panel.plot(x, shown, dashes, color=colour, marker="." if len(x) == 1 else "")
        if (table["stability"] == stability).any():
            panel.plot([], [], dashes, color=colour, label=stability)
    panel.set(xlabel=plain(table.index.name), ylabel=plain(f"{' + '.join(states)} at rest", 36))
    _legend(panel)
    return figure_of(panel)


def plot_plane(
    table: Any,
    axes: Any = None,
    *,
    wtp: float | None = None,
    units: tuple[str, str] | None = None,
    against: Any = None,
) -> "Figure":
    """The cost-effectiveness plane of strategies, or of their draws.

    It is relative to the strategy `against`, by default the cheapest. The willingness to pay, and
    the `units` of cost and effect, default to the problem's for a table of `evaluate_strategies`.
    """
    draws = outcomes(table).reset_index(drop=True)
    wtp = draws.attrs.get("wtp") if wtp is None else threshold(wtp, "wtp")
    known = Units(*(units or draws.attrs.get("units", ())))
    means = icer(draws.groupby("strategy", sort=False, observed=True)[["cost", "effect"]].mean())
    means = means.set_index("strategy")
    frontier = means[means["status"] == "frontier"].sort_values("cost").index
    against = frontier[0] if against is None else against
    if against not in means.index:
        hint = suggestion(against, map(str, means.index))
        raise ProblemError(f"against: '{against}' is not a strategy.{hint}")
    (panel,) = new_axes(1, axes, size=(6.4, 3.9))
    x, y = (means[column] - means.loc[against, column] for column in ("effect", "cost"))
    panel.plot(x[frontier], y[frontier], color=GREY, linewidth=1.2, label="frontier")
    clouds = _clouds(draws, against) if len(draws) > len(means) else {}
    for i, (name, status) in enumerate(means["status"].items()):
        style: dict[str, Any] = {"color": COLOURS[i % len(COLOURS)], "linestyle": ""}
        style["marker"] = MARKERS[i % len(MARKERS)]
        if name in clouds:
            panel.plot(*clouds[name], alpha=0.3, ms=3, mec="none", rasterized=True, **style)
        style |= {"mec": "black"} if status == "frontier" else {"mfc": "white", "mew": 1.6}
        panel.plot(x[name], y[name], ms=7, zorder=3, label=plain(name, 22), **style)
    if len(frontier) < len(means):
        panel.plot([], [], "o", color=GREY, mfc="white", label="hollow: dominated")
    panel.margins(0.1)
    _name_points(panel, x, y, frontier)
    if wtp is not None:
        panel.set(xlim=panel.get_xlim(), ylim=panel.get_ylim())
        label = plain(f"willingness to pay: {quantity(wtp, known.ratio)}", 22)
        across = np.array(panel.get_xlim())
        panel.plot(across, wtp * across, "k--", linewidth=1, label=label)
    panel.set_xlabel(plain(headed(f"effect, against {against}", known.effect), 50))
    panel.set_ylabel(plain(headed(f"cost, against {against}", known.cost), 40))
    amounts_on(panel.xaxis)
    _legend(panel, beside=axes is None)
    return figure_of(panel)


def plot_acceptability(
    curves: pd.DataFrame, frontier: pd.DataFrame, axes: Any = None, units: Units = _NO_UNITS
) -> "Figure":
    first, *others = new_axes(2 if axes is None else min(2, np.size(axes)), axes, size=(5.2, 3.6))
    plot_lines(
        curves, headed("willingness to pay", units.ratio), "probability of being best", first
    )
    heavy: dict[str, Any] = {"color": "black", "alpha": 0.22, "linewidth": 6, "zorder": 1}
    stretch = (frontier["strategy"] != frontier["strategy"].shift()).cumsum()
    for count, part in frontier.groupby(stretch):
        label = "best on average" if count == 1 else None
        marker = "o" if len(part) == 1 else ""
        first.plot(part.index, part["probability"], label=label, marker=marker, **heavy)
    first.set_ylim(-0.03, 1.03)
    amounts_on(first.xaxis)
    first.locator_params(axis="x", nbins=4)
    _legend(first, beside=axes is None or not others)
    for panel in others:
        plot_evpi(frontier, units, panel)
    return figure_of(first)


def plot_evpi(frontier: pd.DataFrame, units: Units, axes: Any = None) -> "Figure":
    (panel,) = new_axes(1, axes)
    worth = headed("value of perfect information", units.cost)
    plot_lines(frontier[["evpi"]], headed("willingness to pay", units.ratio), worth, panel)
    amounts_on(panel.xaxis)
    panel.locator_params(axis="x", nbins=4)
    return figure_of(panel)


def _name_points(panel: "Axes", x: pd.Series, y: pd.Series, frontier: pd.Index) -> None:
    """The frontier's first. A name that would cover another is left to the legend."""
    spans = np.array([np.ptp(panel.get_xlim()), np.ptp(panel.get_ylim())])
    taken: list[tuple[np.ndarray, np.ndarray]] = []
    for name in [*frontier, *x.index.drop(frontier)]:
        label, place = plain(name, 30), np.array([x[name], y[name]])
        across, up = (place - [panel.get_xlim()[0], panel.get_ylim()[0]]) / spans
        width = _LETTER * len(label)
        # Nothing lies below and to the right of the frontier, so its labels go there if they fit.
        side = 1 if (name in frontier and across + width < 1) or across < width else -1
        box = np.array([across + side * width / 2, up - side * _LINE]), np.array([width, _LINE])
        if not any((np.abs(box[0] - at) < (box[1] + size) / 2).all() for at, size in taken):
            taken.append(box)
            align: dict[str, Any] = {"ha": "left" if side > 0 else "right", "va": "center"}
            offset = 4 * side, -9 * side
            panel.annotate(label, tuple(place), offset, textcoords="offset points", size=8, **align)


def _clouds(draws: pd.DataFrame, base: Any) -> dict[Any, np.ndarray]:
    """Each strategy's effects and costs, against the same draws of the base strategy."""
    groups = draws.groupby("strategy", sort=False, observed=True)
    draws = draws if "draw" in draws else draws.assign(draw=groups.cumcount())
    by_draw = draws.set_index("draw")[["effect", "cost"]]
    origin, clouds = by_draw[(draws["strategy"] == base).to_numpy()], {}
    for name in groups.groups:
        cloud = by_draw[(draws["strategy"] == name).to_numpy()]
        cloud = cloud - (origin if min(len(origin), len(cloud)) > 1 else origin.mean())
        clouds[name] = cloud.to_numpy()[:_MAX_CLOUD].T
    return clouds


def _legend(panel: "Axes", *, beside: bool = False) -> None:
    place: dict[str, Any] = {"loc": "center left", "bbox_to_anchor": (1, 0.5)} if beside else {}
    panel.legend(fontsize=8, frameon=False, **place)
