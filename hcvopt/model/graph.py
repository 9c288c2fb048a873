"""Lower a problem's equations to one CasADi expression graph."""

import json
import math
import warnings
from collections.abc import Callable, Iterator, Mapping
from functools import cached_property, lru_cache, reduce, wraps
from typing import Any, TypeVar

import casadi as ca
import numpy as np

from hcvopt.errors import ModelWarning, ProblemError
from hcvopt.model.arrays import Array, Broadcasting, Value, as_array, as_value
from hcvopt.model.constraints import KINDS, Constraint, in_each_cell, lists_of
from hcvopt.model.expression import TIME, Expression, MisuseError, canonical, misuse_at
from hcvopt.model.flows import Compartment, Flows
from hcvopt.model.indices import Indices, spoken, stem_of
from hcvopt.model.parser import parse, parse_relation
from hcvopt.model.pointwise import SYMBOLIC_LOCK as SYMBOLIC_LOCK
from hcvopt.model.schema import BY_CELL
from hcvopt.model.strata import Strata
from hcvopt.model.structure import check_names, forbid, in_order, structure_of

T = TypeVar("T")

_SAME_NAME = "exp log log10 sqrt sin cos tan asin acos atan sinh cosh tanh floor"
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(ca, name) for name in _SAME_NAME.split()},
    "abs": ca.fabs,
    "step": lambda value: value >= 0,
    # Unlike a product with a step, this is untouched by a NaN in the branch not taken.
    "switch": lambda value, then, otherwise: ca.if_else(value >= 0, then, otherwise),
    "min": lambda *values: reduce(ca.fmin, values),
    "max": lambda *values: reduce(ca.fmax, values),
}


