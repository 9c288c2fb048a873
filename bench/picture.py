"""Draw the README's picture of the elimination plan: python -m bench.picture"""

from pathlib import Path

from matplotlib.figure import Figure

import hcvopt
from hcvopt.io.plots import plot_effort, save_figure
from hcvopt.model.wording import meaning_of

if __name__ == "__main__":
    study = hcvopt.load("elimination")
    best, figure = hcvopt.solve(study), Figure(figsize=(9.6, 5.4), layout="constrained")
    above, below = figure.subfigures(2, height_ratios=[1.1, 1])
    effort, outcomes = above.subplots(), below.subplots(1, 3)
    for panel in effort, *outcomes:
        panel.spines[["top", "right"]].set_visible(False)
    bounds = list(zip(*study.controls.values(), strict=True))
    names = [meaning_of(study, name) for name in study.controls]
    plot_effort(best.controls, bounds, names, "", effort)
    best.plot(outcomes, show=["spend", "sum(prevalence)", "liver_deaths"])
    outcomes[0].get_legend().remove()
    below.legend(
        outcomes[1].lines[:2],
        ["optimal plan", "no intervention"],
        loc="outside lower center",
        ncols=2,
        frameon=False,
    )
    save_figure(figure, Path(__file__).parents[1] / "docs" / "elimination.png", overwrite=True)
