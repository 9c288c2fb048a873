"""Problem: a model, its values and its objective, stated once."""

import math
import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from hcvopt.errors import ModelWarning, ProblemError
from hcvopt.io.headers import respelling
from hcvopt.model import bounds, description, references
from hcvopt.model import sections as check
from hcvopt.model.controls import controlled, strategies_kept
from hcvopt.model.derivation import Derivation, derivation
from hcvopt.model.doubts import doubts, new_doubts
from hcvopt.model.expression import canonical
from hcvopt.model.flows import without_wildcards
from hcvopt.model.graph import graph_of
from hcvopt.model.indices import stem_of
from hcvopt.model.schema import BY_CELL, check_sections
from hcvopt.model.sections import Derived, Frozen
from hcvopt.model.statement import SECTIONS, Statement, places

_DEFAULTS: dict[str, Any] = dict.fromkeys(("name", "description", "citation", "time_unit"), "")
_DEFAULTS |= {"start_time": 0.0, "periods": None, "steady_start": False}
# These only speak about the model.
_NOTES = ("strategies", "scenarios", "units", "meanings", "sources")
# The source of whatever no longer has the value that its source vouched for.
_CHANGED = Frozen(status="changed")


class Problem(Statement):
    """An ODE model with optional controls, objective and constraints.

    The keywords are the sections of a problem file. Only `horizon`, `states`, and `dynamics` or
    `flows` are required. A Problem never changes: `with_values` and `replace` return new ones.
    """

    def __init__(self, /, **sections: Any) -> None:
        self._set_up(sections)
        references.check_periods(self, self.periods)
        for doubt in doubts(self):
            warnings.warn(doubt, ModelWarning, stacklevel=2)

    def _set_up(self, sections: Mapping[str, Any]) -> None:
        given, strata = check_sections(sections)
        for key in ("horizon", "states", "flows" if given.get("flows") else "dynamics"):
            if given.get(key, {}) == {}:
                raise ProblemError(
                    f"{key}: missing. Every problem needs horizon, states, dynamics or flows."
                )
        own = self.__dict__
        own.update({key: given.get(key, _DEFAULTS.get(key, Frozen())) for key in SECTIONS})
        references.check_dates(self)
        graph = own["_graph"] = graph_of(own, strata)
        vector = own["_vector"] = _stated_values(self)
        names = [*self.states, *self.parameters]
        slots = {canonical(name): (i, name) for i, name in enumerate(names)}
        own["_slots"] = {"horizon": (len(vector) - 1, "horizon")} | slots
        own["_shared"], own["_overridden"] = {}, frozenset()
        if graph.moving_bounds:
            own.update(bounds.evaluated(self, derivation_of(self), vector))
            own["_vector"] = _stated_values(self)
        if graph.formulas or graph.initials:
            self._derive()
        references.check_references(self)

    def _derive(self) -> None:
        """Bring the derived values up to date, in a Problem that nobody else holds yet."""
        own, derived, n = self.__dict__, derivation_of(self), len(self.states)
        vector = own["_vector"] = derived.unsettled.apply(own["_vector"])
        names, values = self.graph.slot_names, vector.tolist()
        found: dict[str, dict[str, float]] = {"states": {}, "parameters": {}}
        for slot in derived.formulas.slots.tolist():
            kind, name, value = "states" if slot < n else "parameters", names[slot], values[slot]
            formula = own[kind][name].formula
            if not math.isfinite(value) and slot not in derived.decided:
                raise ProblemError(f"{kind}.{name}: {formula} evaluates to {value}.")
            found[kind][name] = Derived(value, formula)
        for slot in () if self.steady_start else derived.initials.slots.tolist():
            if not math.isfinite(values[slot]) and slot not in derived.decided:
                raise ProblemError(f"{names[slot]} evaluates to {values[slot]}.")
        own.update({kind: Frozen(own[kind], **new) for kind, new in found.items() if new})

    def with_values(self, /, **values: Any) -> "Problem":
        """A copy with other parameters, initial states or horizon. Nothing is recompiled.

        What is derived follows. A number for a name that has a formula replaces the formula.
        A name with indices takes one value for all its cells, or an array.
        """
        own = self.__dict__.copy()
        copy = object.__new__(Problem)
        object.__setattr__(copy, "__dict__", own)
        vector = own["_vector"] = own["_vector"].copy()
        states: dict[str, float] = {}
        parameters: dict[str, float] = {}
        changed, slots = [], []
        for key, value in self.graph.strata.assign(values).items():
            slot, name = slot_of(self, key)
            if slot == len(vector) - 1:
                end = own["horizon"] = check.horizon(value, name, self.start_time)
                vector[slot] = (end[1] if isinstance(end, tuple) else end) - self.start_time
                if end != self.horizon:
                    references.check_dates(copy)
                    changed.append("horizon")
            else:
                kind = "states" if name in self.states else "parameters"
                section = states if kind == "states" else parameters
                vector[slot] = section[name] = check.number(value, name)
                slots.append(slot)
                if section[name] != own[kind][name]:
                    changed.append(f"{kind}.{name}")
        if changed and self.sources:
            changed += [stem for stem in map(stem_of, changed) if stem in self.sources]
            own["sources"] = Frozen(self.sources, **dict.fromkeys(changed, _CHANGED))
        if states:
            own["states"] = Frozen(self.states, **states)
        if parameters:
            own["parameters"] = Frozen(self.parameters, **parameters)
        graph = own["_graph"]
        own.pop("_settled", None)
        if graph.moving_bounds and not bounding_slots(self).isdisjoint(slots):
            return restore(copy.to_dict())  # Copies that share a cache share their bounds.
        if slots and (graph.formulas or graph.initials):
            if not derivation_of(self).decided.isdisjoint(slots):
                return restore(copy.to_dict())  # The optimisers' equations hold that formula.
            own["_overridden"] = derivation_of(self, slots).overridden
            copy._derive()
        return copy

    def replace(self, /, **sections: Any) -> "Problem":
        """A copy with whole sections replaced.

        Strategies, scenarios, units, meanings and sources that no longer fit are left behind.
        """
        kept = {key: value for key, value in self.to_dict().items() if key not in _NOTES}
        notes = references.notes_that_fit(self, restore(kept | sections))
        copy = restore(kept | notes | sections)
        for doubt in new_doubts(self, copy):
            warnings.warn(doubt, ModelWarning, stacklevel=2)
        if "sources" not in sections:
            copy.__dict__["sources"] = _sources_that_fit(self, copy)
        return copy

    def with_controls(self, /, **bounds: Any) -> "Problem":
        """A copy in which these parameters or definitions are controls, within (low, high).

        Parameters derived from them become definitions, and initial states keep their values.
        If the bounds allow it, the strategy "original" holds them at the values that they had.
        """
        copy = self.replace(**controlled(self, self.to_dict(), bounds))
        return copy.replace(strategies=strategies_kept(self, copy))

    def to_dict(self) -> dict[str, Any]:
        """The sections as plain data, which `Problem(**sections)` accepts."""
        stated = {key: getattr(self, key) for key in SECTIONS}
        plain = {key: _plain(value) for key, value in stated.items() if value or key == "horizon"}
        if self.indices:
            plain |= {key: self.graph.strata.compact(plain[key]) for key in BY_CELL if key in plain}
        return plain

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError("A Problem cannot be changed. Use with_values() or replace().")

    def __reduce__(self) -> tuple[Any, ...]:
        return restore, (self.to_dict(),)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Problem):
            return False
        return self.to_dict() | {"sources": None} == other.to_dict() | {"sources": None}

    def __hash__(self) -> int:
        stated = (item for item in self.states.items() if not isinstance(item[1], Derived))
        return hash((self.horizon, frozenset(stated)))

    def __repr__(self) -> str:
        return (
            f"<Problem {self.name or 'without a name'}: {len(self.states)} states, "
            f"{len(self.controls)} controls, horizon {self.horizon}>"
        )

    def _repr_html_(self) -> str:
        return description.as_html(self)


