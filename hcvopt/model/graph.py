"""Lower a problem's equations to one CasADi expression graph."""

import graphlib
import json
import math
from bisect import bisect_left
from collections.abc import Callable, Iterator, Mapping
from functools import lru_cache, reduce, wraps
from typing import Any, TypeVar

import casadi as ca

from hcvopt.errors import ProblemError, suggestion
from hcvopt.model.constraints import KINDS, Constraint, lists_of
from hcvopt.model.expression import TIME, Expression, MisuseError, canonical, parse, parse_relation
from hcvopt.model.pointwise import SYMBOLIC_LOCK as SYMBOLIC_LOCK
from hcvopt.model.sections import Derived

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
_SYMBOL_SECTIONS = ("states", "parameters", "decisions", "controls", "inputs")


class Graph:
    """The equations of a problem without its values, shared by all that differ only in those.

    The symbols are `t`, the time since the start, states `x`, controls `u`, tabulated inputs `w`
    and constants `p`: the `parameters`, the `decisions`, then the `hidden` ones of initial(...).
    The expressions in them are `rates`, `running`, `terminal` and the `constraints`.

    A slot is a position in [x, p], the head of the value vector. `formulas` and `initials` give
    the expression of each derived slot, after those that it uses. There, `x` is the initial state.
    `held` maps a hidden slot to the position in [u, w] whose value at the start it holds.
    With a steady start, the initial state is a root of `resting_rates`, in `x` and `p`.
    """

    def __init__(self, structure: Mapping[str, Any]) -> None:
        _check_names(structure)
        sections = [tuple(structure[section]) for section in _SYMBOL_SECTIONS]
        self.states, self.parameters, self.decisions, self.controls, self.inputs = sections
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
        self.derived: dict[Any, Any] = {}

        self.names: dict[str, ca.SX] = {"t": self.t + self.start_time, "pi": ca.SX(math.pi)}
        self.names[TIME] = self.names["t"]
        own = [name for section in sections for name in section]
        symbols = ca.vertcat(self.x, self.p, self.u, self.w).elements()
        self.names.update(zip(map(canonical, own), symbols, strict=True))
        self._functions = _FUNCTIONS | {"initial": self._initial}
        self._initial_symbols: dict[str, ca.SX] = {}
        self._used: set[str] = set()
        self._complete = False

        named = self._define(structure)
        defining, self._used = self._used, set(map(canonical, self.states))
        self._lower_equations(structure)
        self._check_dependence()
        self._complete = True
        for key, expression in reversed(named.items()):
            if key in self._used:
                self._used.update(expression.names)
        # The names that reach no equation, and whether a definition uses each all the same.
        self.unused = {
            name: canonical(name) in defining
            for name in own[len(self.states) :]
            if canonical(name) not in self._used
        }

    @property
    def slot_names(self) -> tuple[str, ...]:
        """The name of each entry of [x, p]."""
        return (*self.states, *self.parameters, *self.decisions, *self.hidden)

    def lower(self, text: str, place: str = "expression") -> ca.SX:
        """Any expression in the problem's names, as part of this graph."""
        with SYMBOLIC_LOCK:
            return self._evaluate(parse(text, place))

    def of_kind(self, *kinds: str) -> tuple[Constraint, ...]:
        return tuple(constraint for constraint in self.constraints if constraint.kind in kinds)

    def _evaluate(self, expression: Expression) -> ca.SX:
        self._used.update(expression.names)
        value = expression.evaluate(self.names, self._functions, ca.SX)
        if value.is_constant() and not math.isfinite(float(value)):
            expression.fail(f"this evaluates to {float(value)}.", 0)
        return value

    def _define(self, structure: Mapping[str, Any]) -> dict[str, Expression]:
        """Lower definitions and formulas, each after those that it uses. Returns that order."""
        parsed = {
            canonical(name): parse(text, f"{section}.{name}")
            for section, texts in structure["formulas"].items()
            for name, text in texts.items()
        }
        needs = {key: [n for n in value.names if n in parsed] for key, value in parsed.items()}
        try:
            order = tuple(graphlib.TopologicalSorter(needs).static_order())
        except graphlib.CycleError as error:
            cycle = error.args[1][::-1]
            raise ProblemError(
                f"{parsed[cycle[0]].place}: circular definition: {' uses '.join(cycle[:20])}."
            ) from None
        slots = {canonical(name): slot for slot, name in enumerate(self.states + self.parameters)}
        for key in order:
            if key in slots:
                self.formulas[slots[key]] = self._evaluate(parsed[key])
            else:
                self.names[key] = self._evaluate(parsed[key])
        spelt = {canonical(name): name for name in structure["formulas"]["definitions"]}
        self.definition_order = tuple(spelt[key] for key in order if key in spelt)
        return {key: parsed[key] for key in order}

    def _lower_equations(self, structure: Mapping[str, Any]) -> None:
        dynamics = {canonical(name): text for name, text in structure["dynamics"].items()}
        self.rates = ca.vertcat(
            *(self.lower(dynamics[canonical(name)], f"dynamics.{name}") for name in self.states)
        )
        self.resting_rates = self._at_start(self.rates) if self.steady_start else None
        objective = structure["objective"]
        self.running = self.lower(objective.get("running", "0"), "objective.running")
        self.terminal = self.lower(objective.get("terminal", "0"), "objective.terminal")
        self.sign = -1.0 if objective.get("sense") == "maximize" else 1.0
        self.constraints = tuple(self._constraints(structure["constraints"]))
        for place, text in structure["other"].items():
            self.lower(text, place)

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
                yield Constraint(
                    KINDS[stated], text, left, relation, right, label, place, *sides, *when
                )

    def _initial(self, value: ca.SX, text: str) -> ca.SX:
        """The hidden constant that holds this value at the start."""
        if text not in self._initial_symbols:
            if self._complete:
                raise MisuseError(
                    f"the problem has no initial({text}). Add it under definitions to use it here."
                )
            value = self._at_start(value)
            self.initials[len(self.slot_names)] = value
            self._initial_symbols[text] = self._hide(f"initial({text})")
        return self._initial_symbols[text]

    def _at_start(self, value: ca.SX) -> ca.SX:
        """The value at time 0, with the controls at rest: an expression of `x` and `p` alone."""
        signals = ca.vertcat(self.u, self.w)
        used = [i for i, uses in enumerate(ca.which_depends(value, signals, 1, False)) if uses]
        held = [self._hold(position) for position in used]
        old = ca.vertcat(self.t, *(signals[position] for position in used))
        return ca.substitute(value, old, ca.vertcat(ca.SX(0), *held))

    def _hold(self, position: int) -> ca.SX:
        for slot, other in self.held.items():
            if other == position:
                return self.p[slot - len(self.states)]
        self.held[len(self.slot_names)] = position
        return self._hide(f"{(self.controls + self.inputs)[position]} at the start")

    def _hide(self, name: str) -> ca.SX:
        symbol = ca.SX.sym(f"p_{self.p.numel()}")
        self.hidden.append(name)
        self.p = ca.vertcat(self.p, symbol)
        return symbol

    def _check_dependence(self) -> None:
        ends = {c.place: c.left - c.right for c in self.of_kind("terminal") if c.time is None}
        _forbid({"objective.terminal": self.terminal} | ends, self.u, "cannot depend on a control")
        varying = ca.vertcat(self.t, self.u, self.w)
        _forbid(
            {c.place: c.right for c in self.of_kind("integral")},
            ca.vertcat(varying, self.x),
            "the left side is integrated, so the right side can hold only parameters and decisions",
        )
        if not self.formulas:
            return
        n, names = len(self.states), self.slot_names
        varying = ca.vertcat(varying, *self.p.elements()[self.decision_slots.stop - n :])
        _forbid(
            {f"states.{names[slot]}": f for slot, f in self.formulas.items() if slot < n},
            varying,
            "an initial state can use only parameters, decisions and other initial states",
        )
        _forbid(
            {f"parameters.{names[slot]}": f for slot, f in self.formulas.items() if slot >= n},
            ca.vertcat(varying, self.x),
            "a parameter can use only parameters and decisions. Move this formula to definitions",
        )


