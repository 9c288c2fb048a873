"""The routines of the RK4 passes, from a problem's graph. See hcvopt_kernels.first_order.rk4."""

import casadi as ca
import numpy as np

from hcvopt.codegen.cache import has_avx512
from hcvopt.codegen.limits import with_limits
from hcvopt.codegen.programs import excesses, integrands, model_record
from hcvopt.codegen.regrouping import regrouped
from hcvopt.codegen.tape import Routine
from hcvopt.model.graph import Graph, per_graph

# A whole step in one routine keeps its stages in registers, which saves a third of a pass. They
# spill with more lanes than a register holds, or with more operations than this in the rates.
_MOST_FUSED = 400
# Which of a step's three points each stage stands at.
_POINTS = 0, 1, 1, 2


def sweep_lanes() -> int:
    """How many scenarios a batch solves side by side: as many as one register holds."""
    return 8 if has_avx512() else 4


def _symbols(*shape: int) -> ca.SX:
    return ca.SX.sym("s", *shape)


@per_graph
def sweep_model(graph: Graph, width: int, sensitive: bool) -> np.ndarray:
    """A MODEL for the RK4 kernels. If `sensitive`, backward passes also sum d merit / d p."""
    return model_record(
        graph,
        *sweep_routines(graph, sensitive, width),
        width,
        sums=1 + len(graph.of_kind("integral")),
        constraints=len(graph.of_kind("integral", "terminal")),
        sensitivities=graph.p.numel() * sensitive,
    )


def sweep_routines(graph: Graph, sensitive: bool, width: int) -> tuple[ca.SX, dict[str, Routine]]:
    """One stage, its adjoint, and the terminal condition. For small models, whole steps too."""
    values = ca.vertcat(_symbols(len(graph.states)), graph.p, horizon := _symbols(1))
    clock = ca.vertcat(_symbols(3), graph.w)
    sums, tracked = _symbols(integrands(graph).numel()), graph.p if sensitive else ca.SX(0, 1)
    rates, terminal, excess = ca.substitute(
        [ca.vertcat(graph.rates, integrands(graph)), graph.terminal, excesses(graph, sums)],
        [graph.t],
        [clock[0] * horizon],
    )
    rates = regrouped(rates, graph.x, graph.u, values)
    felt = _felt(graph, rates, ca.vertcat(terminal, excess))
    routines = _stages(graph, rates, clock, horizon, tracked, felt)
    if width <= sweep_lanes() and ca.n_nodes(rates) <= _MOST_FUSED:
        routines["advance_step"] = _advance_step(values, routines["advance"])
        routines["retreat_step"] = _retreat_step(values, routines["retreat"])
    routines["finish"] = _finish(graph, clock, sums, terminal, excess, tracked)
    return values, routines


def _felt(graph: Graph, rates: ca.SX, at_end: ca.SX) -> np.ndarray:
    """Which states the cost or a constraint depends on. The others' costates are always 0."""
    n = len(graph.states)
    pattern = ca.jacobian_sparsity(ca.vertcat(rates, at_end), graph.x)
    rows, columns = (np.array(part, int) for part in pattern.get_triplet())
    felt = np.arange(pattern.size1()) >= n
    while not felt[sources := columns[felt[rows]]].all():
        felt[sources] = True
    return felt[:n]


def _stages(
    graph: Graph, rates: ca.SX, clock: ca.SX, horizon: ca.SX, tracked: ca.SX, felt: np.ndarray
) -> dict[str, Routine]:
    x, u, n = graph.x, graph.u, len(graph.states)
    lead, weight = clock[1] * horizon, clock[2] * horizon
    node, total = _symbols(n), _symbols(rates.numel())
    advance = Routine([clock, u, x, node, total], [node + lead * rates[:n], total + weight * rates])

    later, carried, total, tally = _symbols(n), _symbols(n), _symbols(n), _symbols(tracked.numel())
    weights = _symbols(rates.numel() - n)
    seed = ca.vertcat((weight * later + lead * carried) * felt, weight * weights)
    pullback = _pullback(rates, ca.vertcat(x, u, tracked), seed)
    carry, slope, effect = ca.vertsplit(pullback, [0, n, n + u.numel(), pullback.numel()])
    slopes = ca.vertcat(slope, ca.diag(ca.jacobian(slope, u)))
    retreat = Routine(
        [clock, u, x, later, weights, carried, total, tally],
        [carry, total * felt + carry, slopes, tally + with_limits(effect)],
    )
    return {"advance": advance, "retreat": retreat}