def restore(sections: Mapping[str, Any]) -> Problem:
    """A Problem from sections that stem from another, so without repeating its warnings."""
    problem = object.__new__(Problem)
    problem._set_up(sections)
    return problem


def with_tallies(problem: Problem, rates: Mapping[str, str], **sections: Any) -> Problem:
    """A copy with more states, which start at 0 and add up these rates. No flow touches them."""
    return problem.replace(
        states={**problem.states, **dict.fromkeys(rates, 0)},
        dynamics={**problem.dynamics, **rates},
        flows=without_wildcards(problem.flows, list(problem.states)),
        **sections,
    )


def value_vector(problem: Problem) -> np.ndarray:
    """The run-time inputs of every solver: initial states, the graph's `p`, then the duration.

    Decisions are at rest, and a steady start is still to be applied.
    """
    return problem.__dict__["_vector"]


def settled_values(problem: Problem) -> np.ndarray:
    """The value vector, with a steady start applied if the problem has one."""
    own = problem.__dict__
    if not problem.steady_start:
        return own["_vector"]
    if "_settled" not in own:
        own["_settled"] = derivation_of(problem).apply(own["_vector"])
    return own["_settled"]


def settled_at(problem: Problem, values: np.ndarray) -> Problem:
    """Tell a problem its `settled_values`, as many settle together in the time of a few alone."""
    if problem.steady_start and np.isfinite(values).all():
        problem.__dict__["_settled"] = values.copy()
    return problem


