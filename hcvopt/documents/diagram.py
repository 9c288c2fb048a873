"""A model's flows as boxes and arrows, so that its author can check them."""

from collections import defaultdict
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np

from hcvopt.errors import ProblemError
from hcvopt.io.plots import COLOURS, GREY, figure_of, new_axes, plain, without_tex
from hcvopt.model.epidemic import infected_cells
from hcvopt.model.flows import sources_of
from hcvopt.model.indices import split_name, stem_of
from hcvopt.model.problem import Problem
from hcvopt.solvers.simulation.lowering import require_problem

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.text import Text

MAX_BOXES = 60
# Lengths are in units of the distance between neighbouring boxes, which is this many inches.
_INCHES, _MAX_INCHES = 2.2, 30
_STUB, _MARGIN, _WIDER = 0.45, 0.7, 1.5
# How far an arrow bows, as a share of its length, if another runs the opposite way.
_BOW = 0.18
_DIRECTIONS = 24

Ends = tuple[str | None, str | None]


@without_tex
def plot_flows(problem: Problem, axes: Any = None) -> "Figure":
    """A box for each compartment, with the flows within it, and an arrow for each other flow."""
    require_problem(problem)
    boxes = [state.name for state in problem.graph.compartments.values()]
    if not problem.flows:
        raise ProblemError("flows: missing. Only a model with [flows] can be drawn.")
    if len(boxes) > MAX_BOXES:
        raise ProblemError(f"states: {len(boxes):,} boxes exceed the limit of {MAX_BOXES} to draw.")
    labels: dict[Ends, list[str]] = defaultdict(list)
    for arrow in problem.graph.flows.arrows:
        labels[arrow.source, arrow.target].append(_label(problem, arrow.flow))
    links = [(a, b) for a, b in labels if a and b and a != b]
    wide = any(a == b for a, b in labels) or problem.meanings.keys() & boxes
    at = {name: place * [_WIDER if wide else 1, 1] for name, place in _layout(boxes, links).items()}
    panel = _panel(np.array(list(at.values())), axes)
    drawn = {name: _box(panel, problem, name, at[name], labels[name, name]) for name in boxes}
    for a, b in links:
        bow = _BOW * ((b, a) in links or _passes_a_box(at, a, b))
        _arrow(panel, at[a], at[b], (drawn[a], drawn[b]), bow)
        step = at[b] - at[a]
        right = np.array([step[1], -step[0]])
        side = right if bow or right[1] > 0 else -right
        _caption(panel, at[a] + step / 2 + bow / 2 * right, labels[a, b], side / np.hypot(*side))
    for name in boxes:
        taken = [at[b if a == name else a] - at[name] for a, b in links if name in (a, b)]
        for ends in filter(labels.get, [(None, name), (name, None)]):
            taken.append(way := _free_direction(taken, entering=not ends[0]))
            _stub(panel, drawn[name], way, labels[ends], entering=not ends[0])
    return figure_of(panel)


def _label(problem: Problem, name: str) -> str:
    """A flow's name, with the labels that it picks."""
    flow = problem.flows[name]
    ends = [*sources_of(flow)[:1], *([flow["to"]] if "to" in flow else [])]
    picked = [", ".join(split_name(end)[1]) for end in ends]
    return f"{name} [{' → '.join(p or '…' for p in picked)}]" if any(picked) else name


def _layout(boxes: list[str], links: list[tuple[str, str]]) -> dict[str, np.ndarray]:
    """Kamada and Kawai's layout, turned to run from the first box on the left."""
    import networkx as nx

    graph = nx.Graph()
    graph.add_nodes_from(boxes)
    graph.add_edges_from(links)
    parts = [min(part, key=boxes.index) for part in nx.connected_components(graph)]
    graph.add_edges_from(pairwise(parts))
    places = nx.kamada_kawai_layout(graph)
    points = np.array([places[name] for name in boxes])
    if len(boxes) > 1:
        points = points @ np.linalg.svd(points - points.mean(axis=0))[2].T
        points /= np.median([np.hypot(*(places[a] - places[b])) for a, b in graph.edges])
        points *= np.where((points[0] - points.mean(axis=0)) * [1, -1] > 0, -1, 1)
    return dict(zip(boxes, points, strict=True))


