"""Lower a problem's equations to one CasADi expression graph."""

import graphlib
import json
import math
import threading
from bisect import bisect_left
from collections.abc import Callable, Mapping
from functools import lru_cache, reduce, wraps
from typing import Any, NamedTuple, TypeVar

import casadi as ca

from hcvopt.errors import ProblemError, suggestion
from hcvopt.model.expression import Expression, canonical, parse, parse_relation

T = TypeVar("T")

# Building CasADi expressions changes shared reference counts, so threads take turns.
SYMBOLIC_LOCK = threading.RLock()

_SAME_NAME = "exp log log10 sqrt sin cos tan asin acos atan sinh cosh tanh"
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(ca, name) for name in _SAME_NAME.split()},
    "abs": ca.fabs,
    "step": lambda value: value >= 0,
    "min": lambda *values: reduce(ca.fmin, values),
    "max": lambda *values: reduce(ca.fmax, values),
}
_NAMED_SECTIONS = ("states", "parameters", "controls", "inputs", "definitions")


class Constraint(NamedTuple):
    """`left` compared with `right`. An integral constraint integrates `left` first."""

    kind: str
    text: str
    left: ca.SX
    relation: str
    right: ca.SX

    @property
    def label(self) -> str:
        return f"{self.kind}: {self.text}"

    @property
    def equality(self) -> bool:
        return self.relation == "=="

    @property
    def direction(self) -> float:
        """The sign that makes `direction * (left - right)` positive when it is violated."""
        return -1.0 if self.relation == ">=" else 1.0


class Graph:
    """The equations of a problem without its values, shared by all that differ only in those.

    The symbols are time `t`, states `x`, controls `u`, tabulated inputs `w` and parameters `p`.
    The expressions in them are `rates`, `running`, `terminal` and the `constraints`.
    """

    def __init__(self, structure: Mapping[str, Any]) -> None:
        _check_names(structure)
        self.states, self.parameters, self.controls, self.inputs = (
            tuple(structure[section]) for section in _NAMED_SECTIONS[:4]
        )
        self.t = ca.SX.sym("t")
        self.x = ca.SX.sym("x", len(self.states))
        self.u = ca.SX.sym("u", len(self.controls))
        self.w = ca.SX.sym("w", len(self.inputs))
        self.p = ca.SX.sym("p", len(self.parameters))
        self.names: dict[str, ca.SX] = {"t": self.t, "pi": ca.SX(math.pi)}
        own = self.states + self.parameters + self.controls + self.inputs
        symbols = ca.vertcat(self.x, self.p, self.u, self.w).elements()
        self.names.update(zip(map(canonical, own), symbols, strict=True))
        self.derived: dict[Any, Any] = {}
        self._used: set[str] = set()

        definitions = self._define(structure["definitions"])
        self.definition_order = tuple(definitions)
        defining, self._used = self._used, set()
        dynamics = {canonical(name): text for name, text in structure["dynamics"].items()}
        self.rates = ca.vertcat(
            *(self.lower(dynamics[canonical(name)], f"dynamics.{name}") for name in self.states)
        )
        objective = structure["objective"]
        self.running = self.lower(objective.get("running", "0"), "objective.running")
        self.terminal = self.lower(objective.get("terminal", "0"), "objective.terminal")
        self.sign = -1.0 if objective.get("sense") == "maximize" else 1.0
        constraints = {
            (place := f"constraints.{kind}[{i}]"): self._constraint(kind, text, place)
            for kind in ("integral", "terminal", "path")
            for i, text in enumerate(structure["constraints"].get(kind, ()), 1)
        }
        self.constraints = tuple(constraints.values())
        self._check_dependence(constraints)
        for place, text in structure["other"].items():
            self.lower(text, place)
        for name, expression in reversed(definitions.items()):
            if canonical(name) in self._used:
                self._used.update(expression.names)
        # The names that reach no equation, and whether a definition uses each all the same.
        self.unused = {
            name: canonical(name) in defining
            for name in own[len(self.states) :]
            if canonical(name) not in self._used
        }

    def lower(self, text: str, place: str = "expression") -> ca.SX:
        """Any expression in the problem's names, as part of this graph."""
        with SYMBOLIC_LOCK:
            return self._evaluate(parse(text, place))

    def of_kind(self, *kinds: str) -> tuple[Constraint, ...]:
        return tuple(constraint for constraint in self.constraints if constraint.kind in kinds)

    def _evaluate(self, expression: Expression) -> ca.SX:
        self._used.update(expression.names)
        value = expression.evaluate(self.names, _FUNCTIONS, ca.SX)
        if value.is_constant() and not math.isfinite(float(value)):
            expression.fail(f"this evaluates to {float(value)}.", 0)
        return value

    def _define(self, definitions: Mapping[str, str]) -> dict[str, Expression]:
        """Lower definitions, each after those that it uses, and return them in that order."""
        spelt = {canonical(name): name for name in definitions}
        parsed = {
            key: parse(definitions[name], f"definitions.{name}") for key, name in spelt.items()
        }
        needs = {key: [n for n in value.names if n in parsed] for key, value in parsed.items()}
        try:
            order = tuple(graphlib.TopologicalSorter(needs).static_order())
        except graphlib.CycleError as error:
            cycle = error.args[1][::-1]
            raise ProblemError(
                f"definitions.{cycle[0]}: circular definition: {' uses '.join(cycle[:20])}."
            ) from None
        for key in order:
            self.names[key] = self._evaluate(parsed[key])
        return {spelt[key]: parsed[key] for key in order}

    def _constraint(self, kind: str, text: str, place: str) -> Constraint:
        left, relation, right = parse_relation(text, place)
        return Constraint(kind, text, self._evaluate(left), relation, self._evaluate(right))

    def _check_dependence(self, constraints: Mapping[str, Constraint]) -> None:
        ends = {place: c.left - c.right for place, c in constraints.items() if c.kind == "terminal"}
        _forbid({"objective.terminal": self.terminal} | ends, self.u, "cannot depend on a control")
        _forbid(
            {place: c.right for place, c in constraints.items() if c.kind == "integral"},
            ca.vertcat(self.t, self.x, self.u, self.w),
            "the left side is integrated, so the right side can hold only parameters",
        )


def _forbid(values: Mapping[str, ca.SX], symbols: ca.SX, rule: str) -> None:
    """Each test takes time for every symbol, so the values are tested together."""
    column = ca.vertcat(ca.SX(0, 1), *values.values())
    if ca.depends_on(column, symbols):
        rows = range(len(values))
        first = bisect_left(rows, True, key=lambda i: ca.depends_on(column[: i + 1], symbols))
        raise ProblemError(f"{list(values)[first]}: {rule}.")


def _check_names(structure: Mapping[str, Any]) -> None:
    owner: dict[str, str] = {}
    for section in _NAMED_SECTIONS:
        for name in structure[section]:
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
    structure: dict[str, Any] = {name: list(sections[name]) for name in _NAMED_SECTIONS[:4]}
    for name in ("definitions", "dynamics", "objective", "constraints"):
        structure[name] = sections[name]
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