def _pullback(rates: ca.SX, by: ca.SX, seed: ca.SX) -> ca.SX:
    """The Jacobian's entries need not wait for the seed, so they serve if they cost no more."""
    forms = [ca.jtimes(rates, by, seed, True)]
    if ca.n_nodes(rates) <= _MOST_FUSED:
        forms.insert(0, ca.densify(ca.jacobian(rates, by).T @ seed))
        forms.sort(key=lambda form: ca.n_nodes(ca.cse(form)))
    return forms[0]


def _step_inputs(stage: Routine) -> tuple[ca.SX, ca.SX, list[tuple[ca.SX, ca.SX]]]:
    """A step's four clocks and its controls at three points, and each stage's share of them.

    What stages have in common is one symbol, so what follows from it is computed once.
    """
    clocks, controls = _symbols(stage.inputs[0].numel(), 4), _symbols(stage.inputs[1].numel(), 3)
    own = ca.SX(clocks)
    own[:, 2] = clocks[:, 1]
    own[1, 1], own[1, 2], own[1, 3], own[2, 3] = clocks[1, 0], clocks[1, 2], 0, clocks[2, 0]
    shares = [(own[:, k], controls[:, point]) for k, point in enumerate(_POINTS)]
    return ca.vec(clocks), ca.vec(controls), shares


def _advance_step(values: ca.SX, advance: Routine) -> Routine:
    stage = ca.Function("stage", [values, *advance.inputs], advance.outputs)
    clocks, controls, shares = _step_inputs(advance)
    total = node = _symbols(advance.outputs[1].numel())
    points = [node[: advance.outputs[0].numel()]]
    for share in shares:
        ahead, total = stage(values, *share, points[-1], points[0], total)
        points.append(ahead)
    return Routine([clocks, controls, node], [ca.vertcat(*points[1:4]), total])


def _retreat_step(values: ca.SX, retreat: Routine) -> Routine:
    stage = ca.Function("stage", [values, *retreat.inputs], retreat.outputs)
    clocks, controls, shares = _step_inputs(retreat)
    _, _, node, later, weights, _, _, earlier = retreat.inputs
    inner, slopes = _symbols(node.numel(), 3), ca.SX(retreat.outputs[2].numel(), 3)
    carry, total, tally = later, later, earlier
    for k in reversed(range(4)):
        point = inner[:, k - 1] if k else node
        given = point, later, weights, carry, total, tally
        carry, total, slope, tally = stage(values, *shares[k], *given)
        slopes[:, _POINTS[k]] += slope
    inputs = clocks, controls, node, ca.vec(inner), later, weights, earlier
    return Routine(inputs, [total, ca.vec(slopes), tally])


@per_graph
def augmented_terms(graph: Graph) -> ca.Function:
    """From the excesses, and multipliers then penalties: how far each counts, and their charge."""
    constraints = graph.of_kind("integral", "terminal")
    excess, multipliers, penalties = (_symbols(len(constraints)) for _ in range(3))
    counted = ca.SX(excess)
    for i, constraint in enumerate(constraints):
        if not constraint.equality:
            # A slack inequality counts only as far as takes its multiplier to zero.
            slack = (penalties[i] > 0) * (multipliers[i] + penalties[i] * excess[i] < 0)
            counted[i] = ca.if_else(slack, -multipliers[i] / penalties[i], excess[i])
    charge = ca.dot(multipliers + penalties * counted / 2, counted)
    return ca.Function("augmented", [excess, ca.vertcat(multipliers, penalties)], [counted, charge])


def _finish(
    graph: Graph, clock: ca.SX, sums: ca.SX, terminal: ca.SX, excess: ca.SX, tracked: ca.SX
) -> Routine:
    prices = _symbols(2 * excess.numel())
    counted, charge = augmented_terms(graph)(excess, prices)
    cost = sums[0] + graph.sign * terminal
    merit = cost + charge
    by_state, by_sums, by_values = (ca.gradient(merit, of) for of in (graph.x, sums, tracked))
    return Routine(
        [clock, ca.vertcat(graph.x, sums), prices],
        [ca.vertcat(cost, merit, counted), by_state, by_sums, with_limits(by_values)],
    )