def _panel(points: np.ndarray, axes: Any) -> "Axes":
    margin = np.array([1.7, 1]) * _MARGIN
    low, high = points.min(axis=0) - margin, points.max(axis=0) + margin
    (panel,) = new_axes(1, axes)
    if axes is None:
        figure_of(panel).set_size_inches(
            *(high - low) * min(_INCHES, _MAX_INCHES / max(high - low))
        )
    panel.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect="equal")
    panel.set_axis_off()
    return panel


def _box(panel: "Axes", problem: Problem, name: str, at: np.ndarray, within: list[str]) -> "Text":
    infected = name in map(stem_of, infected_cells(problem))
    lines = [problem.graph.strata.heading(name), problem.meanings.get(name, "")]
    text = "\n".join(plain(line, 40) for line in [*lines, *(f"↻ {w}" for w in within)] if line)
    size = 7.5 if within else 11
    frame = {"boxstyle": "round,pad=0.7", "fc": "white", "ec": COLOURS[infected], "lw": 1.6}
    return panel.text(at[0], at[1], text, ha="center", va="center", size=size, bbox=frame)


def _arrow(panel: "Axes", start: np.ndarray, end: np.ndarray, boxes: Any, bow: float = 0) -> None:
    patches = [box.get_bbox_patch() if box else None for box in boxes]
    style: dict[str, Any] = {
        "arrowstyle": "-|>",
        "color": GREY,
        "connectionstyle": f"arc3,rad={bow}",
    }
    style |= {"patchA": patches[0], "patchB": patches[1], "mutation_scale": 14}
    panel.annotate("", tuple(end), tuple(start), arrowprops=style, zorder=4)


def _caption(panel: "Axes", at: np.ndarray, lines: list[str], side: np.ndarray) -> None:
    """Text that stands to this `side` of a point."""
    across, up = np.round(side).astype(int) + 1
    ha, va = ("right", "center", "left")[across], ("top", "center", "bottom")[up]
    offset: dict[str, Any] = {"xytext": tuple(3 * side), "textcoords": "offset points"}
    panel.annotate("\n".join(map(plain, lines)), tuple(at), size=8, ha=ha, va=va, **offset)


def _stub(panel: "Axes", box: "Text", way: np.ndarray, lines: list[str], entering: bool) -> None:
    """An arrow between a box and the world outside."""
    centre = np.array(box.get_position())
    tip = centre + _STUB * way * [_WIDER, 1]
    if entering:
        _arrow(panel, tip, centre, (None, box))
    else:
        _arrow(panel, centre, tip, (box, None))
    _caption(panel, tip, lines, way)


def _passes_a_box(at: dict[str, np.ndarray], a: str, b: str) -> bool:
    def distance(p: str, q: str) -> float:
        return float(np.hypot(*(at[p] - at[q])))

    detours = (distance(a, c) + distance(c, b) for c in at if c not in (a, b))
    return min(detours, default=np.inf) < (1 + _BOW**2) * distance(a, b)


def _free_direction(taken: list[np.ndarray], entering: bool) -> np.ndarray:
    """The farthest from those taken. Among equals, births come from above and deaths go below."""
    angles = np.linspace(0, 2 * np.pi, _DIRECTIONS, endpoint=False)
    ways = np.column_stack([np.cos(angles), np.sin(angles)])
    nearness = np.max(
        [np.zeros(len(ways)), *(ways @ way / np.hypot(*way) for way in taken)], axis=0
    )
    return ways[np.argmin(nearness + ways[:, 1] * (-0.01 if entering else 0.01))]
