"""The smooth restatement: a slack s in place of max(a, b), and a penalty on (s - a)(s - b).

It is made from the exact one, whose constraints become a <= s and b <= s. Where a smaller maximum
is better, which is where an optimum can ride the kink, the slack is tight under any penalty.
Elsewhere the penalty makes it tight but for a rounded corner, which vanishes as its weight grows.
"""

from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from hcvopt.codegen.vectorised import Vectorised
from hcvopt.model.constraints import Constraint
from hcvopt.model.core import Core
from hcvopt.model.derivation import Derivation
from hcvopt.model.graph import Graph, per_graph
from hcvopt.model.pointwise import Pointwise
from hcvopt.solvers.refinement.initial_guess import InitialGuess
from hcvopt.solvers.refinement.scaling import scales_for
from hcvopt.solvers.selection.kinks.template import rewrite, template_of
from hcvopt.solvers.selection.restatement import core_on, extended
from hcvopt.solvers.trajectories.path import Path
from hcvopt.solvers.trajectories.sampling import arguments
from hcvopt_kernels.refinement.kinks import OFFSET


class Pairs(NamedTuple):
    """The kinks that have constraints. First come those met at a point, whose slack is a decision.

    That of any other is a control.
    """

    places: np.ndarray  # (kinks, 2) among the graph's constraints
    dates: np.ndarray  # of those met at a point, and infinite for the horizon
    drifts: np.ndarray  # whether each depends on a state, and so on that state's error
    branches: Vectorised


class Constants(NamedTuple):
    """The parameters that the smooth restatement adds, as numbers or as symbols."""

    sizes: Any  # of each kink
    weights: Any  # of each one's penalty, relative to the objective
    margins: Any  # (kinks, 2) how far each branch is raised, relative to the kink's size
    cost: Any  # the objective's size
    horizon: Any  # over which the penalty is averaged


@per_graph
def pairs_of(graph: Graph) -> Pairs:
    places = np.flatnonzero([constraint.kink for constraint in graph.constraints]).reshape(-1, 2)
    firsts = [graph.constraints[i] for i in places[:, 0]]
    return Pairs(
        places,
        np.array([first.time or np.inf for first in firsts if first.kind == "terminal"]),
        np.array([ca.depends_on(first.right, graph.x) for first in firsts]),
        Vectorised([graph.t, graph.x, graph.u, graph.w, graph.p], [_branches(graph)]),
    )


def _branches(graph: Graph) -> ca.SX:
    return ca.vertcat(*(constraint.left for constraint in graph.constraints if constraint.kink))


def sizes_of(core: Core, initial: InitialGuess, path: Path) -> np.ndarray:
    """A natural size for each kink, also where the guess leaves both its branches at 0."""
    core = core.with_decisions(initial.decisions)
    scales, times = scales_for(core, path, initial, 1.0), path.edges
    given = arguments(core, times, path.states(times), path.controls(times).clip(*core.bounds))
    moves = np.concatenate([scales.states, scales.controls, scales.decisions])
    (spans,) = _spans(core.graph, core.derivation)(*given, moves)
    sizes = np.where(spans < np.inf, spans, 0.0).reshape(len(times), -1, 2).max(axis=(0, 2))
    return np.where(sizes > 0, sizes, 1.0)


@per_graph
def _spans(graph: Graph, derivation: Derivation) -> Pointwise:
    """Each branch's magnitude, or how far moves of the given sizes would take it, if further."""
    branches = ca.substitute(_branches(graph), graph.p, derivation.chosen[len(graph.states) :, 0])
    decisions = ca.vertcat(graph.x, graph.p).elements()[graph.decision_slots]
    variables = ca.vertcat(graph.x, graph.u, *decisions)
    moves = ca.SX.sym("move", variables.numel())
    spans = ca.fmax(ca.fabs(branches), ca.fabs(ca.jacobian(branches, variables)) @ moves)
    return Vectorised([graph.t, graph.x, graph.u, graph.w, graph.p, moves], [spans])


