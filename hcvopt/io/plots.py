"""Plots fit for a paper. They know tables and labels, and nothing of problems or solvers."""

import io
import math
import textwrap
from collections.abc import Callable, Mapping, Sequence
from functools import cache, partial, wraps
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, ParamSpec, TypeVar

import numpy as np

from hcvopt.errors import ProblemError
from hcvopt.io.output import PathLike, printable, write_bytes
from hcvopt.io.quantities import number

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

P = ParamSpec("P")
T = TypeVar("T")

# Okabe and Ito's palette, which stays distinct under every common colour blindness.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
GREY = "#666666"
DASHES = ("-", "--", "-.", ":")
MARKERS = ("o", "s", "^", "D", "v", "P", "X", "*")
FORMATS = ("png", "svg", "pdf")
MAX_PANELS = 20

_MAX_LEGEND = 8
# Without dates, the same figure gives the same bytes.
_UNDATED: dict[str, Any] = {"svg": {"Date": None}, "pdf": {"CreationDate": None}}


class Limit(NamedTuple):
    """A cap or a floor over time. With one entry it is a target."""

    levels: "pd.Series"
    relation: str


class Panel(NamedTuple):
    """Lines against time that share a scale. A `band` has the columns low and high."""

    label: str
    lines: "pd.DataFrame"
    baseline: "pd.DataFrame | None" = None
    limits: tuple[Limit, ...] = ()
    control: bool = False
    band: "pd.DataFrame | None" = None


def plain(text: object, width: int | None = None) -> str:
    """A user's text as a label that Matplotlib shows as it is, wrapped to `width` if given."""
    label = printable(text)
    if width:
        label = textwrap.fill(label, width, max_lines=3, placeholder="…")
    # Dollar signs would start mathematics, and a leading underscore hides a legend entry.
    label = label.replace("$", r"\$")
    return f"\u200b{label}" if label.startswith("_") else label


def without_tex(plot: Callable[P, T]) -> Callable[P, T]:
    """Keep a plot's text from LaTeX, whatever the user's settings: it cannot set β, _ or %."""

    @wraps(plot)
    def plainly(*arguments: P.args, **options: P.kwargs) -> T:
        from matplotlib import rc_context

        with rc_context({"text.usetex": False, "text.parse_math": True}):
            return plot(*arguments, **options)

    return plainly


def line_style(index: int) -> dict[str, Any]:
    """The colour and dashes of one of several lines, distinct in greyscale too."""
    return {"color": COLOURS[index % len(COLOURS)], "linestyle": DASHES[index % len(DASHES)]}


@cache
def _figure_class() -> "type[Figure]":
    from matplotlib.figure import Figure

    class NotebookFigure(Figure):
        """A figure that notebooks show although pyplot has never heard of it."""

        def _repr_png_(self) -> bytes:
            return figure_bytes(self, "png", dpi=110)

        def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
            return object.__new__, (Figure,), self.__getstate__()

    return NotebookFigure


def new_axes(
    count: int = 1,
    axes: Any = None,
    *,
    columns: int | None = None,
    size: tuple[float, float] | None = None,
) -> "list[Axes]":
    """The caller's `axes` as a flat list, or else `count` new panels of `size` inches."""
    if axes is not None:
        given = list(np.ravel(np.asarray(axes, dtype=object)))
        if len(given) < count:
            raise ProblemError(f"axes: this plot needs {count}, but was given {len(given)}.")
        for panel in given[:count]:
            amounts_on(panel.yaxis)
        return given[:count]
    columns = columns or (count if count <= 3 else 2 if count == 4 else 3 if count <= 9 else 4)
    rows = math.ceil(count / columns)
    width, height = size or ((5.5, 3.6) if count == 1 else (3.2, 2.4))
    figure = _figure_class()(figsize=(width * columns, height * rows), layout="constrained")
    panels = [figure.add_subplot(rows, columns, i + 1) for i in range(count)]
    for panel in panels:
        panel.spines[["top", "right"]].set_visible(False)
        panel.grid(color="#e6e6e6", linewidth=0.6)
        panel.set_axisbelow(True)
        panel.set_prop_cycle(color=COLOURS)
        panel.tick_params(labelsize=9)
        panel.ticklabel_format(useOffset=False, scilimits=(-3, 5))
        amounts_on(panel.yaxis)
    return panels


def amounts_on(axis: Any) -> None:
    """Ticks such as 20,000 and 125M, with no factor in a corner, and too few to collide."""
    from matplotlib.ticker import ScalarFormatter

    if isinstance(axis.get_major_formatter(), ScalarFormatter):  # Any other is the caller's own.
        axis.set_major_formatter(partial(_tick, axis))
        if axis.axis_name == "x" and axis.isDefault_majloc and axis.get_scale() == "linear":
            axis.get_major_locator().set_params(nbins=5)


