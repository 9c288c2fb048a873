"""Plots of the policy tools' results."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hcvopt.io.plots import COLOURS, GREY, amounts_on, figure_of, line_style, new_axes, plain
from hcvopt.io.quantities import headed, number
from hcvopt.model.description import label, time_label
from hcvopt.model.economics import Units
from hcvopt.solvers.results.solution import Solution

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MAX_NAMES, _MAX_SLOPES = 40, 5
_POINTER: dict[str, Any] = {
    "textcoords": "offset points",
    "ha": "right",
    "size": 8,
    "arrowprops": {"arrowstyle": "-", "color": GREY, "linewidth": 0.6, "relpos": (1, 0)},
}
_BARS: dict[str, dict[str, Any]] = {
    "funded": {"color": COLOURS[0]},
    "saturated": {"color": COLOURS[4], "hatch": "///", "edgecolor": "white", "linewidth": 0},
}


def plot_budgets(table: pd.DataFrame, budget_label: str, axes: Any = None) -> "Figure":
    """Bars, the longest on top."""
    table = table.iloc[::-1].sort_values("budget", kind="stable")
    (panel,) = new_axes(1, axes, size=(5.5, 1.4 + 0.22 * min(len(table), _MAX_NAMES)))
    rows, status = np.arange(len(table)), table["status"].to_numpy()
    for name in dict.fromkeys(status):
        places, budgets = rows[status == name], table["budget"][status == name]
        if name in _BARS:
            panel.barh(places, budgets, label=name, **_BARS[name])
        else:
            panel.plot(budgets, places, "X", color=COLOURS[1], label=name, clip_on=False)
    if len(table) <= _MAX_NAMES:
        panel.set_yticks(rows, [plain(name, 24) for name in table.index])
    else:
        panel.set_yticks([])
    amounts_on(panel.xaxis)
    panel.grid(axis="y", visible=False)
    panel.set(xlabel=plain(budget_label, 60), ylabel="region", ylim=(-0.7, len(table) - 0.3))
    panel.legend(fontsize=8, frameon=False, loc="lower right")
    return figure_of(panel)


def plot_trade_off(table: pd.DataFrame, units: Units, axes: Any = None) -> "Figure":
    """The curve, with the willingness to pay, which is its slope, at a few points."""
    (panel,) = new_axes(1, axes)
    panel.plot(table["effect"], table["cost"], "o-", color=COLOURS[0], mec="white", linewidth=1.3)
    inner = table[(table["wtp"] > 0) & np.isfinite(table["wtp"])]
    for point in inner.iloc[:: max(-(-len(inner) // _MAX_SLOPES), 1)].itertuples():
        text, place = f"wtp {number(point.wtp, 3)}", (point.effect, point.cost)
        panel.annotate(text, place, (-10, 14), **_POINTER)
    panel.set_xlabel(plain(headed("effect, against no intervention", units.effect), 60))
    panel.set_ylabel(plain(headed("cost, against no intervention", units.cost), 40))
    amounts_on(panel.xaxis)
    panel.margins(0.1)
    return figure_of(panel)


def plot_frontier(table: pd.DataFrame, budget_label: str, unit: str, axes: Any = None) -> "Figure":
    """The health that each budget buys. A budget without an optimum leaves a gap."""
    (panel,) = new_axes(1, axes)
    line: dict[str, Any] = {"color": COLOURS[0], "mec": "white", "linewidth": 1.3}
    panel.plot(table["budget"], table["effect"], "o-", label="most health", **line)
    panel.set_xlabel(plain(budget_label, 60))
    panel.set_ylabel(plain(headed("effect, against no intervention", unit), 36))
    amounts_on(panel.xaxis)
    return figure_of(panel)


def plot_robust(policy: Solution, regrets: pd.Series, mean: float, axes: Any = None) -> "Figure":
    first, second = new_axes(2, axes, size=(4.4, 3.4))
    problem = policy.problem
    for i, (name, levels) in enumerate(policy.controls.items()):
        first.plot(levels, linewidth=1.6, label=plain(label(problem, name), 36), **line_style(i))
    first.set(xlabel=plain(time_label(problem), 40), ylabel="level of the common policy")
    first.margins(x=0)
    second.hist(regrets, bins="rice", color=COLOURS[0], edgecolor="white", linewidth=0.5)
    second.axvline(mean, color=GREY, linestyle="--", label=f"mean, {mean:.3g}")
    unit = f" ({problem.units['objective']})" if "objective" in problem.units else ""
    second.set(xlabel=plain(f"regret against own optimum{unit}", 44), ylabel="scenarios")
    amounts_on(second.xaxis)
    for panel in first, second:
        panel.legend(fontsize=8, frameon=False)
    return figure_of(first)
