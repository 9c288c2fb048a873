"""The plan period by period: effort, spending against the budget, and outcomes against targets."""

from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from hcvopt.documents.report.blocks import Block, Picture, Pictures, Table, Text
from hcvopt.documents.report.study import PLAN, Study, label_of
from hcvopt.io.output import beside
from hcvopt.io.plots import Panel, draw_panels, plot_effort
from hcvopt.io.quantities import headed, number
from hcvopt.model.description import time_label
from hcvopt.model.economics import has_economics, total_cost
from hcvopt.model.problem import Problem
from hcvopt.model.wording import meaning_of, time_word
from hcvopt.solvers.results.limits import NEAR, Standing, period_dates
from hcvopt.solvers.results.narrative import LEVEL_DIGITS
from hcvopt.solvers.results.panels import budget_panels, cells_of, formula_panel, limits_on
from hcvopt.solvers.results.strata import averaged
from hcvopt.solvers.results.totals import regular_edges

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Rows that fit a page. Years are kept single for longer, as budgets are.
_MOST_ROWS, _MOST_YEARS = 25, 60
_MOST_PANELS, _MOST_COLUMNS = 6, 8
_SIGNS = {"<=": "≤", ">=": "≥", "==": "="}


def title(study: Study) -> str:
    if not study.optimised:
        return "The course"
    yearly = time_word(study.problem) == "year" and np.allclose(np.diff(_dates(study)), 1)
    return "The plan by year" if yearly else "The plan by period"


def plan(study: Study) -> Iterator[Block]:
    dates = _dates(study)
    if study.optimised and study.problem.controls:
        picture = Picture("Each control against time", partial(_effort_figure, study))
        yield Pictures(
            "The height of each band is the effort, from its least to its most.", [picture]
        )
    if panels := outcome_panels(study):
        against = ", and dashed without intervention" * (study.idle is not None)
        whose = "under the plan" if study.optimised else "with any controls at rest"
        yield Pictures(
            f"Outcomes {whose}{against}.", pictures_of(study.problem, panels), small=True
        )
    tables = [_effort(study, dates)] if study.optimised else []
    tables += [_outcomes(study, dates)] if study.outcomes else []
    yield from _joined([table for table in tables if table.frame.size])
    notes = {
        "Controls are means over each row's time.": study.optimised and study.plan.schedule is None,
        "Spending is not discounted.": study.optimised and has_economics(study.problem),
        "Outcomes are those at the start of each row.": study.outcomes,
    }
    yield Text(" ".join(note for note, holds in notes.items() if holds), "note")


def _joined(tables: list[Table]) -> list[Table]:
    """Effort and outcomes as one table, if that fits a page."""
    if len(tables) < 2 or sum(table.frame.shape[1] for table in tables) > _MOST_COLUMNS:
        return tables
    effort, outcomes = tables
    after = outcomes.frame.set_axis(beside(outcomes.frame, effort.frame, "outcome"), axis=1)
    parts: list[pd.DataFrame] = [effort.frame, effort.whole]
    frame, whole = (part.reindex(after.index).join(after) for part in parts)
    return [effort._replace(title="", frame=frame, marked=outcomes.marked, whole=whole)]


def outcome_panels(study: Study) -> list[Panel]:
    found = study.standings[PLAN]
    panels = [
        formula_panel(study.plan, study.idle, formula, found)._replace(label=label)
        for label, formula in study.outcomes.items()
    ]
    return panels + list(budget_panels(study.plan, found))[:_MOST_PANELS]


def pictures_of(problem: Problem, panels: list[Panel]) -> list[Picture]:
    """One figure each, so that they stack on a phone."""
    draw = partial(draw_panels, time_label=time_label(problem), legend=None, size=(3.3, 2.5))
    return [Picture(f"{panel.label} against time", partial(draw, [panel])) for panel in panels]


def _dates(study: Study) -> np.ndarray:
    """The edges of the rows: the periods, or else round stretches."""
    if study.plan.schedule is not None:
        return period_dates(study.plan)
    start = study.problem.start_time
    span = study.plan.horizon - start
    if time_word(study.problem) == "year" and 2 <= span <= _MOST_YEARS:
        return start + regular_edges(1, span)
    steps = np.array([1, 2, 5, 10]) * 10 ** np.floor(np.log10(span / _MOST_ROWS))
    return start + regular_edges(steps[steps * _MOST_ROWS >= span][0], span)


def _effort_figure(study: Study) -> "Figure":
    problem, levels = study.problem, averaged(study.problem, study.plan.controls)
    bounds = averaged(problem, pd.DataFrame(dict(problem.controls)))
    names = [meaning_of(problem, name) for name in levels]
    return plot_effort(levels, bounds.to_numpy(), names, time_label(problem))