def bounding_slots(problem: Problem) -> frozenset[int]:
    """The slots of the value vector on which a bound depends."""
    return bounds.slots_used(problem.graph) if problem.graph.moving_bounds else frozenset()


def derivation_of(problem: Problem, given: Iterable[int] = ()) -> Derivation:
    """What keeps this problem's value vectors consistent, when these slots are `given` numbers."""
    graph, overridden = problem.graph, problem.__dict__["_overridden"]
    if graph.formulas:
        overridden = overridden.union(int(slot) for slot in given if slot in graph.formulas)
    return derivation(graph, overridden)


def shared_cache(problem: Problem) -> dict[Any, Any]:
    """A place for what every `with_values` copy of this problem has in common."""
    return problem.__dict__["_shared"]


def slot_of(problem: Problem, name: str) -> tuple[int, str]:
    """Where a name stands in the value vector, and how the problem spells it."""
    slots = problem.__dict__["_slots"]
    found = slots.get(name) or slots.get(canonical(name))
    if found is not None:
        return found
    cells = problem.graph.strata.cells(name)
    for kind in ("controls", "decisions", "definitions", "flows", "inputs"):
        if cells[0] in getattr(problem, kind):
            raise ProblemError(
                f"'{stem_of(name)}' is one of the {kind}. Only parameters, initial states and "
                "the horizon take values."
            )
    if len(cells) > 1:
        raise ProblemError(f"'{name}' has {len(cells)} cells. Name one, such as {cells[0]}.")
    if (found := slots.get(canonical(cells[0]))) is None:
        hint = respelling(stem_of(name), set(map(stem_of, slots)))
        raise ProblemError(f"'{name}' is not a parameter, a state or the horizon.{hint}")
    return found


def control_bounds(problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    return _ends(problem.controls)


def decision_bounds(problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    return _ends(problem.decisions)


def periods_for(problem: Problem, given: Any = None) -> int | tuple[float, ...] | None:
    """The periods of a solve: those `given`, or the problem's own. Times count from the start."""
    periods = problem.periods if given is None else check.periods(given, "periods")
    if periods is None and problem.constraints.get("per_period"):
        raise ProblemError(
            "constraints.per_period: there are no periods. Give periods, as a count or as times, "
            "to the problem or to the solve."
        )
    if not isinstance(periods, tuple):
        return periods
    references.check_periods(problem, periods)
    return tuple(time - problem.start_time for time in periods)


def _ends(bounds: Mapping[str, tuple[float, float]]) -> tuple[np.ndarray, np.ndarray]:
    low, high = np.array(list(bounds.values()), dtype=float).reshape(-1, 2).T
    return low.copy(), high.copy()


def _stated_values(problem: Problem) -> np.ndarray:
    """The value vector, but for the slots that are derived."""
    graph, start = problem.graph, problem.start_time
    stated = [*problem.states.values(), *problem.parameters.values()]
    stated += np.clip(0.0, *decision_bounds(problem)).tolist()
    vector = np.array([*stated, *[0.0] * len(graph.hidden), np.max(problem.horizon) - start])
    if graph.held:
        signals = np.clip(0.0, *control_bounds(problem)).tolist()
        signals += [_input_at(table, start) for table in problem.inputs.values()]
        vector[list(graph.held)] = [signals[position] for position in graph.held.values()]
    return vector


def _input_at(table: Mapping[str, Any], time: float) -> float:
    if table["interpolation"] == "step":
        return table["values"][np.searchsorted(table["times"], time, "right") - 1]
    return float(np.interp(time, table["times"], table["values"]))


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, Derived):
        return value.formula
    return list(map(_plain, value)) if isinstance(value, tuple) else value


def _sources_that_fit(old: Problem, new: Problem) -> Frozen:
    before, after = (places(old), places(new)) if old.sources else ({}, {})
    return Frozen(
        (place, source if after[place] == before.get(place) else _CHANGED)
        for place, source in old.sources.items()
        if place in after
    )