def with_slacks(core: Core, given: Constants, decisions: np.ndarray) -> Core:
    """At these decisions: the core's own, then those that the restatement adds."""
    graph, (low, high) = _smooth(core.graph, core.derivation), core.bounds
    own, added = decisions[: len(core.decisions)], decisions[len(core.decisions) :]
    constants = np.concatenate(given, axis=None)
    smooth = core_on(core.with_decisions(own), graph, constants, added, -np.inf, np.inf)
    unbounded = np.full(len(graph.controls) - len(low), np.inf)
    bounds = np.concatenate([low, -unbounded]), np.concatenate([high, unbounded])
    return smooth._replace(bounds=bounds, cache=core.cache.setdefault(graph, {}))


@per_graph
def _smooth(graph: Graph, derivation: Derivation) -> Graph:
    """Only a constraint can have a date, so the penalty of a kink at a point is a decision too.

    Those follow the slacks, and the rows that keep them up to their formulas follow all others.
    """
    template, places = template_of(graph, derivation), pairs_of(graph).places.tolist()
    smooth, given, slacks, charges = _with_symbols(graph)
    values = {
        template.number_of(template.formulas["right", first]): size * (slack - OFFSET)
        for (first, _), slack, size in zip(places, slacks, given.sizes, strict=True)
    }
    formulas, penalties = template.filled(values)[0], []
    for pair, slack, size, penalty, margins in zip(places, slacks, *given[:3], strict=True):
        for i, margin in zip(pair, margins.elements(), strict=True):
            branch = OFFSET + formulas["left", i] / size + margin
            formulas["left", i], formulas["right", i] = branch, slack
            penalty *= slack - branch
        penalties.append(penalty)
    rewrite(smooth, formulas)
    smooth.running += graph.sign * given.cost * sum(penalties[len(charges) :]) / given.horizon
    smooth.terminal += graph.sign * given.cost * sum(charge - OFFSET for charge in charges)

    rows: list[Constraint] = [
        graph.constraints[first]._replace(left=OFFSET + penalty, right=charge)
        for (first, _), penalty, charge in zip(places, penalties, charges, strict=False)
    ]
    ordered = (*smooth.of_kind("integral", "terminal"), *rows, *smooth.of_kind("path"))
    smooth.constraints = tuple(constraint._replace(kink=False) for constraint in ordered)
    return smooth


@per_graph
def felt_by_constraints(graph: Graph, derivation: Derivation) -> np.ndarray:
    """Which kinks the problem's own constraints may feel, directly or through the states."""
    smooth, pairs = _smooth(graph, derivation), pairs_of(graph)
    labels = {constraint.label for constraint in graph.constraints if not constraint.kink}
    sides = [c.left - c.right for c in smooth.constraints if c.label in labels]
    felt = ca.vertcat(smooth.rates, *sides) if sides else ca.SX(0)
    along = [ca.depends_on(felt, slack) for slack in smooth.u.elements()[len(graph.controls) :]]
    return np.array([False] * len(pairs.dates) + along)


def _with_symbols(graph: Graph) -> tuple[Graph, Constants, list[ca.SX], list[ca.SX]]:
    """The extended graph, its constants, its slacks, and the penalties that are decisions."""
    count, points = len(pairs_of(graph).places), len(pairs_of(graph).dates)
    names = tuple(f"kink {i}" for i in range(4 * count + 2))
    smooth, constants, decisions = extended(graph, names, names[: 2 * points])
    *each, margins, rest = ca.vertsplit(constants, [0, count, 2 * count, 4 * count, len(names)])
    sizes, weights = (part.elements() for part in each)
    given = Constants(sizes, weights, ca.vertsplit(margins, 2), *rest.elements())
    controls, symbols = ca.SX.sym("s", count - points), decisions.elements()
    smooth.u, smooth.controls = ca.vertcat(graph.u, controls), graph.controls + names[points:count]
    smooth.held = {
        slot: place + controls.numel() * (place >= len(graph.controls))
        for slot, place in smooth.held.items()
    }
    return smooth, given, symbols[:points] + controls.elements(), symbols[points:]