def _tick(axis: Any, value: float, position: int) -> str:
    is_zero = abs(value) < 1e-9 * np.ptp(axis.get_view_interval())
    return number(0.0 if is_zero else value, 10, short=True).replace("-", "−")


def figure_of(axes: "Axes") -> "Figure":
    """The whole figure, also of axes that stand in a subfigure."""
    return axes.figure.figure


@without_tex
def figure_bytes(figure: "Figure", format: str, dpi: int = 200) -> bytes:
    from matplotlib import rc_context

    # Journals refuse the Type 3 fonts that Matplotlib embeds by default.
    with rc_context({"pdf.fonttype": 42, "svg.hashsalt": "hcvopt"}):
        buffer = io.BytesIO()
        figure.savefig(buffer, format=format, dpi=dpi, metadata=_UNDATED.get(format))
    return buffer.getvalue()


def save_figure(figure: "Figure", path: PathLike, *, overwrite: bool = False) -> Path:
    """Write a figure as PNG, SVG or PDF, whichever the name ends in."""
    format = Path(path).suffix.lower().removeprefix(".")
    if format not in FORMATS:
        raise ProblemError(f"{path}: the name of a plot must end in .png, .svg or .pdf.")
    return write_bytes(path, figure_bytes(figure, format), overwrite=overwrite)


def trajectory_panels(
    states: "pd.DataFrame",
    controls: "pd.DataFrame",
    baseline: "pd.DataFrame | None",
    labels: Mapping[str, str],
    room: int,
) -> list[Panel]:
    """States and controls, and the `baseline` states. `labels` gives a name's meaning and unit.

    Each gets a panel and so a scale of its own, shared by its strata such as `S[old]`. Where there
    are more than there is `room` for, those of like size share one.
    """
    state_groups, control_groups = _panels(states, controls, room)
    return [
        *(Panel(_title(g, labels, "states"), states[g], baseline) for g in state_groups),
        *(Panel(_title(g, labels, "controls"), controls[g], control=True) for g in control_groups),
    ]


@without_tex
def draw_panels(
    panels: Sequence[Panel],
    time_label: str,
    legend: tuple[str, str] | None = ("with intervention", "without intervention"),
    axes: Any = None,
    size: tuple[float, float] | None = None,
) -> "Figure":
    """Each panel on axes of its own. `legend` names the lines and their baselines."""
    places = new_axes(len(panels), axes, size=size)
    for place, panel in zip(places, panels, strict=True):
        _draw(place, panel)
        place.set_xlabel(plain(time_label, 40))
    if legend and any(panel.baseline is not None for panel in panels):
        _add_key(places[0], legend, outside=axes is None)
    return figure_of(places[0])


@without_tex
def plot_effort(
    levels: "pd.DataFrame", bounds: np.ndarray, names: list[str], time_label: str, axes: Any = None
) -> "Figure":
    """A band for each control, filled from its lower bound towards its upper one."""
    (panel,) = new_axes(1, axes, size=(6.4, 0.8 + len(names) * (0.34 if names[3:] else 0.6)))
    low, high = np.where(np.isfinite(bounds), bounds, [levels.min(), levels.max()])
    shares = (levels - low) / np.where(high > low, high - low, 1.0)
    for row, (_, share) in enumerate(shares.items()):
        panel.axhspan(-row, 0.8 - row, color="#ededed", linewidth=0, zorder=0)
        panel.fill_between(share.index, -row, 0.8 * share - row, color=COLOURS[0], linewidth=0)
    ranges = (f"{number(a, 3)} to {number(b, 3)}" for a, b in zip(low, high, strict=True))
    texts = [plain(f"{name}, {ends}", 30) for name, ends in zip(names, ranges, strict=True)]
    panel.set_yticks(0.4 - np.arange(len(names)), texts)
    panel.tick_params(axis="y", length=0)
    panel.spines["left"].set_visible(False)
    panel.grid(axis="y", visible=False)
    panel.margins(x=0)
    panel.set_xlabel(plain(time_label, 40))
    return figure_of(panel)


