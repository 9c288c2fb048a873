"""Compile a graph's routines, and describe them as hcvopt_kernels.newton.layout asks."""

import casadi as ca
import numpy as np

from hcvopt.codegen.entries import address, entry_address
from hcvopt.codegen.programs import compiled_routines
from hcvopt.codegen.tape import Routine
from hcvopt.model.derivation import Derivation
from hcvopt.model.graph import Graph, per_graph
from hcvopt.solvers.sweep.newton.routines import Formulas
from hcvopt.solvers.trajectories.curve import fit
from hcvopt.solvers.trajectories.radau import COSTATES, NODES, RADAU, SLOPES, WEIGHTS
from hcvopt_kernels.newton.layout import NEWTON, WIDTH
from hcvopt_kernels.newton.mesh import Model, Radau

WHAT = "the solver"
RADAU_CELL = Radau(
    np.array(RADAU), WEIGHTS, fit(RADAU), fit(NODES), np.linalg.inv(SLOPES[:, 1:]), COSTATES
)
_SLOPES = np.ascontiguousarray(SLOPES)


def _nonzeros(matrix: ca.SX) -> tuple[ca.SX, np.ndarray]:
    pattern = np.array(matrix.sparsity().get_triplet(), np.int64).reshape(2, -1).T
    return ca.vertcat(ca.SX(0, 1), *matrix.nonzeros()), pattern


def _filled_in(pattern: np.ndarray, n: int) -> np.ndarray:
    """Number the entries of the LU factors of a Jacobian's first `n` columns. The rest are -1."""
    present = np.eye(n, dtype=bool)
    present[tuple(pattern[pattern[:, 1] < n].T)] = True
    for k in range(n):
        present[k:, k:] |= np.outer(present[k:, k], present[k, k:])
    return np.where(present, present.cumsum().reshape(n, n) - 1, -1)


@per_graph
def newton_model(graph: Graph, derived: Derivation, free: bool) -> Model:
    """`free` says that the horizon is."""
    formulas = Formulas(graph, derived, free)
    point, move, tallies = formulas.point, formulas.move, formulas.tallies
    given = [ca.vertcat(*part) for part in (formulas.settings, formulas.data, point)]
    gradient, *matrices = formulas.quadratic_model()
    (jacobian, jacobian_pattern), (hessian, hessian_pattern) = map(_nonzeros, matrices)
    first_points, origin = formulas.beginning()
    local, values = ca.vertcat(gradient, jacobian, hessian), ca.vertcat(*formulas.values)
    routines = {
        "begin": Routine([given[0], *first_points], [origin]),
        "expand": Routine(given, [local]),
        "complete": Routine([*given, ca.vertcat(*move[:3]), tallies], formulas.completed_step()),
        "attempt": Routine([*given, ca.vertcat(*move), tallies], formulas.trial()),
    }
    fields, constants = compiled_routines(values, routines, WIDTH)
    pattern = np.vstack([jacobian_pattern, hessian_pattern])
    tiles = _filled_in(jacobian_pattern, point.defects.numel())
    # The tables follow the record, which keeps them alive.
    names = NEWTON.names or ()
    memory = np.concatenate([np.zeros(len(names), np.int64), pattern.ravel(), tiles.ravel()])
    fields |= {
        "states": point.defects.numel(),
        "fixed": formulas.constants.numel(),
        "variables": point.variables.numel(),
        "rows": point.slacks.numel(),
        "value_size": values.numel(),
        "point_size": given[2].numel(),
        "data_size": given[1].numel(),
        "jacobian_size": len(jacobian_pattern),
        "local_size": local.numel(),
        "tile_count": int(tiles.max()) + 1,
        "slopes": address(_SLOPES),
        "pattern": address(memory[len(names) :]),
        "tiles": address(memory[-tiles.size :]),
    }
    memory[: len(names)] = [fields.get(name, 0) for name in names]
    run, integrals = entry_address("interior point", WIDTH), len(graph.of_kind("integral"))
    return Model(run, memory[: len(names)], constants, integrals, RADAU_CELL)
