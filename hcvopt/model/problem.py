"""Problem: a model, its values and its objective, stated once."""

import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from hcvopt.errors import ModelWarning, ProblemError, suggestion
from hcvopt.io.headers import respelling
from hcvopt.model import description
from hcvopt.model import sections as check
from hcvopt.model.expression import canonical
from hcvopt.model.graph import Graph, graph_of
from hcvopt.model.sections import Frozen

_REQUIRED = ("horizon", "states", "dynamics")
_TEXTS = ("name", "description", "citation", "time_unit")
# The source of whatever no longer has the value that its source vouched for.
_CHANGED = Frozen(status="changed")
_MAX_DOUBTS = 10


@dataclass(frozen=True, init=False, repr=False, eq=False)
class Problem:
    """An ODE model with optional controls, objective and constraints.

    The keywords are the sections of a problem file. Only `horizon`, `states` and `dynamics`
    are required. A Problem never changes: `with_values` and `replace` return new ones.
    """

    name: str
    description: str
    citation: str
    time_unit: str
    horizon: float | tuple[float, float]
    states: Mapping[str, float]
    parameters: Mapping[str, float]
    controls: Mapping[str, tuple[float, float]]
    inputs: Mapping[str, Mapping[str, Any]]
    definitions: Mapping[str, str]
    dynamics: Mapping[str, str]
    objective: Mapping[str, str]
    constraints: Mapping[str, tuple[str, ...]]
    epidemic: Mapping[str, Any]
    economics: Mapping[str, Any]
    strategies: Mapping[str, Mapping[str, float]]
    scenarios: Mapping[str, Mapping[str, float]]
    units: Mapping[str, str]
    meanings: Mapping[str, str]
    sources: Mapping[str, Mapping[str, str]]

    def __init__(self, /, **sections: Any) -> None:
        self._set_up(sections)
        for doubt in doubts(self):
            warnings.warn(doubt, ModelWarning, stacklevel=2)

    def _set_up(self, sections: Mapping[str, Any]) -> None:
        given = check.check_sections(sections, "")
        for key in _REQUIRED:
            if not given.get(key):
                raise ProblemError(f"{key}: missing. Every problem needs {', '.join(_REQUIRED)}.")
        own = self.__dict__
        for key in _SECTIONS:
            own[key] = given.get(key, "" if key in _TEXTS else Frozen())
        own["_graph"] = graph_of(own)
        names = [*self.states, *self.parameters]
        slots = {canonical(name): (i, name) for i, name in enumerate(names)}
        own["_slots"] = {"horizon": (len(names), "horizon")} | slots
        own["_vector"] = np.array(
            [*self.states.values(), *self.parameters.values(), np.max(self.horizon)]
        )
        own["_shared"] = {}
        _check_references(self)

    @property
    def graph(self) -> Graph:
        """The CasADi expressions behind this problem. Internal: it may change in any release."""
        return self.__dict__["_graph"]

    def with_values(self, /, **values: Any) -> "Problem":
        """A copy with other parameters, initial states or horizon. Nothing is recompiled."""
        own = self.__dict__.copy()
        vector = own["_vector"] = own["_vector"].copy()
        states: dict[str, float] = {}
        parameters: dict[str, float] = {}
        changed = []
        for key, value in values.items():
            slot, name = slot_of(self, key)
            if slot == len(vector) - 1:
                end = own["horizon"] = check.horizon(value, name)
                vector[slot] = end[1] if isinstance(end, tuple) else end
                if end != self.horizon:
                    changed.append("horizon")
            else:
                kind = "states" if name in self.states else "parameters"
                section = states if kind == "states" else parameters
                vector[slot] = section[name] = check.number(value, name)
                if section[name] != own[kind][name]:
                    changed.append(f"{kind}.{name}")
        if changed and self.sources:
            own["sources"] = Frozen(self.sources, **dict.fromkeys(changed, _CHANGED))
        if states:
            own["states"] = Frozen(self.states, **states)
        if parameters:
            own["parameters"] = Frozen(self.parameters, **parameters)
        copy = object.__new__(Problem)
        object.__setattr__(copy, "__dict__", own)
        return copy

    def replace(self, /, **sections: Any) -> "Problem":
        """A copy with whole sections replaced.

        Strategies, scenarios, units, meanings and sources that no longer fit are left behind.
        """
        kept = {key: value for key, value in self.to_dict().items() if key not in _NOTES}
        notes = _notes_that_fit(self, restore(kept | sections))
        copy = restore(kept | notes | sections)
        if "sources" not in sections:
            copy.__dict__["sources"] = _sources_that_fit(self, copy)
        return copy

    def to_dict(self) -> dict[str, Any]:
        """The sections as plain data, which `Problem(**sections)` accepts."""
        return {key: _plain(value) for key in _SECTIONS if (value := getattr(self, key))}

    def __reduce__(self) -> tuple[Any, ...]:
        return restore, (self.to_dict(),)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Problem) and all(
            getattr(self, key) == getattr(other, key) for key in _SECTIONS if key != "sources"
        )

    def __hash__(self) -> int:
        return hash((self.horizon, frozenset(self.states.items())))

    def __repr__(self) -> str:
        return (
            f"<Problem {self.name or 'without a name'}: {len(self.states)} states, "
            f"{len(self.controls)} controls, horizon {self.horizon}>"
        )

    def _repr_html_(self) -> str:
        return description.as_html(self)


_SECTIONS = tuple(field.name for field in fields(Problem))
# These only speak about the model.
_NOTES = ("strategies", "scenarios", "units", "meanings", "sources")


