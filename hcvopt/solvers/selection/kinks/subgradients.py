"""The exact restatement: beside each kink max(a, b), the constraints a <= max and b <= max.

These always hold, so they change no policy's cost. Their prices replace the kink in the Hamiltonian
by a blend of its branches: the subgradient that the optimum chose. With them, the audit and the
gradient hold on a kink as they do elsewhere.
"""

import copy
from functools import cached_property

import casadi as ca
import numpy as np

from hcvopt.model.constraints import Constraint
from hcvopt.model.core import Core
from hcvopt.model.derivation import Derivation
from hcvopt.model.graph import Graph, per_graph
from hcvopt.solvers.optimality.gradient import gradient_along
from hcvopt.solvers.selection.kinks.template import rewrite, template_of
from hcvopt.solvers.trajectories.curve import Curve
from hcvopt.solvers.trajectories.optimum import Source
from hcvopt.solvers.trajectories.path import Path
from hcvopt.solvers.trajectories.rows import rows_of


def with_subgradients(core: Core, numbers: set[int]) -> Core:
    """For these kinks of its template. Their constraints come in pairs, last of their kind."""
    graph = _exact(core.graph, core.derivation, tuple(sorted(numbers)))
    return core._replace(graph=graph, cache=core.cache.setdefault(graph, {}))


@per_graph
def _exact(graph: Graph, derivation: Derivation, numbers: tuple[int, ...]) -> Graph:
    template, exact = template_of(graph, derivation), copy.copy(graph)
    formulas, branches = template.filled({})
    rewrite(exact, formulas)
    added = []
    for k in numbers:
        kink, pair = template.kinks[k], branches[k].elements()
        blank = Constraint(kink.kind, "", ca.SX(0), "<=", ca.fmax(*pair), "kink", "", "", "")
        added += [blank._replace(left=branch, time=kink.time, kink=True) for branch in pair]
    first = exact.of_kind("integral", "terminal")
    rows, paths = ([c for c in added if c.kind == kind] for kind in ("terminal", "path"))
    exact.constraints, exact.derived = (*first, *rows, *exact.of_kind("path"), *paths), {}
    return exact


class Riding:
    """The Source of a core's optimum, given that of its `exact` restatement."""

    def __init__(self, core: Core, exact: Core, source: Source) -> None:
        self._core, self.exact, self.source = core, exact, source

    @cached_property
    def path(self) -> Path:
        """Without the prices of the kinks' branches."""
        core, path = self._core, self.source.path
        rows, paths = len(rows_of(core, path.horizon).end), len(core.graph.of_kind("path"))
        edges, prices = path.path_prices
        return path._replace(
            prices=path.prices[:rows], path_prices=Curve(edges, prices[..., :paths])
        )

    def gradient(self) -> np.ndarray:
        found = self.source.gradient()
        return gradient_along(self.exact, self.source.path) if found is None else found
