"""The work-precision plot."""

from typing import Any

from bench.cases import TOL
from bench.peers.roster import PEERS
from bench.results import Results
from hcvopt.io.plots import GREY, line_style, new_axes

_LINES = {
    "precision[sweep": "hcvopt sweep",
    "precision[collocation": "hcvopt collocation",
    "precision_rival[baseline": "CasADi baseline",
    **{f"precision_rival[{key}": label for key, label in PEERS.items()},
}


def work_precision(results: Results, axes: Any = None) -> Any:
    [panel] = new_axes(1, axes, size=(7.5, 4.2))
    for i, (prefix, label) in enumerate(_LINES.items()):
        points = [facts for name, facts in results.facts.items() if name.startswith(f"{prefix}-")]
        points = sorted((point["error"], point["seconds"]) for point in points)
        if points:
            style = line_style(i) | {"marker": "osD^v<>x"[i], "markersize": 4}
            panel.loglog(*zip(*points, strict=True), label=label, **style)
    panel.axvline(TOL, color=GREY, linewidth=0.8)
    panel.invert_xaxis()
    panel.set(xlabel="achieved relative error of the objective", ylabel="time of a warm solve (s)")
    panel.set_title("tresna")
    panel.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    return panel.figure
