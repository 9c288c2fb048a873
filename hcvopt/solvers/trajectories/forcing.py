"""The parts of a model that depend on time alone: its switches and its waves."""

from functools import cached_property
from typing import NamedTuple

import casadi as ca
import numpy as np

from hcvopt.model.core import Core
from hcvopt.model.graph import SYMBOLIC_LOCK, Graph, per_graph
from hcvopt.model.pointwise import Pointwise
from hcvopt.solvers.trajectories.intervals import Enclosure, Interval

_KINKS = {ca.OP_FABS, ca.OP_FMIN, ca.OP_FMAX}
_JUMPS = {ca.OP_LE, ca.OP_LT}
_SUMS = {ca.OP_ADD, ca.OP_SUB, ca.OP_NEG, ca.OP_TWICE}
_PRODUCTS = {ca.OP_MUL, ca.OP_IF_ELSE_ZERO, ca.OP_NOT}  # A switch multiplies by 1 or 0.


class Signals:
    """Formulas of time, tabulated inputs and parameters. Results are (..., formulas)."""

    def __init__(self, graph: Graph, formulas: list[ca.SX]) -> None:
        self.formulas = ca.vertcat(ca.SX(0, 1), *formulas)
        self._symbols = [graph.t, graph.w, graph.p]
        self._values = Pointwise(self._symbols, [self.formulas])

    def at(self, core: Core, times: np.ndarray) -> np.ndarray:
        return self._values(times[..., None], core.inputs_at(times), core.p)[0]

    def over(self, core: Core, cells: np.ndarray) -> tuple[Interval, Interval]:
        """Bounds on the values and on their slopes, in cells (cells, 2) that hold no knot."""
        first, last = core.inputs_at(cells).transpose(1, 2, 0)
        drifts = (last - first) / np.maximum(cells[:, 1] - cells[:, 0], np.finfo(float).tiny)
        fixed = np.broadcast_to(core.p[:, None], (len(core.p), len(cells)))
        low = np.vstack([cells[:, 0], np.minimum(first, last), fixed, drifts])
        high = np.vstack([cells[:, 1], np.maximum(first, last), fixed, drifts])
        lows, highs = (np.hsplit(end.T, 2) for end in self._enclosure(Interval(low, high)))
        return Interval(lows[0], highs[0]), Interval(lows[1], highs[1])

    @cached_property
    def _enclosure(self) -> Enclosure:
        with SYMBOLIC_LOCK:
            t, w, _ = self._symbols
            drifts = ca.SX.sym("drift", w.numel())
            slopes = ca.jtimes(self.formulas, ca.vertcat(t, w), ca.vertcat(1, drifts))
            return Enclosure([*self._symbols, drifts], ca.vertcat(self.formulas, slopes))


class Switches(NamedTuple):
    """Triggers that are smooth between the switching times of those in earlier groups."""

    triggers: Signals
    jumps: np.ndarray  # whether each is a jump, or else a kink
    straight: bool  # whether all are linear in time


class Forcing(NamedTuple):
    triggers: ca.SX  # each changes sign at a jump or a kink
    switches: list[Switches]  # the same, innermost first
    waves: Signals | None  # each may oscillate or peak
    slots: np.ndarray  # where the parameters in them stand in the value vector
    moves_jumps: bool  # whether a trigger depends on a parameter
    feedback_jump: bool  # whether a step depends on a state or a control
    feedback_kink: bool  # whether an abs, min or max does

    @property
    def present(self) -> bool:
        return bool(self.switches or self.waves)


