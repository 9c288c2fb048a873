"""Plots fit for a paper. They know tables and labels, and nothing of problems or solvers."""

import io
import math
import textwrap
from collections.abc import Callable, Mapping, Sequence
from functools import cache, wraps
from pathlib import Path
from typing import TYPE_CHECKING, Any, ParamSpec, TypeVar

import numpy as np

from hcvopt.errors import ProblemError
from hcvopt.io.output import PathLike, printable, write_bytes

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
FORMATS = ("png", "svg", "pdf")
MAX_PANELS = 20

_MAX_LEGEND = 8
# Without dates, the same figure gives the same bytes.
_UNDATED: dict[str, Any] = {"svg": {"Date": None}, "pdf": {"CreationDate": None}}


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
    return panels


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


@without_tex
def plot_trajectories(
    states: "pd.DataFrame",
    controls: "pd.DataFrame",
    baseline: "pd.DataFrame | None" = None,
    *,
    labels: Mapping[str, str] | None = None,
    time_label: str = "time",
    legend: tuple[str, str] = ("with intervention", "without intervention"),
    axes: Any = None,
) -> "Figure":
    """States and controls against time, and the `baseline` states dashed.

    Each gets a panel and so a scale of its own, shared by its strata such as `S[old]`. Where there
    are more than `MAX_PANELS`, or than the `axes` given, those of like size share one. `labels`
    gives a name's meaning and unit.
    """
    room = MAX_PANELS if axes is None else np.size(axes)
    state_groups, control_groups = _panels(states, controls, room)
    panels = new_axes(len(state_groups) + len(control_groups), axes)
    for panel, names in zip(panels, state_groups, strict=False):
        _draw(panel, states[names], baseline, labels or {}, "states", COLOURS[0])
    for panel, names in zip(panels[len(state_groups) :], control_groups, strict=True):
        panel.update_datalim([(0, 0)], updatex=False)  # An effort is judged against none.
        _draw(panel, controls[names], None, labels or {}, "controls", COLOURS[1])
    for panel in panels:
        panel.set_xlabel(plain(time_label, 40))
    if baseline is not None and state_groups:
        _add_key(panels[0], legend, outside=axes is None)
    return figure_of(panels[0])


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


def _draw(
    panel: "Axes",
    table: "pd.DataFrame",
    baseline: "pd.DataFrame | None",
    labels: Mapping[str, str],
    kind: str,
    colour: str,
) -> None:
    names = list(table.columns)
    stem, bracket, _ = names[0].partition("[")
    strata = bool(bracket) and len(_by_stem(table)) == 1
    alone = len(names) == 1 and not strata
    for i, name in enumerate(names):
        own = colour if alone else COLOURS[i % len(COLOURS)]
        text = name[len(stem) + 1 : -1] if strata else name
        # Controls often share a bound, where a later line must not hide an earlier.
        width = np.linspace(3.0, 1.0, len(names))[i] if kind == "controls" and names[1:] else 1.6
        panel.plot(table.index, table[name], color=own, linewidth=width, label=plain(text, 20))
        if baseline is not None and name in baseline:
            shade = GREY if alone else own
            panel.plot(baseline.index, baseline[name], color=shade, linestyle="--", linewidth=1.1)
    panel.margins(x=0)
    _flatten_noise(panel)
    if alone:
        panel.set_ylabel(plain(labels.get(names[0], names[0]), 26))
    elif strata:
        panel.set_ylabel(plain(labels.get(stem, stem), 26))
        above: dict[str, Any] = {"loc": "lower right", "bbox_to_anchor": (1, 1), "borderaxespad": 0}
        panel.legend(fontsize=7, frameon=False, ncols=3, handlelength=1, columnspacing=1, **above)
    elif len(names) <= _MAX_LEGEND:
        panel.set_ylabel(kind)
        panel.legend(fontsize=7, frameon=False, ncols=2)
    else:
        panel.set_ylabel(plain(f"{len(names)} {kind}: {', '.join(names)}", 26), fontsize=8)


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
