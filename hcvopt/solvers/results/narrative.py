"""A policy and its limits in plain sentences, for reports and notebooks."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from hcvopt.io import html
from hcvopt.io.quantities import headed, number, quantity
from hcvopt.model.problem import Problem
from hcvopt.model.wording import (
    clock,
    in_a_row,
    meaning_of,
    moment,
    stretch,
    time_decimals,
    unit_of,
)
from hcvopt.solvers.optimality.arcs import runs_of
from hcvopt.solvers.results.limits import (
    Course,
    Standing,
    each_period,
    period_dates,
    prices_of,
    standings,
)
from hcvopt.solvers.results.strata import summed

# Levels get fewer digits than totals, as an optimum fixes them to about the root of its tolerance.
LEVEL_DIGITS = 3
# A level this near a bound, as a share of the control's peak, is at it for any practical purpose.
_AT_BOUND = 1e-3
# A level that moves by less than this share of itself is steady, and a turn so small is none.
_STEADY = 0.02
# A stretch shorter than this share of the horizon is not worth a clause.
_SLIVER = 0.004
# A limit whose whole size is worth less than this share of the objective has no price.
_WORTHLESS = 1e-7
_MOST_STRETCHES, _MOST_SENTENCES = 3, 10
_RELATIONS = {"<=": "at most", ">=": "at least", "==": "exactly"}
_LOWEST, _BETWEEN, _HIGHEST = range(3)

Sentence = tuple[str, str]  # what it is about, and what is said of that


def what_to_do(solution: Course) -> list[Sentence]:
    """Each decision's level and each control's course. Those that do the same share a sentence."""
    problem, said = solution.problem, dict[str, list[str]]()
    for name, level in solution.decisions.items():
        words = f"set to {quantity(level, unit_of(problem, name))}."
        said.setdefault(words, []).append(meaning_of(problem, name))
    for name in problem.controls:
        said.setdefault(_course(solution, name), []).append(meaning_of(problem, name))
    sentences = [(_some(names, _MOST_STRETCHES), words) for words, names in said.items()]
    if rest := [name for names in [*said.values()][_MOST_SENTENCES:] for name in names]:
        sentences[_MOST_SENTENCES:] = [(f"{len(rest):,} more", "see the plan's table.")]
    if isinstance(problem.horizon, tuple):
        sentences.append(("the end", f"{moment(problem, solution.horizon)}."))
    return sentences


def _course(solution: Course, name: str) -> str:
    problem, (low, high) = solution.problem, solution.problem.controls[name]
    unit, (starts, ends, levels) = unit_of(problem, name), _levels(solution, name)
    near = _AT_BOUND * min(high - low, np.abs(levels).max()) + 1e-9 * min(high - low, 1.0)
    kinds = np.select([levels <= low + near, levels >= high - near], [_LOWEST, _HIGHEST], _BETWEEN)
    kinds = kinds if solution.schedule is not None else _without_slivers(kinds, ends - starts)
    least = f"at its minimum of {quantity(low, unit)}" if low else "not used"
    parts = []
    for kind in (kind for kind in (_HIGHEST, _BETWEEN) if kind in kinds):
        runs = [(a, b) for a, b in runs_of(kinds == kind) if kinds[a] == kind]
        when = _when(problem, [(starts[a], ends[b - 1]) for a, b in runs])
        when = "throughout" if (kinds == kind).all() else when
        if kind == _HIGHEST:
            parts.append(f"in full ({quantity(high, unit)}) {when}")
        else:
            own = kinds == kind
            shape = _shape(problem, starts[own], levels[own], unit, len(runs))
            if (
                shape.startswith("between")
                and len(runs) == 1
                and low >= 0
                and (ends - starts)[own].any()
            ):
                mean = np.average(levels[own], weights=(ends - starts)[own])
                shape += f", and {number(mean, LEVEL_DIGITS)} on average"
            parts.append(f"{shape} {when}" if shape[:2] == "at" else f"in part {when}, {shape}")
    if not parts:
        return f"{least}{' throughout' * bool(low)}."
    return "; ".join(parts + [f"otherwise {least}"] * bool(low and _LOWEST in kinds)) + "."


def _without_slivers(kinds: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """A control that crosses its range in a moment just switches. A lone pulse stays."""
    kinds, runs = kinds.copy(), runs_of(kinds)
    for (_, a), (b, _) in zip(runs, runs[2:], strict=False):
        is_pulse = kinds[a - 1] == kinds[b] == _LOWEST
        if widths[a:b].sum() < _SLIVER * widths.sum() and not is_pulse:
            kinds[a:b] = kinds[a - 1]
    for (a, b), inner in (runs[0], runs[0][1]), (runs[-1], runs[-1][0] - 1):
        if kinds[a] == _LOWEST and widths[a:b].sum() < _SLIVER * widths.sum():
            kinds[a:b] = kinds[inner]
    return kinds


def _levels(solution: Course, name: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The start, the end and the level of each period, or of each short step of time."""
    if solution.schedule is not None:
        dates = period_dates(solution)
        return dates[:-1], dates[1:], solution.schedule[name].to_numpy()
    times, levels = solution.controls.index.to_numpy(), solution.controls[name].to_numpy()
    middles = ((times[:-1] + times[1:]) / 2).round(time_decimals(solution.problem))
    edges = np.concatenate([times[:1], middles, times[-1:]])
    return edges[:-1], edges[1:], levels