class _Dependence(NamedTuple):
    """What is known of one intermediate value."""

    timed: bool = False
    fed: bool = False  # by a state or a control
    straight: bool = True  # in time
    depth: int = 0  # of the switches nested in it

    @classmethod
    def of(cls, operation: int, operands: "list[_Dependence]") -> "_Dependence":
        timed = [operand.timed for operand in operands]
        linear = operation in _SUMS or (operation == ca.OP_MUL and not all(timed))
        linear |= operation == ca.OP_DIV and not timed[1]
        switch = any(timed) and operation in _KINKS | _JUMPS | {ca.OP_TAN, ca.OP_FLOOR}
        return cls(
            any(timed),
            any(operand.fed for operand in operands),
            not any(timed) or (linear and all(operand.straight for operand in operands)),
            max((operand.depth for operand in operands), default=0) + switch,
        )


def all_formulas(graph: Graph) -> ca.SX:
    sides = [c.left - c.right for c in graph.constraints]
    return ca.vertcat(graph.rates, graph.running, graph.terminal, *sides)


@per_graph
def forcing(graph: Graph) -> Forcing:
    return forcing_in(graph, all_formulas(graph))


def forcing_in(graph: Graph, formulas: ca.SX) -> Forcing:
    symbols = [graph.t, graph.w, graph.p, graph.x, graph.u]
    # A switch that is written twice is one switch, not a pulse of no length.
    function = ca.Function("f", symbols, [formulas], {"cse": True})
    nodes, waves, fed = function.instructions_sx(), [], set()
    groups: dict[int, list[tuple[ca.SX, bool]]] = {}  # by depth, and 0 for the straight ones
    held: dict[int, _Dependence] = {}  # by CasADi's register
    for k in range(function.n_instructions()):
        operation, reads = function.instruction_id(k), function.instruction_input(k)
        target = function.instruction_output(k)[0]
        if operation == ca.OP_INPUT:
            held[target] = _Dependence(reads[0] < 2, reads[0] > 2, reads[0] != 1)
        elif operation != ca.OP_OUTPUT:
            operands = [held[register] for register in reads]
            own = held[target] = _Dependence.of(operation, operands)
            if own.fed:
                fed.add(operation)
            if own.fed or not own.timed:
                continue
            if operation == ca.OP_TAN:  # It jumps at its poles, as the sawtooth atan(tan(t)) does.
                groups.setdefault(own.depth, []).append((ca.cos(nodes[k].dep(0)), True))
                waves.append(ca.sin(nodes[k].dep(0)))
            elif operation == ca.OP_FLOOR:
                groups.setdefault(own.depth, []).append((ca.sin(ca.pi * nodes[k].dep(0)), True))
            elif operation in _KINKS | _JUMPS:
                trigger = nodes[k].dep(0) - (nodes[k].dep(1) if len(reads) > 1 else 0)
                trigger *= -1 if operation == ca.OP_LT else 1  # As a < b is not b <= a.
                depth = own.depth * (not all(operand.straight for operand in operands))
                groups.setdefault(depth, []).append((trigger, operation in _JUMPS))
            elif not _is_gentle(operation, operands):
                waves.append(nodes[k])
    switches = [
        Switches(Signals(graph, [f for f, _ in group]), np.array([j for _, j in group]), not depth)
        for depth, group in sorted(groups.items())
    ]
    triggers = ca.vertcat(ca.SX(0, 1), *(group.triggers.formulas for group in switches))
    used = ca.jacobian_sparsity(ca.vertcat(triggers, *waves), graph.p).get_col()
    return Forcing(
        triggers,
        switches,
        Signals(graph, waves) if waves else None,
        len(graph.states) + np.unique(used).astype(int),
        ca.depends_on(triggers, graph.p),
        not fed.isdisjoint(_JUMPS | {ca.OP_FLOOR}),
        not fed.isdisjoint(_KINKS),
    )


def _is_gentle(operation: int, operands: list[_Dependence]) -> bool:
    """Whether an operation adds no feature that a coarse mesh could miss, as discounting does."""
    if operation in _SUMS | _PRODUCTS or (operation == ca.OP_DIV and not operands[1].timed):
        return True
    growth = operation == ca.OP_EXP or (operation == ca.OP_POW and not operands[0].timed)
    return growth and operands[-1].straight
