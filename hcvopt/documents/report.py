"""One self-contained HTML page about a problem."""

import base64
import platform
import warnings
from collections.abc import Iterator, Mapping
from html import escape
from importlib.metadata import version
from importlib.resources import files
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hcvopt.analysis.reproduction_number import next_generation
from hcvopt.documents import results
from hcvopt.errors import ModelWarning, ProblemError, SolveError
from hcvopt.io import html, plots
from hcvopt.io.output import PathLike, check_writable, printable, write_text
from hcvopt.model import description
from hcvopt.model.problem import Problem, doubts
from hcvopt.model.toml import as_toml
from hcvopt.solvers.entry.crosscheck import crosscheck
from hcvopt.solvers.entry.simulate import simulate

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from hcvopt.solvers.results.solution import Solution

_MOST_IMPORTANT = 12
_MAX_ROWS = 500
_PACKAGES = ("hcvopt", "casadi", "numba", "numpy", "pandas", "scipy", "matplotlib")
# The browser itself then refuses scripts and requests, whatever a problem's text holds.
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def report(
    problem: Problem,
    path: PathLike,
    *,
    tol: float = 1e-6,
    periods: Any = None,
    overwrite: bool = False,
) -> bool:
    """Write the page, and return whether its result was confirmed. If not, the page says why.

    A problem without controls or an objective is simulated instead of solved.
    """
    if not isinstance(problem, Problem):
        raise ProblemError(f"problem: expected a Problem, not {type(problem).__name__}.")
    check_writable([path], overwrite=overwrite)
    optimised = problem.objective and (
        problem.controls or problem.decisions or isinstance(problem.horizon, tuple)
    )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ModelWarning)
        study = _optimum(problem, tol, periods) if optimised else _course(problem, tol)
    sound, verdict, sections = study
    for warning in caught:
        warnings.warn(warning.message, stacklevel=2)
    noticed = [str(w.message) for w in caught if w.category is ModelWarning]
    if noticed := list(dict.fromkeys([*doubts(problem), *noticed])):
        sections = {"Warnings": list(map(_paragraph, noticed))} | sections
    if problem.epidemic:
        sections["Reproduction number"] = list(_reproduction(problem))
    sections["Model and assumptions"] = list(_model(problem))
    sections["How to repeat this"] = list(_recipe(problem, tol, periods))
    write_text(path, _page(problem, sound, verdict, sections), overwrite=overwrite)
    return sound


_Study = tuple[bool, str, dict[str, list[str]]]


def _course(problem: Problem, tol: float) -> _Study:
    try:
        run = simulate(problem, tol=tol)
    except SolveError as error:
        return False, f"The simulation failed. {error}", {}
    verdict = "The problem has no controls or no objective, so it was simulated, not optimised."
    return True, verdict, {"Course": list(_outcome(run, None))}


def _optimum(problem: Problem, tol: float, periods: Any) -> _Study:
    try:
        check = crosscheck(problem, tol, periods=periods)
    except SolveError as error:
        return False, f"No optimum was found. {error}", {}
    sections = {}
    if best := results.best_of(check):
        sections["Optimal policy"] = list(_outcome(best, results.without_intervention(best)))
    if tables := _tables(results.comparison(check)):
        sections["Cross-check"] = [_paragraph(check.reason), *tables]
    if best:
        sections["What matters most"] = list(_importance(best))
    opening = f"The objective is {html.shown(best.objective)}, " if best else "The optimum is "
    return check.agree, opening + results.verdict(check), sections


def _outcome(solution: "Solution", baseline: "Solution | None") -> Iterator[str]:
    facts = results.facts(solution, baseline)
    yield html.facts_table({key: fact for key, fact in facts.items() if key != "why"})
    about = "States and controls against time" + ", and states without intervention" * bool(
        baseline
    )
    yield _image(solution.plot(baseline=baseline is not None), about)
    yield from _tables(results.tables(solution, baseline))


def _importance(solution: "Solution") -> Iterator[str]:
    problem = solution.problem
    values = pd.Series({**problem.parameters, **problem.states})
    slopes = solution.gradient.reindex(values.index)
    relative = solution.objective != 0
    effects = slopes * values / (abs(solution.objective) if relative else 100)
    effects = effects[effects.abs() > 1e-9 * effects.abs().max()]
    if effects.empty:
        yield _paragraph("A small relative change in any one value leaves the optimum as it is.")
        return
    names = effects.abs().sort_values(ascending=False, kind="stable").index[:_MOST_IMPORTANT]
    measure = "% change in the optimum" if relative else "change in the optimum"
    yield _paragraph(
        "How the optimal objective answers a 1% rise in one parameter or initial state, with the "
        "policy optimised anew. These are derivatives: they hold for small changes."
    )
    labels = [f"{name}(0)" if name in problem.states else name for name in names]
    yield _image(_bars(labels, effects[names], f"{measure} for +1%"), f"Bars of the {measure}")
    table = {"name": labels, "value": values[names], "derivative": slopes[names]}
    table[measure] = effects[names].map(lambda effect: float(f"{effect:.3g}"))
    if problem.meanings:
        table["meaning"] = [problem.meanings.get(name, "") for name in names]
    yield _table(pd.DataFrame(table).reset_index(drop=True))


