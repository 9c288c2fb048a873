"""Solve with states that stay empty, where a root or a power of them has no derivative.

IPOPT would step to either side of 0. So they are held at a trace, which takes them out of its
program, and their equations are let go. The audit still checks those.
"""

from collections.abc import Mapping
from typing import Any

import casadi as ca
import numpy as np
from scipy.sparse.linalg import spsolve

from hcvopt.solvers.collocation import ipopt
from hcvopt.solvers.collocation.elimination import SparseResult
from hcvopt.solvers.collocation.layout import Layout

# Too small to move the optimum, and yet its reciprocal overflows no Hill function.
_TRACE = 1e-27


def run_without(
    empty: np.ndarray,
    layout: Layout,
    solver: ca.Function,
    arguments: Mapping[str, np.ndarray],
    *limits: Any,
) -> ipopt.Outcome:
    """As `ipopt.run`. The multipliers of their equations are those that leave them no slope."""
    states, equations = layout.states[:, empty], layout.equations[..., empty].ravel()
    given = {name: values.copy() for name, values in arguments.items()}
    for name in "x0", "lbx", "ubx":
        given[name][states] = _TRACE
    given["lbg"][equations], given["ubg"][equations] = -np.inf, np.inf
    found = ipopt.run(solver, given, *limits)
    if found.failure() is None:
        jacobian = SparseResult(solver.get_function("nlp_jac_g"))(found.x, given["p"])
        later = states[1:].ravel()
        found.lam_g[equations] = spsolve(jacobian[equations][:, later].T, found.lam_x[later])
    found.x[states] = found.lam_x[states] = found.g[equations] = 0.0
    return found
