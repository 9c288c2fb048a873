"""Default ranges for uncertain values, which stay within what each value can be."""

import re
from collections.abc import Iterable

import casadi as ca
import numpy as np

from hcvopt.errors import ProblemError
from hcvopt.model import sections
from hcvopt.model.graph import SYMBOLIC_LOCK, Graph, per_graph
from hcvopt.model.indices import stem_of
from hcvopt.model.pointwise import Pointwise
from hcvopt.model.problem import Problem, control_bounds, derivation_of, slot_of, value_vector
from hcvopt.model.wording import meaning_of, unit_of

_SHARE = re.compile(
    r"(?<![a-z])(fraction|probability|proportion|share|efficacy|coverage|utility)(?![a-z])", re.I
)
_PERCENT = re.compile(r"%|per ?cent(age)?", re.I)


def ranges_around(
    problem: Problem, spread: float, names: Iterable[str]
) -> dict[str, tuple[float, float]]:
    """Each named value, give or take this share of it. Those that are 0 are left out.

    A share stays below 1: a value that its unit or meaning calls one, or that is taken from 1.
    """
    if not 0 < sections.number(spread, "spread") <= 1:
        raise ProblemError(f"spread: expected a share such as 0.25, up to 1, but found {spread:g}.")
    ranges = {}
    for name in (cell for given in names for cell in problem.graph.strata.cells(given)):
        slot = slot_of(problem, name)[0]
        if value := float(value_vector(problem)[slot]):
            low, high = (
                _kept_within(problem, slot, value + side * spread * abs(value)) for side in (-1, 1)
            )
            ceiling = _stated_ceiling(problem, name)
            ranges[name] = low, min(high, ceiling) if value <= ceiling else high
    return {name: (low, high) for name, (low, high) in ranges.items() if low < high}


def _stated_ceiling(problem: Problem, name: str) -> float:
    unit = unit_of(problem, name)
    if _PERCENT.fullmatch(unit):
        return 100.0
    is_rate = re.search(r"\bper\b|/", unit)
    words = f"{unit} {stem_of(name)} {meaning_of(problem, name)}"
    return 1.0 if _SHARE.search(words) and not is_rate else np.inf


def _kept_within(problem: Problem, slot: int, end: float) -> float:
    """This end of a range, drawn in to where a complement such as 1 - cure would turn negative."""
    rows, count = np.tile(value_vector(problem), (2, 1)), len(problem.states)
    value, rows[1, slot] = rows[0, slot], end
    rows = derivation_of(problem, [slot]).unsettled.apply(rows)
    full = np.tile(control_bounds(problem)[1], (2, 1))
    with np.errstate(all="ignore"):
        usual, moved = _complements(problem.graph)(full, rows[:, count:-1])[0]
        shares = (usual / (usual - moved))[(usual >= 0) & (moved < 0)]
    return float(f"{value + shares.min() * (end - value):.14g}") if shares.size else end


@per_graph
def _complements(graph: Graph) -> Pointwise:
    """Each 1 - a, or 1 - a - b, in which only parameters and controls stand."""
    with SYMBOLIC_LOCK:
        moving = ca.vertcat(graph.t, graph.x, graph.w)
        pending = ca.vertcat(graph.rates, graph.running, *graph.formulas.values()).elements()
        seen, found = {}, [ca.SX(1)]
        while pending:
            if (node := pending.pop()).element_hash() not in seen:
                seen[node.element_hash()] = node
                pending += [node.dep(i) for i in range(node.n_dep())]
                if _is_complement(node) and not ca.depends_on(node, moving):
                    found.append(node)
        return Pointwise([graph.u, graph.p], [ca.vertcat(*found)])


def _is_complement(node: ca.SX) -> bool:
    return node.is_op(ca.OP_SUB) and (node.dep(0).is_one() or _is_complement(node.dep(0)))
