"""Check that what a section says of other names and of times fits the rest of the problem."""

from collections.abc import Collection, Iterable, Mapping
from typing import Any

from hcvopt.errors import ProblemError, suggestion
from hcvopt.model.epidemic import infected_cells
from hcvopt.model.statement import Statement

# The share of the horizon by which a computed time may pass its end.
_ROUNDING = 1e-12


def check_references(problem: Statement) -> None:
    infected = infected_cells(problem)
    _require("epidemic.infected", infected, problem.states, "a state")
    if len(set(infected)) < len(infected):
        raise ProblemError("epidemic.infected: a state is listed twice.")
    strata, place = problem.graph.strata, "epidemic.new_infections"
    entered = [
        c for key in problem.epidemic.get("new_infections", ()) for c in strata.cells(key, place)
    ]
    _require(place, entered, set(infected), "listed as infected")
    levers = _levers(problem)
    for label, levels in problem.strategies.items():
        _require(f"strategies.{label}", levels, levers, "a control")
        for name, level in levels.items():
            low, high = levers[name]
            if not low <= level <= high:
                raise ProblemError(
                    f"strategies.{label}.{name}: {level:g} is outside [{low:g}, {high:g}]."
                )
    settable, named = _settable(problem), _named(problem)
    for label, values in problem.scenarios.items():
        _require(f"scenarios.{label}", values, settable, "a parameter, a state or the horizon")
    _require("units", problem.units, named, "a name in this problem")
    _require("meanings", problem.meanings, named, "a name in this problem")


def check_dates(problem: Statement) -> None:
    """Every date must lie within the horizon, however soon a free one ends."""
    start, horizon = problem.start_time, problem.horizon
    soonest, latest = horizon if isinstance(horizon, tuple) else (horizon, horizon)
    for key in problem.constraints.get("at", ()):
        if not start <= float(key) <= latest:
            raise ProblemError(f"constraints.at.{key}: {_outside(float(key), start, latest)}")
        if float(key) > soonest:
            raise ProblemError(
                f"constraints.at.{key}: the free horizon may end before then, at {soonest:.10g}. "
                f"Write horizon = [{key}, {latest:.10g}]."
            )


def check_periods(problem: Statement, periods: int | tuple[float, ...] | None) -> None:
    """A copy with a shorter horizon can still be simulated, so only a solve checks that again."""
    start, horizon = problem.start_time, problem.horizon
    end = horizon[1] if isinstance(horizon, tuple) else horizon
    for time in periods if isinstance(periods, tuple) else ():
        if not start <= time <= end + _ROUNDING * (end - start):
            raise ProblemError(f"periods: {_outside(time, start, end)}")


def notes_that_fit(old: Statement, new: Statement) -> dict[str, Any]:
    """The strategies, scenarios, units and meanings of one problem that suit another."""
    levers, named, settable = _levers(new), _named(new), _settable(new)

    def allowed(name: str, level: float) -> bool:
        return name in levers and levers[name][0] <= level <= levers[name][1]

    return {
        "strategies": {k: v for k, v in old.strategies.items() if all(map(allowed, v, v.values()))},
        "scenarios": {k: v for k, v in old.scenarios.items() if settable.issuperset(v)},
        "units": {name: unit for name, unit in old.units.items() if name in named},
        "meanings": {name: text for name, text in old.meanings.items() if name in named},
    }


def _outside(time: float, start: float, end: float) -> str:
    hint = " If these are calendar years, give a start_time." * (not start and time > max(end, 1e3))
    return f"{time:.10g} lies outside the horizon, {start:.10g} to {end:.10g}.{hint}"


def _require(place: str, names: Iterable[str], known: Collection[str], kind: str) -> None:
    for name in names:
        if name not in known:
            raise ProblemError(f"{place}: '{name}' is not {kind}.{suggestion(name, known)}")


def _levers(problem: Statement) -> Mapping[str, tuple[float, float]]:
    return {**problem.controls, **problem.decisions}


def _settable(problem: Statement) -> set[str]:
    return {*problem.states, *problem.parameters, "horizon"}


def _named(problem: Statement) -> set[str]:
    others = (*_levers(problem), *problem.inputs, *problem.definitions, *problem.flows, "objective")
    return _settable(problem).union(others, problem.graph.strata.axes, problem.indices)
