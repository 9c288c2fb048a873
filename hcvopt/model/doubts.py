"""What a problem may state, but is probably a mistake."""

from collections.abc import Iterator

import casadi as ca

from hcvopt.errors import suggestion
from hcvopt.model.indices import stem_of
from hcvopt.model.pointwise import SYMBOLIC_LOCK
from hcvopt.model.statement import Statement, places

_MAX_DOUBTS = 10
# Whole numbers in this range, a few generations apart at most, look like calendar years.
_YEARS = range(1800, 2301)
# No guideline discounts at half or more for each unit of time.
_PERCENTAGE = 0.5


def doubts(problem: Statement) -> Iterator[str]:
    """Each doubt, starting with its place."""
    yield from list(problem.graph.doubts.values())[:_MAX_DOUBTS]
    yield from _about_time(problem)
    yield from _about_values(problem)
    yield from about_discount(problem)
    unused = problem.graph.unused
    for kind in ("parameters", "decisions", "controls", "inputs"):
        names = [n for n in dict.fromkeys(map(stem_of, getattr(problem, kind))) if n in unused]
        for name in names[:_MAX_DOUBTS]:
            cause = "only unused definitions use it" if unused[name] else "no expression uses it"
            if kind == "parameters" and name in ("start_time", "periods"):
                cause += ". To set the problem's own, put it above the first [section]"
            yield f"{kind}.{name}: {cause}."
        if rest := names[_MAX_DOUBTS:]:
            yield f"{kind}: no expression uses {len(rest):,} more of them."
    known = places(problem) if problem.sources else {}
    for place in [place for place in problem.sources if place not in known][:_MAX_DOUBTS]:
        yield f"sources.{place}: the problem has no such entry.{suggestion(place, known)}"


def new_doubts(old: Statement, new: Statement) -> list[str]:
    """Those about numbers that a copy adds. A copy may well leave a parameter unused."""

    def about_numbers(problem: Statement) -> list[str]:
        return [*problem.graph.doubts.values(), *_about_values(problem), *about_discount(problem)]

    found = about_numbers(new)
    known = about_numbers(old) if found else ()
    return [doubt for doubt in found if doubt not in known]


def _about_time(problem: Statement) -> Iterator[str]:
    if not isinstance(problem.horizon, tuple):
        return
    low, high = (f"{end:.7g}" for end in problem.horizon)
    ending = problem.objective.get("terminal") or problem.constraints.get("terminal")
    if problem.horizon[0] == problem.start_time and not ending:
        yield (
            f"horizon: [{low}, {high}] lets the solver choose the final time, even {low}. "
            f"For time from {low} to {high}, write horizon = {high}."
        )
    elif not problem.start_time and all(int(end) in _YEARS for end in problem.horizon):
        yield (
            f"horizon: [{low}, {high}] looks like calendar years, but means that time starts at 0 "
            f"and the solver chooses its end. For time from {low} to {high}, write "
            f"start_time = {low} and horizon = {high}."
        )


def _about_values(problem: Statement) -> Iterator[str]:
    if problem.epidemic:
        below = [name for name, value in problem.states.items() if value < 0]
        for name in below[:_MAX_DOUBTS]:
            yield (
                f"states.{name}: starts at {problem.states[name]:g}, but the compartments of an "
                "epidemic cannot be negative."
            )


def about_discount(problem: Statement) -> Iterator[str]:
    graph, values = problem.graph, list(problem.parameters.values())
    for key in (key for key in problem.economics if key.endswith("discount")):
        with SYMBOLIC_LOCK:
            known = ca.vertcat(graph.t, graph.p[: len(values), 0])
            value = ca.substitute(graph.lower(problem.economics[key]), known, ca.SX([0, *values]))
            rate = float(value) if value.is_constant() else 0.0
        if rate >= _PERCENTAGE:
            yield (
                f"economics.{key}: {rate:g} is {100 * rate:g}% for each unit of time. "
                f"For {rate:g}%, write {rate / 100:g}."
            )
