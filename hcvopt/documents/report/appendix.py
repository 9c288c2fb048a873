"""For the technical reader: the model, how its optimum was found, and how to repeat that."""

import platform
import shlex
from collections.abc import Iterator
from importlib.metadata import version

import pandas as pd

from hcvopt.analysis.reproduction_number import next_generation
from hcvopt.documents import results
from hcvopt.documents.report.blocks import Block, Code, Facts, Heading, Pictures, Table, Text
from hcvopt.documents.report.plan import pictures_of
from hcvopt.documents.report.study import Study
from hcvopt.errors import ProblemError
from hcvopt.io.plots import Panel, trajectory_panels
from hcvopt.io.quantities import number
from hcvopt.model import description
from hcvopt.model.indices import stem_of
from hcvopt.model.problem import Problem
from hcvopt.model.toml import as_toml
from hcvopt.model.wording import clock, meaning_of, unit_of
from hcvopt.solvers.results.strata import summed

_MOST_PANELS, _MOST_ELASTICITIES = 9, 12
_PACKAGES = ("hcvopt", "casadi", "numba", "numpy", "pandas", "scipy", "matplotlib")


def model(problem: Problem) -> Iterator[Block]:
    yield Facts(
        {key: fact for key, fact in description.facts(problem).items() if key != "description"}
    )
    for title, table in description.tables(problem).items():
        in_cells = problem.indices and title in ("States", "Parameters")
        yield Table(
            title, table, None, whole=_each_cell(problem, title.lower()) if in_cells else None
        )
    if problem.epidemic:
        yield from _reproduction(problem)


def input_tables(problem: Problem) -> Iterator[Block]:
    """The series that the page only outlines."""
    for name, table in problem.inputs.items():
        yield Table(f"Input {name}", pd.DataFrame({"time": table["times"], name: table["values"]}))


def _each_cell(problem: Problem, section: str) -> pd.DataFrame:
    rows = [
        (
            name,
            float(value),
            getattr(value, "formula", ""),
            unit_of(problem, name),
            meaning_of(problem, name),
        )
        for name, value in getattr(problem, section).items()
    ]
    return pd.DataFrame(rows, columns=["name", "value", "formula", "unit", "meaning"])


def _reproduction(problem: Problem) -> Iterator[Block]:
    try:
        threshold = next_generation(problem)
    except ProblemError as error:
        yield Text(f"R0 cannot be given. {str(error).partition('. ')[0].rstrip('.')}.", "note")
        return
    fate = "can spread" if threshold.r0 > 1 else "dies out" if threshold.r0 < 1 else "just persists"
    yield Heading("Reproduction number")
    yield Text(
        f"Without intervention R0 is {number(threshold.r0)}: a trace of infection in the "
        f"disease-free population {fate}."
    )
    strategies = pd.Series({name: _r0_under(problem, name) for name in problem.strategies})
    effects = threshold.elasticities.dropna().round(4)
    largest = effects[effects != 0].sort_values(key=abs, ascending=False)[:_MOST_ELASTICITIES]
    yield Table("Under each constant strategy", strategies.rename_axis("strategy").to_frame("R0"))
    if len(threshold.strains) > 1:
        yield Table("By strain", threshold.strains.to_frame())
    yield Table("Elasticities of R0", largest.to_frame())
    yield Table("Disease-free state", summed(problem, threshold.disease_free.to_frame().T).T)


def _r0_under(problem: Problem, strategy: str) -> float | str:
    try:
        return next_generation(problem, strategy).r0
    except ProblemError:
        return "undefined"


def technical(study: Study) -> Iterator[Block]:
    problem, plan = study.problem, study.plan
    facts = results.facts(plan)
    facts = {key: facts[key] for key in ("error estimate", "loss", "method") if key in facts}
    if study.optimised:
        facts["mesh"] = f"{len(plan._path('mesh').edges) - 1:,} cells"
    yield Facts(facts)
    if study.check is not None:
        yield Heading("Cross-check")
        yield Text(study.check.reason)
        yield from (Table(*titled) for titled in results.comparison(study.check).items())
    yield Heading("States")
    idle = None if study.idle is None else summed(problem, study.idle.states)
    labels = {stem: description.label(problem, stem) for stem in map(stem_of, problem.states)}
    states = summed(problem, plan.states)
    panels = trajectory_panels(states, states[[]], idle, labels, _MOST_PANELS + 1)
    caption = "States" + ", summed over their strata" * bool(problem.indices)
    yield Pictures(
        caption + ", and dashed without intervention" * (idle is not None) + ".",
        pictures_of(problem, panels),
        True,
    )
    if plan.costates is not None:
        yield from _optimality(study, plan.costates)


def _optimality(study: Study, costates: pd.DataFrame) -> Iterator[Block]:
    problem, plan = study.problem, study.plan
    if len(problem.states) <= _MOST_PANELS:
        yield Heading("Costates")
        panels = [Panel(f"costate of {name}", costates[[name]]) for name in costates]
        caption = "What one more unit of each state would add to the objective."
        yield Pictures(caption, pictures_of(problem, panels), small=True)
    if plan.schedule is None:
        ends = plan.arcs[["start", "end"]].map(lambda time: clock(problem, time))
        yield Table("Arcs", plan.arcs.assign(**ends), whole=plan.arcs)
    prices = plan.shadow_prices.rename_axis("constraint").to_frame("d objective / d right side")
    yield Table("Shadow prices that are not 0", prices[prices.iloc[:, 0] != 0], whole=prices)


def recipe(problem: Problem, flags: list[str], draws: bool, fit: bool) -> Iterator[Block]:
    words = flags + ["--draws", "draws.csv"] * draws + ["--fit", "fit"] * fit
    needs = ["Save the draws, which the workbook holds, as draws.csv."] * draws
    needs += ["Write the fit to the folder fit, with hcvopt fit --out."] * fit
    yield Text(" ".join(["Save the problem file below as problem.toml.", *needs, "Then run:"]))
    yield Code(shlex.join(["hcvopt", "report", "problem.toml", *words]))
    yield Code(as_toml(problem.to_dict()), "The problem file (it opens on screen)")
    machine = {"Python": platform.python_version(), "system": platform.platform(terse=True)}
    versions = {name: version(name) for name in _PACKAGES} | machine
    yield Text(", ".join(f"{name} {release}" for name, release in versions.items()), "note")
