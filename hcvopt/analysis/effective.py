"""The effective reproduction number along a trajectory.

Away from the disease-free state the Jacobian is the wrong matrix: that of beta*S*I/(S + I + R)
also differentiates the denominator. Each rate is instead factored as (rate per head) * (infected),
with the rate per head as it stands. That gives beta*S/(N*gamma) in the SIR model however it is
written, R0 at the disease-free state, and 1 at an endemic equilibrium.
"""

import casadi as ca
import numpy as np
import pandas as pd

from hcvopt.analysis.disease_free import infected_mask, new_infection_texts
from hcvopt.analysis.frozen import Frozen, Function, function_of, held_rows, held_symbols
from hcvopt.analysis.reproduction_number import largest_radius
from hcvopt.errors import ProblemError
from hcvopt.model.graph import Graph, per_graph
from hcvopt.solvers.results.solution import Solution
from hcvopt.solvers.simulation.lowering import core_of


def effective_number(solution: Solution) -> pd.Series:
    """At each time, the cases that one case would cause if states and controls stayed put."""
    if not isinstance(solution, Solution):
        raise ProblemError(
            f"solution: expected what simulate() or solve() returns, not {type(solution).__name__}."
        )
    problem, x = solution.problem, solution.states.to_numpy()
    infected, times = infected_mask(problem), solution.states.index
    function = _per_head(problem.graph, new_infection_texts(problem), tuple(infected))
    p = np.tile(core_of(problem).with_decisions(solution.decisions.to_numpy()).p, (len(x), 1))
    elapsed = times.to_numpy() - problem.start_time
    held = held_rows(problem, elapsed, solution.controls.to_numpy(), p)
    x = np.where(infected, np.maximum(x, 1e-12 * np.abs(x).max() or 1e-12), x)
    F, total = Frozen(problem, x, held).evaluate(function, x)
    return pd.Series(largest_radius(F, F - total), times, name="effective number")


@per_graph
def _per_head(graph: Graph, texts: tuple[str, ...], infected: tuple[bool, ...]) -> Function:
    rows = np.flatnonzero(infected).tolist()
    cases, heads = graph.x[rows], ca.SX.sym("heads", len(rows))
    generic = np.random.default_rng(0).uniform(
        0.3, 0.7, graph.x.numel() + held_symbols(graph).numel()
    )
    generic[rows] = 0
    point = np.split(generic[None], [graph.x.numel()], axis=1)
    matrices = []
    for rates in ([graph.lower(texts[i]) for i in rows], graph.rates[rows].elements()):
        linear = [
            _factored(graph, rate, cases, heads, own, point) for own, rate in enumerate(rates)
        ]
        matrices.append(ca.jacobian(ca.vertcat(*linear), heads))
    return function_of(graph, *matrices)


def _factored(
    graph: Graph, rate: ca.SX, cases: ca.SX, heads: ca.SX, own: int, point: list[np.ndarray]
) -> ca.SX:
    """`rate`, made linear in `heads`, which stand for the `cases` where those are a factor."""
    nodes = _in_order(rate)
    without_cases = function_of(graph, ca.vertcat(*nodes))(*point)[0].ravel()
    linear = {c.element_hash(): h for c, h in zip(cases.elements(), heads.elements(), strict=True)}
    for node, value in zip(nodes, without_cases, strict=True):
        if node.is_leaf():
            continue
        operands = [node.dep(i) for i in range(node.n_dep())]
        parts = [linear.get(operand.element_hash()) for operand in operands]
        first, last, op = parts[0], parts[-1], node.op()
        if op in (ca.OP_ADD, ca.OP_SUB) and first is not None and last is not None:
            part = first + last if op == ca.OP_ADD else first - last
        elif op == ca.OP_MUL and (first is not None or last is not None):
            # A meeting of two infected states is charged to the one whose rate this is.
            use_last = last is not None and (first is None or ca.depends_on(last, heads[own]))
            part = operands[0] * last if use_last else first * operands[1]
        elif op == ca.OP_DIV and first is not None:
            part = first / operands[1]
        elif op == ca.OP_NEG and first is not None:
            part = -first
        elif value == 0 and ca.depends_on(node, cases):
            part = _shared_out(node, cases, heads)
        else:
            continue
        linear[node.element_hash()] = part
    return _beside_imports(nodes, linear, cases, heads)


def _beside_imports(
    nodes: list[ca.SX], linear: dict[int, ca.SX], cases: ca.SX, heads: ca.SX
) -> ca.SX:
    """The linear part of the last node, which may be a sum such as (background + beta*I/N)*S."""
    found = dict(linear)
    for node in () if nodes[-1].element_hash() in linear else nodes:
        if node.is_leaf() or node.element_hash() in linear:
            continue
        operands = [node.dep(i) for i in range(node.n_dep())]
        parts = [found.get(operand.element_hash()) for operand in operands]
        have, op = [part is not None for part in parts], node.op()
        if op in (ca.OP_ADD, ca.OP_SUB) and any(have):
            pairs = zip(operands, parts, strict=True)
            first, last = (ca.jtimes(o, cases, heads) if p is None else p for o, p in pairs)
            found[node.element_hash()] = first + last if op == ca.OP_ADD else first - last
        elif op == ca.OP_MUL and sum(have) == 1:
            found[node.element_hash()] = parts[have.index(True)] * operands[have.index(False)]
        elif op == ca.OP_DIV and have == [True, False]:
            found[node.element_hash()] = parts[0] / operands[1]
        elif op == ca.OP_NEG and parts[0] is not None:
            found[node.element_hash()] = -parts[0]
    part = found.get(nodes[-1].element_hash())
    return ca.jtimes(nodes[-1], cases, heads) if part is None else part


def _shared_out(node: ca.SX, cases: ca.SX, heads: ca.SX) -> ca.SX:
    """A term such as 1 - exp(-k*I), shared among the infected as it is when they are few."""
    weights = ca.substitute(ca.gradient(node, cases), cases, 1e-8 * cases)
    whole = ca.dot(weights, cases)
    return ca.if_else(whole != 0, node / whole, 0) * ca.dot(weights, heads)


def _in_order(root: ca.SX) -> list[ca.SX]:
    """The nodes of an expression, each after its operands."""
    done: dict[int, ca.SX] = {}
    stack = [root]
    while stack:
        node = stack[-1]
        operands = () if node.is_leaf() else (node.dep(i) for i in range(node.n_dep()))
        if waiting := [operand for operand in operands if operand.element_hash() not in done]:
            stack += waiting
        else:
            done[node.element_hash()] = stack.pop()
    return list(done.values())
