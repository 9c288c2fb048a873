"""What a model's dependence on time asks of a mesh: edges at its jumps, cells for its pulses."""

from typing import NamedTuple

import casadi as ca
import numpy as np

from hcvopt.model.core import Core
from hcvopt.model.graph import Graph, per_graph
from hcvopt.solvers.trajectories.curve import merged
from hcvopt.solvers.trajectories.pointwise import Pointwise

# Functions of time are inspected at 2^13 points, so a pulse must last for longer than their gap.
_DEPTH = 13
_MAX_KEPT = 256
_KINKS = {ca.OP_FABS, ca.OP_FMIN, ca.OP_FMAX}
_JUMPS = {ca.OP_LE, ca.OP_LT}
_SUMS = {ca.OP_ADD, ca.OP_SUB, ca.OP_NEG, ca.OP_TWICE}


class Forcing(NamedTuple):
    """The parts of a graph that depend on time but not on states or controls."""

    triggers: ca.SX  # each changes sign at a jump or a kink
    waves: ca.SX  # each may oscillate or peak
    slots: np.ndarray  # where the parameters in them stand in the value vector
    evaluate: Pointwise
    straight: bool  # whether every trigger is linear in time
    moves_jumps: bool  # whether a trigger depends on a parameter
    feedback_jump: bool  # whether a step depends on a state or a control

    @property
    def present(self) -> bool:
        return self.triggers.numel() + self.waves.numel() > 0


class Timeline(NamedTuple):
    """Times from 0 to the horizon."""

    knots: np.ndarray  # where the equations jump or kink
    edges: np.ndarray  # the knots, and enough more that no cell hides a pulse or a whole cycle


@per_graph
def forcing(graph: Graph) -> Forcing:
    sides = [c.left - c.right for c in graph.constraints]
    whole = ca.vertcat(graph.rates, graph.running, graph.terminal, *sides)
    function = ca.Function("f", [graph.t, graph.w, graph.p, graph.x, graph.u], [whole])
    nodes = function.instructions_sx()
    triggers, waves, feedback_jump = [], [], False
    # For each of CasADi's registers: whether it depends on time, and on states or controls.
    held: dict[int, tuple[bool, bool]] = {}
    for k in range(function.n_instructions()):
        operation, reads = function.instruction_id(k), function.instruction_input(k)
        if operation == ca.OP_OUTPUT:
            continue
        operands = [] if operation == ca.OP_INPUT else [held[register] for register in reads]
        timed, fed = (any(operand[i] for operand in operands) for i in (0, 1))
        if operation == ca.OP_INPUT:
            timed, fed = reads[0] < 2, reads[0] > 2
        elif fed:
            feedback_jump |= operation in _JUMPS
        elif timed and operation in _KINKS | _JUMPS:
            first = nodes[k].dep(0)
            triggers.append(first if operation == ca.OP_FABS else first - nodes[k].dep(1))
        elif timed and not _is_gentle(nodes[k], [timed for timed, _ in operands], graph):
            waves.append(nodes[k])
        held[function.instruction_output(k)[0]] = timed, fed
    trigger, wave = (ca.vertcat(ca.SX(0, 1), *parts) for parts in (triggers, waves))
    used = ca.jacobian_sparsity(ca.vertcat(trigger, wave), graph.p).get_col()
    return Forcing(
        trigger,
        wave,
        len(graph.states) + np.unique(used).astype(int),
        Pointwise([graph.t, graph.w, graph.p], [trigger, wave]),
        _is_straight(trigger, graph),
        ca.depends_on(trigger, graph.p),
        feedback_jump,
    )


def _is_straight(value: ca.SX, graph: Graph) -> bool:
    # The slope of a kink or a step looks constant to CasADi, so those are sought separately.
    function = ca.Function("f", [graph.t, graph.w, graph.p], [value])
    operations = {function.instruction_id(k) for k in range(function.n_instructions())}
    bends = ca.depends_on(ca.jacobian(value, graph.t), graph.t) or operations & (_KINKS | _JUMPS)
    return not (bends or ca.depends_on(value, graph.w))


def _is_gentle(node: ca.SX, timed: list[bool], graph: Graph) -> bool:
    """Whether an operation adds no feature that a coarse mesh could miss, as discounting does."""
    if node.op() in _SUMS or node.op() == ca.OP_MUL or (node.op() == ca.OP_DIV and not timed[1]):
        return True
    growth = node.op() == ca.OP_EXP or (node.op() == ca.OP_POW and not timed[0])
    return growth and _is_straight(node.dep(len(timed) - 1), graph)


def timeline(core: Core) -> Timeline:
    values, force = core.values, forcing(core.graph)
    kept = core.cache.setdefault("timelines", {})
    key = values[-1], values[force.slots].tobytes()
    if (found := kept.get(key)) is None:
        if len(kept) > _MAX_KEPT:
            kept.clear()
        found = kept[key] = _trace(core, force, values[-1])
    return found


def _trace(core: Core, force: Forcing, horizon: float) -> Timeline:
    ends = np.array([0.0, horizon])
    knots = merged(ends, *(known for known, _, _ in core.tables))
    if not force.present:
        return Timeline(knots, knots)

    def evaluate(times: np.ndarray) -> list[np.ndarray]:
        return force.evaluate(times[:, None], core.inputs_at(times), core.p)

    grid = np.linspace(0, horizon, 2**_DEPTH + 1)
    with np.errstate(all="ignore"):
        if force.straight:
            first, last = evaluate(ends)[0]
            roots = (first / (first - last) * horizon)[first * last < 0]
        else:
            times = merged(grid, knots)
            signs = evaluate(times)[0] >= 0
            cells, columns = np.nonzero(signs[:-1] != signs[1:])
            low, roots, rows = times[cells], times[cells + 1], np.arange(len(cells))
            for _ in range(53 - _DEPTH):
                middle = (low + roots) / 2
                before = (evaluate(middle)[0][rows, columns] >= 0) == signs[cells, columns]
                low, roots = np.where(before, middle, low), np.where(before, roots, middle)
        knots = merged(knots, roots)
        if not force.waves.numel():
            return Timeline(knots, knots)
        return Timeline(knots, merged(knots, horizon * _resolving(evaluate(grid)[1])))


def _resolving(samples: np.ndarray) -> np.ndarray:
    """Fractions that cut the horizon until each wave is roughly straight on every half cell."""
    samples = np.where(np.isfinite(samples), samples, 0.0)
    samples = samples / (np.ptp(samples, axis=0) + 1e-9 * np.abs(samples).max(axis=0) + 1e-300)
    cuts, rough = [], np.ones(1, bool)
    for level in range(_DEPTH - 1):
        halves = 2 ** (level + 1)
        inner = samples[:-1].reshape(halves, -1, samples.shape[1])
        ramp = np.arange(inner.shape[1])[:, None] / inner.shape[1]
        chords = inner[:, :1] + ramp * np.diff(samples[:: inner.shape[1]], axis=0)[:, None]
        rough &= np.abs(inner - chords).reshape(halves // 2, -1).max(axis=1) > 0.25
        cuts.append((2 * np.flatnonzero(rough) + 1) / halves)
        if not rough.any():
            break
        rough = np.repeat(rough, 2)
    return np.concatenate(cuts)
