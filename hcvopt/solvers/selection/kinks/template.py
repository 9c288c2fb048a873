"""Find the kinks that the optimiser can move, and write each as the larger of two branches."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import casadi as ca

from hcvopt.model.core import Core
from hcvopt.model.derivation import Derivation
from hcvopt.model.graph import Graph, per_graph

# For each operation, the sign and the branches of sign * max(branches).
_AS_MAXIMUM: dict[int, Callable[..., tuple[float, ca.SX, ca.SX]]] = {
    ca.OP_FMAX: lambda a, b: (1.0, a, b),
    ca.OP_FMIN: lambda a, b: (-1.0, -a, -b),
    ca.OP_FABS: lambda a: (1.0, a, -a),
}
# Where a formula stands: a field of the graph, a side of a constraint, or a derived slot.
Place = tuple[str, int]
Formulas = dict[Place, ca.SX]


class Kink(NamedTuple):
    """The `symbol` stands for the larger of two `branches`, which may hold earlier kinks' symbols.

    It is met at all times, or only at one `time`, as a constraint of that `kind` is.
    """

    symbol: ca.SX
    branches: ca.SX
    kind: str
    time: float | None


class Template(NamedTuple):
    """A graph's formulas, with a symbol in place of each kink."""

    kinks: tuple[Kink, ...]
    formulas: Formulas

    def number_of(self, symbol: ca.SX) -> int:
        return next(k for k, kink in enumerate(self.kinks) if ca.is_equal(kink.symbol, symbol))

    def filled(self, slacks: Mapping[int, ca.SX]) -> tuple[Formulas, list[ca.SX]]:
        """The formulas and each kink's branches. A kink with no slack is as it was written."""
        symbols = ca.vertcat(*(kink.symbol for kink in self.kinks))
        values = ca.vertcat(
            *(
                slacks.get(k, ca.fmax(*kink.branches.elements()))
                for k, kink in enumerate(self.kinks)
            )
        )
        given = [*self.formulas.values(), *(kink.branches for kink in self.kinks)]
        _, found = ca.substitute_inplace([symbols], [values], given, False)
        return dict(zip(self.formulas, found, strict=False)), found[len(self.formulas) :]


def _formulas_of(graph: Graph) -> Formulas:
    found = {(name, 0): getattr(graph, name) for name in ("rates", "running", "terminal")}
    for i, constraint in enumerate(graph.constraints):
        found |= {("left", i): constraint.left, ("right", i): constraint.right}
    for name in "formulas", "initials":
        found |= {(name, slot): formula for slot, formula in getattr(graph, name).items()}
    return found


def rewrite(graph: Graph, formulas: Formulas) -> None:
    """Put a template's formulas into a copy of its graph that is not yet in use."""
    graph.rates, graph.running, graph.terminal = (
        formulas[name, 0] for name in ("rates", "running", "terminal")
    )
    graph.constraints = tuple(
        constraint._replace(left=formulas["left", i], right=formulas["right", i])
        for i, constraint in enumerate(graph.constraints)
    )
    # An extended graph has moved its hidden slots, but has kept their order.
    initials = (formula for (name, _), formula in formulas.items() if name == "initials")
    graph.initials = dict(zip(graph.initials, initials, strict=True))
    graph.formulas = {slot: formulas["formulas", slot] for slot in graph.formulas}


def kinks_of(core: Core) -> tuple[Kink, ...]:
    return template_of(core.graph, core.derivation).kinks


@per_graph
def template_of(graph: Graph, derivation: Derivation) -> Template:
    """Kinks of the decisions alone come first, and serve all formulas. Others have their time."""
    formulas = _formulas_of(graph)
    search = _Search(graph, derivation)
    if not search.meets_any(formulas):
        return Template((), formulas)
    formulas = search.replaced(formulas, None)
    moments = {place: _moment(graph, place) for place in formulas}
    for moment in filter(None, dict.fromkeys(moments.values())):
        group = {place: f for place, f in formulas.items() if moments[place] == moment}
        formulas |= search.replaced(group, moment)
    return Template(tuple(search.kinks), formulas)