def _bars(labels: list[str], values: pd.Series, axis: str) -> "Figure":
    (panel,) = plots.new_axes(size=(5.5, 0.9 + 0.24 * len(labels)))
    places = -np.arange(len(labels))
    panel.barh(places, values, color=np.where(values > 0, plots.COLOURS[1], plots.COLOURS[0]))
    panel.set_yticks(places, [plots.plain(label, 24) for label in labels])
    panel.axvline(0, color="black", linewidth=0.8)
    panel.set_xlabel(axis)
    return plots.figure_of(panel)


def _reproduction(problem: Problem) -> Iterator[str]:
    try:
        threshold = next_generation(problem)
    except ProblemError as error:
        yield _paragraph(f"R0 cannot be given. {error}")
        return
    fate = "can spread" if threshold.r0 > 1 else "dies out" if threshold.r0 < 1 else "just persists"
    yield _paragraph(
        f"Without intervention R0 is {threshold.r0:.4g}: a trace of infection in the disease-free "
        f"population {fate}."
    )
    strategies = pd.Series({name: _r0_under(problem, name) for name in problem.strategies})
    effects = threshold.elasticities.dropna()
    largest = effects[effects != 0].sort_values(key=abs, ascending=False)[:_MOST_IMPORTANT]
    yield from _tables(
        {
            "Under each constant strategy": strategies.rename_axis("strategy").to_frame("R0"),
            "By strain": threshold.strains.to_frame()[: None if len(threshold.strains) > 1 else 0],
            "Elasticities of R0": largest.round(4).to_frame(),
            "Disease-free state": threshold.disease_free.to_frame(),
        }
    )


def _r0_under(problem: Problem, strategy: str) -> float | str:
    try:
        return next_generation(problem, strategy).r0
    except ProblemError:
        return "undefined"


def _model(problem: Problem) -> Iterator[str]:
    facts = description.facts(problem)
    yield html.facts_table({key: fact for key, fact in facts.items() if key != "description"})
    yield from _tables(description.tables(problem))


def _recipe(problem: Problem, tol: float, periods: Any) -> Iterator[str]:
    command = f"hcvopt report problem.toml --tol {tol!r}"
    if periods is not None:
        times = "".join(f"{time!r}," for time in np.ravel(periods).tolist())
        command += f" --periods {times if np.ndim(periods) else periods}"
    yield _paragraph("Save the problem file below as problem.toml, and run:")
    yield f"<pre>{escape(command)}</pre>"
    source = escape(printable(as_toml(problem.to_dict())))
    yield f'<details><summary>The problem file</summary><pre id="problem">{source}</pre></details>'
    yield "<h3>Versions</h3>"
    machine = {"Python": platform.python_version(), "system": platform.platform(terse=True)}
    yield html.facts_table({name: version(name) for name in _PACKAGES} | machine)


def _paragraph(text: str) -> str:
    return f"<p>{html.text(text)}</p>"


def _table(table: pd.DataFrame) -> str:
    return f'<div class="scrolls">{html.table(table, _MAX_ROWS)}</div>'


def _tables(tables: Mapping[str, pd.DataFrame]) -> list[str]:
    return [f"<h3>{title}</h3>{_table(table)}" for title, table in tables.items() if len(table)]


def _image(figure: "Figure", about: str) -> str:
    data = base64.b64encode(plots.figure_bytes(figure, "svg")).decode()
    return f'<img alt="{escape(about)}" src="data:image/svg+xml;base64,{data}">'


def _page(problem: Problem, sound: bool, verdict: str, sections: Mapping[str, list[str]]) -> str:
    name = problem.name or "Problem"
    anchors = {title: title.lower().replace(" ", "-") for title in sections}
    links = " ".join(f'<a href="#{anchor}">{title}</a>' for title, anchor in anchors.items())
    lines = [
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{escape(printable(name))}</title>",
        f"<style>\n{files(__package__).joinpath('report.css').read_text('utf-8')}</style>",
        f"</head>\n<body>\n<main>\n<h1>{html.text(name)}</h1>",
        _paragraph(problem.description),
        f'<p class="verdict{"" if sound else " failed"}">{html.text(verdict)}</p>',
        f"<nav>{links}</nav>",
    ]
    for title, parts in sections.items():
        lines += [f'<section id="{anchors[title]}">', f"<h2>{title}</h2>", *parts, "</section>"]
    return "\n".join([*lines, "</main>\n</body>\n</html>\n"])