def _shape(problem: Problem, times: np.ndarray, levels: np.ndarray, unit: str, runs: int) -> str:
    """How a control moves between its bounds."""
    peak = np.abs(levels).max()
    shown = np.where(np.abs(levels) < _STEADY * peak, 0.0, levels)

    def level(i: Any, unit: str = "") -> str:
        return quantity(shown[i], unit, LEVEL_DIGITS)

    def turns(part: np.ndarray) -> bool:
        return bool(np.abs(np.diff(part)).sum() - abs(part[-1] - part[0]) > 2 * _STEADY * peak)

    top, bottom = levels.argmax(), levels.argmin()
    if np.ptp(levels) <= _STEADY * peak:
        return f"at {level(len(levels) // 2, unit)}"
    if runs == 1 and not turns(levels):
        way = "rising" if levels[-1] > levels[0] else "falling"
        return f"{way} from {level(0)} to {level(-1, unit)}"
    if runs == 1 and not (turns(levels[: top + 1]) or turns(levels[top:])):
        at = moment(problem, times[top])
        return f"rising from {level(0)} to {level(top, unit)} by {at}, then falling to {level(-1)}"
    return f"between {level(bottom)} and {level(top, unit)}"


def _when(problem: Problem, stretches: list[tuple[float, float]]) -> str:
    if len(stretches) > _MOST_STRETCHES:
        return f"in {len(stretches)} spells {stretch(problem, stretches[0][0], stretches[-1][1])}"
    return in_a_row([stretch(problem, *ends) for ends in stretches])


def _some(names: list[str], most: int) -> str:
    return in_a_row(names[:most] + [f"{len(names) - most:,} more"] * (len(names) > most))


def limit_in_words(problem: Problem, standing: Standing) -> str:
    """`spending at most $125 million in each period`."""
    constraint, limit = standing.constraint, standing.limit
    fixed = np.ptp(limit) <= 1e-9 * standing.size
    right = quantity(limit.flat[0], standing.unit) if fixed else constraint.right_text
    if constraint.right_text in problem.decisions:
        right = headed(meaning_of(problem, constraint.right_text), right)
    if constraint.kind == "terminal":
        when = f"by {moment(problem, standing.end[0])}"
    elif constraint.per_period:
        when = each_period(problem, standing)
    else:
        when = "in all" if constraint.kind == "integral" else "at all times"
    left = meaning_of(problem, constraint.left_text)
    return f"{left} {_RELATIONS[constraint.relation]} {right} {when}"


def what_binds(solution: Course, found: list[Standing]) -> list[Sentence]:
    """Whether each limit binds, and what easing it would buy. Those that bind come first."""
    problem, binding, slack = solution.problem, [], []
    for standing, prices in zip(found, prices_of(solution), strict=True):
        about = limit_in_words(problem, standing)
        priced = np.abs(prices).max() * standing.size > _WORTHLESS * abs(solution.objective)
        if priced and standing.excess.max() > -_AT_BOUND:
            binding.append((about, " ".join(_binding(problem, standing, prices))))
        elif standing.reached.any():
            slack.append((about, "is just met, but easing it would gain nothing."))
        else:
            nearest = quantity(standing.value[standing.worst], standing.unit)
            reach = "reaches" if len(standing.value) == 1 else "comes no nearer than"
            slack.append((about, f"does not bind. The plan {reach} {nearest}."))
    sentences = binding + slack
    if rest := sentences[_MOST_SENTENCES:]:
        bind = max(len(binding) - _MOST_SENTENCES, 0)
        sentences[_MOST_SENTENCES:] = [(f"{len(rest):,} more limits", f"{bind:,} of them bind.")]
    return sentences


def _binding(problem: Problem, standing: Standing, prices: np.ndarray) -> Iterator[str]:
    constraint, start, end = standing.constraint, standing.start, standing.end
    tight = prices != 0 if constraint.per_period else standing.excess > -_AT_BOUND
    spells = [(start[a], end[b - 1]) for a, b in runs_of(tight) if tight[a]]
    if len(tight) == 1:
        yield "binds."
    elif len(spells) == 1 and clock(problem, spells[0][0]) == clock(problem, spells[0][1]):
        yield f"binds around {moment(problem, spells[0][0])}."
    else:
        yield f"binds {'throughout' if tight.all() else _when(problem, spells)}."
    # A price is a derivative, so the step is a round amount of a hundredth to a thousandth.
    step, best = 10.0 ** np.floor(np.log10(standing.size) - 2 + 1e-9), np.abs(prices).argmax()
    way = "more" if problem.graph.sign * prices[best] < 0 else "less"
    when = f" {stretch(problem, start[best], end[best])}" * constraint.per_period
    gain = quantity(step * abs(prices[best]), problem.units.get("objective", ""), LEVEL_DIGITS)
    yield (
        f"Allowing {quantity(step, standing.unit)} {way}{when} would improve the objective by "
        f"{gain}{', more than in any other period' * bool(np.count_nonzero(prices) > 1)}."
    )


def as_html(solution: Course) -> str:
    """What a notebook shows."""
    problem, solved = solution.problem, solution.costates is not None
    facts: dict[str, Any] = {}
    if problem.objective:
        facts["objective"] = quantity(solution.objective, problem.units.get("objective", ""), 7)
    facts["method"] = f"{solution.method}, relative error {solution.error_estimate:.1e}"
    facts["converged"] = "" if solution.converged else "no"
    sentences = what_to_do(solution)
    if solved and solution.converged:
        sentences += what_binds(solution, standings(solution))
    states = summed(problem, solution.states)
    ends = states.iloc[0].to_frame("initial").assign(peak=states.max(), final=states.iloc[-1])
    tables = {"States": ends.rename_axis("state").map(number)}
    if solved and not solution.converged:
        tables["Arcs"] = solution.arcs
    title = f"{'Solution' if solved else 'Simulation'} of {problem.name or 'a problem'}"
    return html.summary(title, facts, tables, sentences, rows=html.FEW_ROWS)