def _forbid(values: Mapping[str, ca.SX], symbols: ca.SX, rule: str) -> None:
    """Each test takes time for every symbol, so the values are tested together."""
    parts = [ca.SX(0, 1), *values.values()]

    def reached(count: int) -> bool:
        return ca.depends_on(ca.vertcat(*parts[: count + 2]), symbols)

    if reached(len(values)):
        first = bisect_left(range(len(values)), True, key=reached)
        raise ProblemError(f"{list(values)[first]}: {rule}.")


def _check_names(structure: Mapping[str, Any]) -> None:
    owner: dict[str, str] = {}
    sections = {section: structure[section] for section in _SYMBOL_SECTIONS}
    for section, names in (
        sections | {"definitions": structure["formulas"]["definitions"]}
    ).items():
        for name in names:
            if (first := owner.get(canonical(name))) is not None:
                raise ProblemError(f"{section}.{name}: this name is used twice, also in {first}.")
            owner[canonical(name)] = section
    states = structure["states"]
    equations: set[str] = set()
    for name in structure["dynamics"]:
        if owner.get(canonical(name)) != "states":
            hint = suggestion(name, states) or " Give its initial value under states."
            raise ProblemError(f"dynamics.{name}: '{name}' is not a state.{hint}")
        if canonical(name) in equations:
            raise ProblemError(f"dynamics.{name}: this state has two equations.")
        equations.add(canonical(name))
    for name in states:
        if canonical(name) not in equations:
            raise ProblemError(f"states.{name}: this state has no equation under dynamics.")


@lru_cache(maxsize=256)
def _graph_from_json(structure: str) -> Graph:
    return Graph(json.loads(structure))


def graph_of(sections: Mapping[str, Any]) -> Graph:
    """The graph of these sections. Equal equations share one, and with it their compiled code."""
    structure: dict[str, Any] = {name: list(sections[name]) for name in _SYMBOL_SECTIONS}
    for name in ("start_time", "steady_start", "dynamics", "objective", "constraints"):
        structure[name] = sections[name]
    structure["formulas"] = {"definitions": sections["definitions"]} | {
        section: {k: v.formula for k, v in sections[section].items() if isinstance(v, Derived)}
        for section in ("states", "parameters")
    }
    # Analyses lower these when they need them. Here they are only checked.
    other = structure["other"] = {}
    for section in ("epidemic", "economics"):
        for key, value in sections[section].items():
            if isinstance(value, str):
                other[f"{section}.{key}"] = value
            elif isinstance(value, Mapping):
                other.update({f"{section}.{key}.{name}": text for name, text in value.items()})
    with SYMBOLIC_LOCK:
        return _graph_from_json(json.dumps(structure))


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