def _panels(
    states: "pd.DataFrame", controls: "pd.DataFrame", room: int
) -> tuple[list[list[str]], list[list[str]]]:
    n_states, n_controls = len(_by_stem(states)), len(_by_stem(controls))
    for_controls = min(n_controls, max(1, room // 5, room - n_states))
    return _groups(states, max(1, room - for_controls)), _groups(controls, for_controls)


def _by_stem(table: "pd.DataFrame") -> list[list[str]]:
    groups: dict[str, list[str]] = {}
    for name in table.columns:
        groups.setdefault(name.partition("[")[0], []).append(name)
    return list(groups.values())


def _groups(table: "pd.DataFrame", count: int) -> list[list[str]]:
    """The columns in at most `count` groups of like size."""
    if len(groups := _by_stem(table)) <= count:
        return groups
    by_size = table.abs().max().sort_values(ascending=False, kind="stable").index
    return [list(by_size[part]) for part in np.array_split(np.arange(len(by_size)), count)]


def _title(names: list[str], labels: Mapping[str, str], kind: str) -> str:
    if len(stems := {name.partition("[")[0] for name in names}) == 1:
        return labels.get(stem := stems.pop(), stem)
    return kind if len(names) <= _MAX_LEGEND else f"{len(names)} {kind}: {', '.join(names)}"


def _draw(place: "Axes", panel: Panel) -> None:
    lines, baseline, names = panel.lines, panel.baseline, list(panel.lines)
    strata = len({name.rpartition("[")[0] for name in names}) == 1 and names[0].endswith("]")
    alone = len(names) == 1
    for i, name in enumerate(names):
        style: dict[str, Any] = {"color": COLOURS[int(panel.control)], "linewidth": 1.6}
        if not alone:
            # Markers tell lines apart in grey. Controls often share a bound, so they get widths.
            style = {"color": COLOURS[i % len(COLOURS)], "marker": MARKERS[i % len(MARKERS)]}
            style |= {"markevery": (0.1 + 0.25 * i / len(names), 0.25), "markersize": 4}
            style["linewidth"] = np.linspace(3.0, 1.0, len(names))[i] if panel.control else 1.6
        text = name.rpartition("[")[2][:-1] if strata else name
        place.plot(lines.index, lines[name], label=plain(text, 20), **style)
        if baseline is not None and name in baseline:
            style |= {"linewidth": 1.1, "mfc": "white"} | ({"color": GREY} if alone else {})
            place.plot(baseline.index, baseline[name], linestyle="--", **style)
    if (band := panel.band) is not None:
        place.fill_between(band.index, band["low"], band["high"], color=COLOURS[0], alpha=0.2, lw=0)
    kinds = [len(limit.levels) == 1 for limit in panel.limits]
    for i, limit in enumerate(panel.limits):
        _draw_limit(place, limit, named=kinds[i] not in kinds[:i])
    if panel.control or panel.limits:
        place.update_datalim([(0, 0)], updatex=False)  # An effort is judged against none.
    place.margins(x=0, y=0.1 if panel.limits else 0.05)
    _flatten_noise(place)
    place.set_ylabel(plain(panel.label, 26), fontsize=8 if len(panel.label) > 60 else None)
    if strata and len(names) <= _MAX_LEGEND:
        above: dict[str, Any] = {"loc": "lower right", "bbox_to_anchor": (1, 1), "borderaxespad": 0}
        place.legend(fontsize=7, frameon=False, ncols=3, handlelength=1.5, columnspacing=1, **above)
    elif 1 < len(names) <= _MAX_LEGEND:
        place.legend(fontsize=7, frameon=False, ncols=2)


def _draw_limit(place: "Axes", limit: Limit, *, named: bool) -> None:
    times, levels = limit.levels.index, limit.levels.to_numpy()
    if is_target := len(levels) == 1:
        marker = {"<=": "v", ">=": "^"}.get(limit.relation, "D")
        place.plot(times, levels, marker, color="black", markersize=6, clip_on=False, zorder=3)
    else:
        place.plot(times, levels, color="black", linestyle=":", linewidth=1.3)
    if named:
        at_end = times[-1] >= place.dataLim.x1 - 0.2 * place.dataLim.width
        words = "target" if is_target else "floor" if limit.relation == ">=" else "limit"
        side: dict[str, Any] = {"ha": "right" if at_end else "left", "size": 8}
        offset = -5 if at_end else 5, 4
        place.annotate(words, (times[-1], levels[-1]), offset, textcoords="offset points", **side)


def _flatten_noise(panel: "Axes") -> None:
    """Show a constant as a constant, rather than zoom in on its rounding errors."""
    low, high = panel.dataLim.intervaly
    if 0 < high - low < 1e-4 * abs(high):
        panel.set_ylim(low - 0.05 * abs(high), high + 0.05 * abs(high))


def _add_key(panel: "Axes", legend: Sequence[str], *, outside: bool) -> None:
    from matplotlib.lines import Line2D

    lines = [Line2D([], [], color=COLOURS[0]), Line2D([], [], color=GREY, linestyle="--")]
    texts = [plain(text, 40) for text in legend]
    if outside:
        figure_of(panel).legend(lines, texts, loc="outside upper center", ncols=2, frameon=False)
        return
    if (names := panel.get_legend()) is not None:
        panel.add_artist(names)
    panel.legend(lines, texts, fontsize=8, frameon=False, loc="center right" if names else "best")