def restore(sections: Mapping[str, Any]) -> Problem:
    """A Problem from sections that stem from another, so without repeating its warnings."""
    problem = object.__new__(Problem)
    problem._set_up(sections)
    return problem


def value_vector(problem: Problem) -> np.ndarray:
    """The run-time inputs of every solver: initial states, parameters, then the horizon."""
    return problem.__dict__["_vector"]


def shared_cache(problem: Problem) -> dict[Any, Any]:
    """A place for what every `with_values` copy of this problem has in common."""
    return problem.__dict__["_shared"]


def slot_of(problem: Problem, name: str) -> tuple[int, str]:
    """Where a name stands in the value vector, and how the problem spells it."""
    slots = problem.__dict__["_slots"]
    found = slots.get(name) or slots.get(canonical(name))
    if found is None:
        for kind in ("controls", "definitions", "inputs"):
            if name in getattr(problem, kind):
                raise ProblemError(
                    f"'{name}' is one of the {kind}. Only parameters, initial states and "
                    "the horizon take values."
                )
        raise ProblemError(
            f"'{name}' is not a parameter, a state or the horizon.{respelling(name, slots)}"
        )
    return found


def control_bounds(problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    low, high = np.array(list(problem.controls.values()), dtype=float).reshape(-1, 2).T
    return low.copy(), high.copy()


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    return list(value) if isinstance(value, tuple) else value


def _settable(problem: Problem) -> set[str]:
    return {*problem.states, *problem.parameters, "horizon"}


def _named(problem: Problem) -> set[str]:
    others = (*problem.controls, *problem.inputs, *problem.definitions, "objective")
    return _settable(problem).union(others)


def _places(problem: Problem) -> dict[str, Any]:
    """What stands at each place that can have a source, such as `dynamics.S`."""
    places: dict[str, Any] = {}
    pending = [(key, getattr(problem, key)) for key in _SECTIONS if key != "sources"]
    for place, value in pending:
        places[place] = value
        if isinstance(value, Mapping):
            pending += [(f"{place}.{key}", item) for key, item in value.items()]
    return places


def _notes_that_fit(old: Problem, new: Problem) -> dict[str, Any]:

    def allowed(name: str, level: float) -> bool:
        return name in new.controls and new.controls[name][0] <= level <= new.controls[name][1]

    named, settable = _named(new), _settable(new)
    return {
        "strategies": {k: v for k, v in old.strategies.items() if all(map(allowed, v, v.values()))},
        "scenarios": {k: v for k, v in old.scenarios.items() if settable.issuperset(v)},
        "units": {name: unit for name, unit in old.units.items() if name in named},
        "meanings": {name: text for name, text in old.meanings.items() if name in named},
    }


def _sources_that_fit(old: Problem, new: Problem) -> Frozen:
    before, after = (_places(old), _places(new)) if old.sources else ({}, {})
    return Frozen(
        (place, source if after[place] == before.get(place) else _CHANGED)
        for place, source in old.sources.items()
        if place in after
    )


def doubts(problem: Problem) -> Iterator[str]:
    """What is allowed but is probably a mistake, each starting with its place."""
    ending = problem.objective.get("terminal") or problem.constraints.get("terminal")
    if isinstance(problem.horizon, tuple) and problem.horizon[0] == 0 and not ending:
        end = f"{problem.horizon[1]:.7g}"
        yield (
            f"horizon: [0, {end}] lets the solver choose the final time, even 0. "
            f"For time from 0 to {end}, write horizon = {end}."
        )
    unused = problem.graph.unused
    for kind in ("parameters", "controls", "inputs"):
        names = [name for name in getattr(problem, kind) if name in unused]
        for name in names[:_MAX_DOUBTS]:
            cause = "only unused definitions use it" if unused[name] else "no expression uses it"
            yield f"{kind}.{name}: {cause}."
        if rest := names[_MAX_DOUBTS:]:
            yield f"{kind}: no expression uses {len(rest):,} more of them."
    places = _places(problem) if problem.sources else {}
    for place in [place for place in problem.sources if place not in places][:_MAX_DOUBTS]:
        yield f"sources.{place}: the problem has no such entry.{suggestion(place, places)}"


def _check_references(problem: Problem) -> None:
    """Sections that refer to names must refer to names that exist."""

    def require(place: str, names: Any, known: Any, kind: str) -> None:
        for name in names:
            if name not in known:
                raise ProblemError(f"{place}: '{name}' is not {kind}.{suggestion(name, known)}")

    infected = problem.epidemic.get("infected", ())
    require("epidemic.infected", infected, problem.states, "a state")
    if len(set(infected)) < len(infected):
        raise ProblemError("epidemic.infected: a state is listed twice.")
    new_infections = problem.epidemic.get("new_infections", ())
    require("epidemic.new_infections", new_infections, set(infected), "listed as infected")
    disease_free = problem.epidemic.get("disease_free", ())
    require("epidemic.disease_free", disease_free, problem.states, "a state")
    for label, levels in problem.strategies.items():
        require(f"strategies.{label}", levels, problem.controls, "a control")
        for name, level in levels.items():
            low, high = problem.controls[name]
            if not low <= level <= high:
                raise ProblemError(
                    f"strategies.{label}.{name}: {level:g} is outside [{low:g}, {high:g}]."
                )
    settable, named = _settable(problem), _named(problem)
    for label, values in problem.scenarios.items():
        require(f"scenarios.{label}", values, settable, "a parameter, a state or the horizon")
    require("units", problem.units, named, "a name in this problem")
    require("meanings", problem.meanings, named, "a name in this problem")