def _moment(graph: Graph, place: Place) -> tuple[str, float | None] | None:
    """The kind and time of a constraint that holds wherever this formula is used, if any does."""
    name, i = place
    if name in ("formulas", "initials"):
        return None
    if name in ("left", "right") and graph.constraints[i].kind == "terminal":
        return "terminal", graph.constraints[i].time
    return "terminal" if name == "terminal" else "path", None


class _Node(NamedTuple):
    value: ca.SX
    movable: bool = False  # by the optimiser
    varying: bool = False  # in time
    fed: bool = False  # by a state or a control


class _Search:
    def __init__(self, graph: Graph, derivation: Derivation) -> None:
        self.kinks: list[Kink] = []
        self._graph, n, slots = graph, len(graph.states), graph.decision_slots
        self._decided = {
            slot - n for slot in (*range(slots.start, slots.stop), *derivation.decided)
        }

    def meets_any(self, formulas: Formulas) -> bool:
        function = self._function(list(formulas.values()))
        operations = map(function.instruction_id, range(function.n_instructions()))
        return not _AS_MAXIMUM.keys().isdisjoint(operations)

    def replaced(self, formulas: Formulas, moment: tuple[str, float | None] | None) -> Formulas:
        """With symbols for the kinks that vary at this moment or, with none, that never vary."""
        function = self._function(ca.cse([ca.densify(f) for f in formulas.values()]))
        results = [[ca.SX(0)] * formula.numel() for formula in formulas.values()]
        held: dict[int, _Node] = {}  # by CasADi's register
        inputs = [symbols.elements() for symbols in function.sx_in()]
        for k in range(function.n_instructions()):
            operation, reads = function.instruction_id(k), function.instruction_input(k)
            target = function.instruction_output(k)
            if operation == ca.OP_OUTPUT:
                results[target[0]][target[1]] = held[reads[0]].value
            elif operation == ca.OP_INPUT:
                name = function.name_in(reads[0])
                movable = name in ("x", "u", "kinks") or (name == "p" and reads[1] in self._decided)
                symbol = inputs[reads[0]][reads[1]]
                held[target[0]] = _Node(symbol, movable, name not in ("p", "kinks"), name in "xu")
            elif operation == ca.OP_CONST:
                held[target[0]] = _Node(ca.SX(function.instruction_constant(k)))
            else:
                held[target[0]] = self._applied(operation, [held[r] for r in reads], moment)
        return {place: ca.vertcat(*parts) for place, parts in zip(formulas, results, strict=True)}

    def _applied(
        self, operation: int, operands: list[_Node], moment: tuple[str, float | None] | None
    ) -> _Node:
        values, movable, varying, fed = zip(*operands, strict=True)
        wanted = operation in _AS_MAXIMUM and any(movable) and any(varying) == (moment is not None)
        wanted = wanted and not (len(values) == 2 and ca.is_equal(*values))
        if wanted and (any(fed) or not self._is_date(values)):
            sign, *branches = _AS_MAXIMUM[operation](*values)
            when = moment or ("terminal", None)
            self.kinks.append(Kink(ca.SX.sym("kink"), ca.vertcat(*branches), *when))
            value = sign * self.kinks[-1].symbol
        else:
            value = (ca.SX.unary if len(values) == 1 else ca.SX.binary)(operation, *values)
        return _Node(value, any(movable), any(varying), any(fed))

    def _is_date(self, operands: tuple[ca.SX, ...]) -> bool:
        """Whether a kink is crossed once, at a time that decisions set. The mesh follows those."""
        graph, trigger = self._graph, operands[0] - sum(operands[1:])
        pace = ca.jacobian(trigger, graph.t)
        return not (
            pace.is_zero() or ca.depends_on(pace, graph.t) or ca.depends_on(trigger, graph.w)
        )

    def _function(self, formulas: list[ca.SX]) -> ca.Function:
        inputs = {name: getattr(self._graph, name) for name in "txuwp"}
        inputs["kinks"] = ca.vertcat(ca.SX(0, 1), *(kink.symbol for kink in self.kinks))
        outputs = [f"o{i}" for i in range(len(formulas))]
        return ca.Function("f", list(inputs.values()), formulas, list(inputs), outputs)