def _effort(study: Study, dates: np.ndarray) -> Table:
    problem, plan = study.problem, study.plan
    levels = plan.schedule
    if levels is None:
        totals = {name: _totals(study, name, dates) for name in problem.controls}
        levels = pd.DataFrame(totals, range(len(dates) - 1)).div(np.diff(dates), axis=0)
    levels = levels.reset_index(drop=True)
    few = averaged(problem, levels)
    few = few.mask(few.abs() < NEAR * few.abs().max(), 0.0)  # A solver's residue.
    spending = pd.DataFrame(dict(_spending(study, dates)), levels.index)

    def table(part: pd.DataFrame) -> pd.DataFrame:
        labels = [label_of(problem, name) for name in part]
        labels = labels if len(set(labels)) == len(labels) else list(part)
        part = part.set_axis(beside(labels, spending, "control"), axis=1)
        return _by_time(problem, pd.concat([part, spending], axis=1), dates[:-1])

    shown = table(few)
    digits = dict.fromkeys(shown.columns[: few.shape[1]], LEVEL_DIGITS)
    return Table(
        "Effort" + " and spending" * bool(spending.size),
        shown,
        digits_of=digits,
        whole=table(levels),
    )


def _spending(study: Study, dates: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    problem = study.problem
    budgets = [s for s in study.standings[PLAN] if s.constraint.kind == "integral"]
    totals = []
    for budget in budgets:
        name = meaning_of(problem, budget.constraint.left_text)
        totals.append(spent := _totals(study, budget.constraint.left_text, dates))
        yield headed(name, budget.unit), _without_residue(spent)
        if not budget.constraint.per_period:
            yield headed(f"{name} so far", budget.unit), _without_residue(spent.cumsum())
        yield headed(f"limit on {name}", budget.unit), np.broadcast_to(budget.limit, spent.shape)
    if has_economics(problem):
        cost = _totals(study, total_cost(problem), dates)
        if not any(np.allclose(cost, spent, NEAR, NEAR * np.abs(cost).max()) for spent in totals):
            yield headed("all costs", study.units.cost), _without_residue(cost)


def _without_residue(amounts: np.ndarray) -> np.ndarray:
    return np.where(np.abs(amounts) < 1e-7 * np.abs(amounts).max(), 0.0, amounts)


def _totals(study: Study, formula: str, dates: np.ndarray) -> np.ndarray:
    return study.plan._integrals(formula, dates - study.problem.start_time).ravel()


def _outcomes(study: Study, dates: np.ndarray) -> Table:
    limits = [s for s in study.standings[PLAN] if s.constraint.kind != "integral"]
    targets = [s.end[0] for s in limits if s.constraint.kind == "terminal"]
    dates = np.union1d(dates, [t for t in targets if not np.isclose(dates, t, 1e-12).any()])
    columns: dict[str, object] = {}
    for label, formula in study.outcomes.items():
        cells = cells_of(study.plan, formula, dates)
        for cell, values in cells.items():
            header = label if cells.shape[1] == 1 else f"{label}: {cell.rpartition('[')[2][:-1]}"
            own = limits_on(limits, cell)
            columns[header], marks = _marked(values.to_numpy(copy=True), dates, own)
            if own:
                columns[f"limit on {meaning_of(study.problem, cell)}"] = marks
    marked = [int(np.abs(dates - target).argmin()) for target in targets]
    table = _by_time(study.problem, pd.DataFrame(columns), dates)
    return Table("Outcomes", table, marked=marked)


def _marked(
    values: np.ndarray, dates: np.ndarray, limits: list[Standing]
) -> tuple[np.ndarray, list[str]]:
    """An outcome, and beside it whatever limits it at each date."""
    marks: list[list[str]] = [[] for _ in dates]
    for standing in limits:
        sign = _SIGNS[standing.constraint.relation]
        if standing.constraint.kind == "path":
            for mark, level in zip(
                marks, np.interp(dates, standing.end, standing.limit), strict=True
            ):
                mark.append(f"{sign} {number(level)}")
        else:
            row = np.abs(dates - standing.end[0]).argmin()
            values[row] = standing.value[0]  # As the controls before that date leave it.
            verdict = "met" if standing.met.all() else "missed"
            marks[row].append(f"{sign} {number(standing.limit[0])}, {verdict}")
    return values, ["; ".join(mark) for mark in marks]


def _by_time(problem: Problem, table: pd.DataFrame, dates: np.ndarray) -> pd.DataFrame:

    return table.set_axis(pd.Index(dates, name=time_word(problem)))