class Graph:
    """The equations of a problem without its values, shared by all that differ only in those.

    The symbols are `t`, the time since the start, states `x`, controls `u`, tabulated inputs `w`
    and constants `p`: the `parameters`, the `decisions`, then the `hidden` ones of initial(...).
    The expressions in them are `rates`, `running`, `terminal` and the `constraints`.

    A slot is a position in [x, p], the head of the value vector. `formulas` and `initials` give
    the expression of each derived slot, after those that it uses. There, `x` is the initial state.
    `held` maps a hidden slot to the position in [u, w] whose value at the start it holds.
    With a steady start, the initial state is a root of `resting_rates`, in `x` and `p`, and `seeds`
    maps a hidden slot to the state whose stated value it keeps, as another's formula reads that.
    `moving_bounds` holds each bound that is a formula, by name and by side: 0 is the lower.
    """

    def __init__(self, structure: Mapping[str, Any]) -> None:
        check_names(structure)
        sections = [tuple(structure[section]) for section in BY_CELL]
        self.states, self.parameters, self.decisions, self.controls, self.inputs = sections
        self.strata = Strata(Indices(structure["indices"]), structure["axes"])
        self.start_time: float = structure["start_time"]
        self.steady_start: bool = structure["steady_start"]
        self.t = ca.SX.sym("t")
        self.x = ca.SX.sym("x", len(self.states))
        self.u = ca.SX.sym("u", len(self.controls))
        self.w = ca.SX.sym("w", len(self.inputs))
        self.p = ca.SX.sym("p", len(self.parameters) + len(self.decisions))
        first = len(self.states) + len(self.parameters)
        self.decision_slots = slice(first, first + len(self.decisions))
        self.hidden: list[str] = []
        self.formulas: dict[int, ca.SX] = {}
        self.initials: dict[int, ca.SX] = {}
        self.held: dict[int, int] = {}
        self.doubts: dict[str, str] = {}  # by the text of their formula
        self.derived: dict[Any, Any] = {}

        self._algebra = Broadcasting(self.strata.indices)
        self._functions = self._algebra.functions(_FUNCTIONS | {"-": self._minus}) | {
            "initial": self._initial
        }
        self._initial_symbols: dict[str, Value] = {}
        self._used: set[str] = set()
        self._complete = False
        stems = self._declare([name for section in sections for name in section])
        self.compartments = {k: c for k, c in stems.items() if c.slots[0] < len(self.states)}
        self.flows = Flows(self._algebra, self.compartments, self.x)

        needs = self._define(structure)
        defining, self._used = self._used, {*self.compartments, *map(canonical, structure["flows"])}
        self._lower_equations(structure)
        self._check_dependence()
        self.seeds = self._keep_seeds() if self.steady_start else {}
        self._complete = True
        for key, names in reversed(needs.items()):
            if key in self._used:
                self._used.update(names)
        # The names that reach no equation, and whether a definition uses each all the same.
        self.unused = {c.name: key in defining for key, c in stems.items() if key not in self._used}

    @property
    def slot_names(self) -> tuple[str, ...]:
        """The name of each entry of [x, p]."""
        return (*self.states, *self.parameters, *self.decisions, *self.hidden)

    @property
    def prices_kinks(self) -> bool:
        return any(constraint.kink for constraint in self.constraints)

    def lower(self, text: str, place: str = "expression", **forms: Callable[..., Value]) -> ca.SX:
        """Any expression in the problem's names that leaves no index, as part of this graph.

        `forms` give a meaning to such as total(...), which has none in the problem itself.
        """
        axes, value = self.array(text, place, **forms)
        if axes:
            raise ProblemError(
                f"{place}: expected one value, but this still has {spoken(axes)}. "
                "Write sum(...) around it, or pick labels."
            )
        return value

    def array(self, text: str, place: str = "expression", **forms: Callable[..., Value]) -> Array:
        """An expression with any indices. `strata.indices` gives its cells' names and labels."""
        with SYMBOLIC_LOCK:
            return as_array(self._evaluate(parse(text, place), **forms))

    def of_kind(self, *kinds: str) -> tuple[Constraint, ...]:
        return tuple(constraint for constraint in self.constraints if constraint.kind in kinds)

    def for_states(self, texts: Mapping[str, str], section: str) -> list[tuple[np.ndarray, ca.SX]]:
        """The states that each key, such as `S` or `S[high]`, picks, and its formula's values."""
        found, taken = [], np.zeros(len(self.states), bool)
        for key, text in texts.items():
            with misuse_at(place := f"{section}.{key}"), SYMBOLIC_LOCK:
                slots = self.flows.slots(self.flows.end(key))
                if taken[slots].any():
                    raise MisuseError("this state has two equations.")
                taken[slots] = True
                found.append(self.flows.for_cells(key, self._evaluate(parse(text, place))))
        return found

    def _declare(self, cells: list[str]) -> dict[str, Compartment]:
        """Name the symbols. Returns where each name's cells stand in [x, p, u, w]."""
        self.names: dict[str, Any] = {"t": self.t + self.start_time, "pi": ca.SX(math.pi)}
        self.names[TIME] = self.names["t"]
        symbols, stems, first = ca.vertcat(self.x, self.p, self.u, self.w), {}, 0
        while first < len(cells):
            axes = self.strata.axes.get(stem := stem_of(cells[first]), ())
            stop = first + self.strata.indices.size(axes)
            self.names[canonical(stem)] = as_value(axes, symbols[first:stop])
            stems[canonical(stem)] = Compartment(stem, axes, np.arange(first, stop))
            first = stop
        return stems

    def _minus(self, first: ca.SX, second: ca.SX) -> ca.SX:
        """A date is moved to the time since the start, which a sum with 2025 would round."""
        now = self.names[TIME]
        if first is now and self.start_time:
            return self.t - (second - self.start_time)
        if second is now and self.start_time:
            return (first - self.start_time) - self.t
        return first - second

    def _evaluate(self, expression: Expression, **forms: Callable[..., Value]) -> Value:
        self._used.update(expression.names)
        if expression.doubt and not self._complete:
            self.doubts[expression.text] = expression.doubt
        elif expression.doubt and not any(text in expression.text for text in self.doubts):
            warnings.warn(expression.doubt, ModelWarning, stacklevel=2)
        value = expression.evaluate(self.names, self._functions | forms, ca.SX)
        cells = as_array(value).cells
        if cells.is_constant() and not cells.is_regular():
            expression.fail(f"this evaluates to {float(ca.sum1(cells))}.", 0)
        return value

    def _define(self, structure: Mapping[str, Any]) -> dict[str, list[str]]:
        """Lower definitions, flows and formulas. Returns what each uses, after all that it uses."""
        parsed: dict[str, list[tuple[Expression, list[int]]]] = {}
        for place, text, slots in structure["formulas"]:
            name = canonical(place.split(".")[1])
            parsed.setdefault(name, []).append((parse(text, place), slots))
        needs = {key: [n for e, _ in group for n in e.names] for key, group in parsed.items()}
        flows = {canonical(name): (name, flow) for name, flow in structure["flows"].items()}
        places = {key: group[0][0].place for key, group in parsed.items()}
        order = in_order(needs, places, bool(self.strata.indices))
        for key in order:
            for expression, slots in parsed[key]:
                value = self._evaluate(expression)
                if slots:
                    cells = self._for_cells(value, [self._stated[s] for s in slots], expression)
                    self.formulas.update(zip(slots, cells, strict=True))
                else:
                    self.names[key] = self.flows.add(*flows[key], value) if key in flows else value
        self.definition_order = tuple(parsed[key][0][0].place.split(".")[1] for key in order)
        return {key: needs[key] for key in order}

    @cached_property
    def _stated(self) -> tuple[str, ...]:
        return self.states + self.parameters

    def _for_cells(self, value: Value, names: list[str], source: Expression) -> list[ca.SX]:
        """The value of a formula in these cells of one name."""
        axes = self.strata.axes.get(stem := stem_of(names[0]), ())
        with misuse_at(source.place):
            cells = self._algebra.spread(value, axes, stem)
        every = {name: i for i, name in enumerate(self.strata.indices.names(stem, axes))}
        return self._algebra.gathered(cells, np.array([every[name] for name in names])).elements()

    def _lower_equations(self, structure: Mapping[str, Any]) -> None:
        written = self.for_states(structure["dynamics"], "dynamics")
        self.flows.require_equations([slots for slots, _ in written], self.states)
        self.rates = self.flows.rates(written)
        self.resting_rates: Any = self._at_rest() if self.steady_start else None
        objective = structure["objective"]
        self.running = self.lower(objective.get("running", "0"), "objective.running")
        self.terminal = self.lower(objective.get("terminal", "0"), "objective.terminal")
        self.sign = -1.0 if objective.get("sense") == "maximize" else 1.0
        self.constraints = tuple(self._constraints(structure["constraints"]))
        self.moving_bounds: dict[tuple[str, int], ca.SX] = {}
        for place, text, side, names in structure["bounds"]:
            cells = self._for_cells(self._evaluate(source := parse(text, place)), names, source)
            self.moving_bounds.update(zip([(name, side) for name in names], cells, strict=True))
        # Analyses lower these when they need them. Here they are only checked.
        for place, text in structure["economics"].items():
            self.lower(text, place)
        for key, texts in structure["epidemic"].items():
            self.for_states(texts, f"epidemic.{key}")

    def _constraints(self, section: Mapping[str, Any]) -> Iterator[Constraint]:
        for key, texts in lists_of(section):
            stated, _, date = key.partition(".")
            time = float(date) - self.start_time if date else None
            for i, text in enumerate(texts, 1):
                place = f"constraints.{key}[{i}]"
                first, relation, second = parse_relation(text, place)
                left, right = self._evaluate(first), self._evaluate(second)
                if time == 0:  # No solver need know the start as a date.
                    left = self._initial(left, first.own_text)
                    right = self._initial(right, second.own_text)
                label = f"{key.replace('.', ' ', 1)}: {text}"
                sides = first.own_text, second.own_text
                when = stated == "per_period", time or None
                whole = Constraint(
                    KINDS[stated], text, left, relation, right, label, place, *sides, *when
                )
                with misuse_at(place):
                    yield from in_each_cell(whole, self._algebra)

    def _initial(self, value: Value, text: str) -> Value:
        """The hidden constants that hold this value at the start."""
        if text not in self._initial_symbols:
            if self._complete:
                raise MisuseError(
                    f"the problem has no initial({text}). Add it under definitions to use it here."
                )
            axes, cells = as_array(value)
            cells = self._at_start(cells)
            self.initials.update(enumerate(cells.elements(), len(self.slot_names)))
            names = self.strata.indices.names(f"initial({text})", axes)
            self._initial_symbols[text] = as_value(axes, self._hide(*names))
        return self._initial_symbols[text]

    def _at_start(self, value: ca.SX) -> ca.SX:
        """The value at time 0, with the controls at rest: an expression of `x` and `p` alone."""
        signals = ca.vertcat(self.u, self.w)
        used = [i for i, uses in enumerate(ca.which_depends(value, signals, 1, False)) if uses]
        held = [self._hold(position) for position in used]
        old = ca.vertcat(self.t, *(signals[position] for position in used))
        return ca.substitute(value, old, ca.vertcat(ca.SX(0), *held))

    def _at_rest(self) -> ca.SX:
        """The rates at a steady start, where initial(formula) is the formula itself."""
        rates = self._at_start(self.rates)
        if not self.initials:
            return rates
        hidden = self.p[[slot - len(self.states) for slot in self.initials], 0]
        formulas = ca.vertcat(*self.initials.values())
        return ca.substitute_inplace([hidden], [formulas], [rates], False)[1][0]

    def _keep_seeds(self) -> dict[int, int]:
        formulas = ca.vertcat(ca.SX(0), *self.formulas.values())
        read = np.flatnonzero(ca.which_depends(formulas, self.x, 1, False)).tolist()
        first = len(self.slot_names)
        self._hide(*(f"{self.states[state]} as stated" for state in read))
        return dict(enumerate(read, first))

    def _hold(self, position: int) -> ca.SX:
        for slot, other in self.held.items():
            if other == position:
                return self.p[slot - len(self.states)]
        self.held[len(self.slot_names)] = position
        return self._hide(f"{(self.controls + self.inputs)[position]} at the start")

    def _hide(self, *names: str) -> ca.SX:
        symbols = ca.SX.sym(f"p_{self.p.numel()}", len(names))
        self.hidden += names
        self.p = ca.vertcat(self.p, symbols)
        return symbols

    def _check_dependence(self) -> None:
        ends = [(c.place, c.left - c.right) for c in self.of_kind("terminal") if c.time is None]
        forbid([("objective.terminal", self.terminal), *ends], self.u, "cannot depend on a control")
        varying = ca.vertcat(self.t, self.u, self.w)
        forbid(
            [(c.place, c.right) for c in self.of_kind("integral")],
            ca.vertcat(varying, self.x),
            "the left side is integrated, so the right side can hold only parameters and decisions",
        )
        if not (self.formulas or self.moving_bounds):
            return
        n, names = len(self.states), self.slot_names
        varying = ca.vertcat(varying, self.p[self.decision_slots.stop - n :, 0])
        forbid(
            [(f"states.{stem_of(names[s])}", f) for s, f in self.formulas.items() if s < n],
            varying,
            "an initial state can use only parameters, decisions and other initial states",
        )
        forbid(
            [(f"parameters.{stem_of(names[s])}", f) for s, f in self.formulas.items() if s >= n],
            ca.vertcat(varying, self.x),
            "a parameter can use only parameters and decisions. Move this formula to definitions",
        )
        self.forbid_in_bounds(ca.vertcat(varying, self.x))

    def forbid_in_bounds(self, symbols: ca.SX) -> None:
        forbid(
            [
                (f"{'controls' if name in self.controls else 'decisions'}.{stem_of(name)}", formula)
                for (name, _), formula in self.moving_bounds.items()
            ],
            symbols,
            "a bound can use only parameters that no decision moves. Write it as a path constraint",
        )


@lru_cache(maxsize=256)
def _graph_from_json(structure: str) -> Graph:
    return Graph(json.loads(structure))


def graph_of(sections: Mapping[str, Any], strata: Strata) -> Graph:
    """The graph of these sections. Equal equations share one, and with it their compiled code."""
    structure = json.dumps(structure_of(sections, strata))
    with SYMBOLIC_LOCK:
        return _graph_from_json(structure)


def per_graph(build: Callable[..., T]) -> Callable[..., T]:
    """Cache `build(graph, *arguments)` for as long as the graph lives."""

    @wraps(build)
    def cached(graph: Graph, *arguments: Any) -> T:
        key = (build, arguments)
        if key not in graph.derived:
            with SYMBOLIC_LOCK:
                if key not in graph.derived:
                    graph.derived[key] = build(graph, *arguments)
        return graph.derived[key]

    return cached
