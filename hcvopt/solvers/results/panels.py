"""What to draw of a solution: states, controls or formulas, with the limits that hold on them."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from hcvopt.errors import ProblemError
from hcvopt.io.plots import MAX_PANELS, Limit, Panel, trajectory_panels
from hcvopt.io.quantities import headed
from hcvopt.model.description import label
from hcvopt.model.indices import stem_of
from hcvopt.model.wording import meaning_of, plainly, unit_of
from hcvopt.solvers.results.limits import (
    Course,
    Standing,
    as_series,
    each_period,
    standings,
)
from hcvopt.solvers.results.strata import averaged, summed

if TYPE_CHECKING:
    import pandas as pd

# Panels added for limits on what is neither a state nor a control.
_MOST_ADDED = 6


def usual_panels(solution: Course, idle: Course | None, by: str | None, axes: Any) -> list[Panel]:
    """States and controls. A new figure also gets whatever else is limited."""
    problem, found = solution.problem, standings(solution)
    stems = map(stem_of, (*problem.states, *problem.controls))
    panels = trajectory_panels(
        summed(problem, solution.states, by),
        averaged(problem, solution.controls, by),
        None if idle is None else summed(problem, idle.states, by),
        {stem: label(problem, stem) for stem in stems},
        MAX_PANELS if axes is None else np.size(axes),
    )
    # A limit on a state with strata holds in each cell, so not on the sum that is drawn.
    panels = [_limited(panel, found) for panel in panels]
    drawn = {name for panel in panels for name in panel.lines}
    others = [s.constraint.left_text for s in found if s.constraint.kind != "integral"]
    added = [
        formula_panel(solution, idle, formula, found)
        for formula in [name for name in dict.fromkeys(others) if name not in drawn][:_MOST_ADDED]
    ]
    added += budget_panels(solution, found)
    return panels + added[:_MOST_ADDED] * (axes is None)


def chosen_panels(solution: Course, idle: Course | None, by: str | None, show: Any) -> list[Panel]:
    """A panel for each formula. With `by`, it is summed over its other indices.

    What has a budget for each period is drawn as the totals that the budget limits.
    """
    problem, found = solution.problem, standings(solution)
    formulas = [show] if isinstance(show, str) else show
    if not isinstance(formulas, Sequence) or not 0 < len(formulas) <= MAX_PANELS:
        raise ProblemError(f"show: expected 1 to {MAX_PANELS} names or formulas, such as ['I'].")
    panels = []
    for formula in formulas:
        axes = solution._array(formula).axes
        others = [axis for axis in axes if axis != by] if by else []
        total = f"sum({', '.join([formula, *others])})" if others else formula
        title = headed(meaning_of(problem, formula), unit_of(problem, formula))
        own = [s for s in found if s.constraint.per_period and s.constraint.left_text == formula]
        budget = next(budget_panels(solution, own), None)
        panels.append(budget or formula_panel(solution, idle, total, found)._replace(label=title))
    return panels


def formula_panel(
    solution: Course, idle: Course | None, formula: str, found: list[Standing]
) -> Panel:
    problem = solution.problem
    lines = cells_of(solution, formula)
    is_control = lines.columns[0] in problem.controls
    baseline = None if idle is None or is_control else cells_of(idle, formula)
    title = headed(meaning_of(problem, formula), unit_of(problem, formula))
    return _limited(Panel(title, lines, baseline, control=is_control), found, formula)


def cells_of(solution: Course, formula: str, times: Any = None) -> "pd.DataFrame":
    table = solution.sample(formula, times)
    return table if table.ndim == 2 else table.to_frame()


def budget_panels(solution: Course, found: list[Standing]) -> Iterator[Panel]:
    """What each budget limits: the total of each period, or the total so far."""
    import pandas as pd

    problem = solution.problem
    for standing in found:
        if (constraint := standing.constraint).kind != "integral":
            continue
        if constraint.per_period:
            line, how = as_series(standing, standing.value), each_period(problem, standing)
        else:
            dates = np.linspace(problem.start_time, solution.horizon, 101)
            totals = solution._integrals(constraint.left_text, dates - problem.start_time)
            line, how = pd.Series(np.append(0, totals.cumsum()), dates), "so far"
        title = headed(f"{meaning_of(problem, constraint.left_text)} {how}", standing.unit)
        limit = Limit(as_series(standing, standing.limit), constraint.relation)
        yield Panel(title, line.to_frame(constraint.left_text), limits=(limit,))


def limits_on(found: list[Standing], *formulas: str) -> list[Standing]:
    """The caps and targets on any of these."""
    names = set(map(_bare, formulas))
    return [
        s
        for s in found
        if s.constraint.kind != "integral" and _bare(s.constraint.left_text) in names
    ]


def _limited(panel: Panel, found: list[Standing], formula: str = "") -> Panel:
    own = limits_on(found, formula, *panel.lines)
    return panel._replace(
        limits=tuple(Limit(as_series(s, s.limit), s.constraint.relation) for s in own)
    )


def _bare(formula: str) -> str:
    return plainly(formula).replace(" ", "")
