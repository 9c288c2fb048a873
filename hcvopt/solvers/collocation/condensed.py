"""Collocation with the states eliminated, so that IPOPT sees a small dense program.

With hundreds of states, factorising the whole program takes twenty times as long an iteration.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import casadi as ca
import numpy as np

from hcvopt.solvers.collocation import ipopt
from hcvopt.solvers.collocation.elimination import Elimination


class _Numeric(ca.Callback):
    """A function of NumPy vectors for CasADi. A FloatingPointError gives NaN."""

    def __init__(
        self, sizes: Sequence[int], results: Sequence[ca.Sparsity], call: Callable[..., Any]
    ) -> None:
        super().__init__()
        self._sizes, self._results, self._call = sizes, results, call
        self.construct("condensed", {})

    def get_n_in(self) -> int:
        return len(self._sizes)

    def get_n_out(self) -> int:
        return len(self._results)

    def get_sparsity_in(self, i: int) -> ca.Sparsity:
        return ca.Sparsity.dense(self._sizes[i])

    def get_sparsity_out(self, i: int) -> ca.Sparsity:
        return self._results[i]

    def has_eval_buffer(self) -> bool:
        return True

    def eval_buffer(self, arguments: Any, results: Any) -> int:
        given = zip(arguments, self._sizes, strict=True)
        try:
            found = self._call(*(np.frombuffer(a).copy() if a else np.zeros(n) for a, n in given))
        except FloatingPointError:
            found = [np.nan] * len(results)
        for result, values in zip(results, found, strict=True):
            if result:
                np.frombuffer(result)[:] = np.ravel(values)
        return 0


def run_condensed(
    program: Elimination,
    arguments: Mapping[str, np.ndarray],
    settings: Mapping[str, Any],
    deadline: float,
    interrupts: list[Any],
    iterated: Callable[[float, np.ndarray], None],
) -> ipopt.Outcome:
    """As `ipopt.run`, from and to the whole program. `iterated` gets the cost and constraints."""
    kept, limits, dense = program.kept, program.limits, ca.Sparsity.dense
    size, count = len(kept), len(limits)

    def values(z: np.ndarray, *_: Any) -> tuple[float, np.ndarray]:
        cost, constraints = program.values(z)
        return cost, constraints[limits]

    def hessian(z: np.ndarray, _: Any, weight: np.ndarray, prices: np.ndarray) -> list[np.ndarray]:
        iterated(*program.values(z))
        return [program.hessian(z, weight[0], prices)[np.tril_indices(size)]]

    both = _Numeric([size], [dense(1), dense(count)], values)
    derivatives = {
        "grad_f": _Numeric(
            [size, 0], [dense(1), dense(size)], lambda z, _: (values(z)[0], program.gradient(z))
        ),
        "jac_g": _Numeric(
            [size, 0],
            [dense(count), dense(count, size)],
            lambda z, _: (values(z)[1], program.jacobian(z).T),
        ),
        "hess_lag": _Numeric([size, 0, 1, count], [ca.Sparsity.upper(size)], hessian),
    }
    z = ca.MX.sym("z", size)
    solver = ipopt.solver_of(dict(zip("xfg", [z, *both(z)], strict=True)), derivatives, settings)
    given = {name: a[limits if "g" in name else kept] for name, a in arguments.items()}
    found = ipopt.run(solver, given, deadline, interrupts)

    lam_x, (cost, constraints) = np.zeros(len(program.point)), program.values(found.x)
    lam_x[kept] = found.lam_x
    try:
        lam_g = program.multipliers(found.x, 1.0, found.lam_g)
    except FloatingPointError:
        lam_g = np.zeros(len(constraints))
    return found._replace(f=cost, x=program.point, g=constraints, lam_x=lam_x, lam_g=lam_g)
