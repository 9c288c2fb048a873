"""Build a nonlinear program from a sum of small terms, with exact sparse derivatives.

Each term is differentiated once and mapped over its uses, so building takes about as long on a
fine mesh as on a coarse one.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

# A call costs as much as a hundred operations. So a term with no more operations than the second
# is written out for up to so many places, which then share what they have in common.
_PLACES_AT_ONCE, _FEW_OPERATIONS = 12, 1_000


class Term:
    """A cost and some constraints, as functions of a few variables and of data.

    IPOPT is shown no negative curvature in the `convex` variables.
    """

    def __init__(
        self,
        variables: ca.SX,
        data: ca.SX,
        shared: ca.SX,
        cost: ca.SX,
        constraints: ca.SX,
        convex: Sequence[int] = (),
    ) -> None:
        weight, multipliers = ca.SX.sym("w"), ca.SX.sym("m", constraints.numel())
        lagrangian = weight * cost + ca.dot(multipliers, constraints)
        hessian = ca.triu(ca.hessian(lagrangian, variables)[0])
        for i in convex:
            hessian[i, i] = ca.fmax(hessian[i, i], 0)
        parts = {
            "cost": ca.densify(cost),
            "constraints": ca.densify(constraints),
            "gradient": ca.jacobian(cost, variables).T,
            "jacobian": ca.jacobian(constraints, variables),
            "hessian": hessian,
        }
        self.patterns, self.functions = {}, {}
        self._written_out: dict[tuple[str, int], ca.Function] = {}
        for name, part in parts.items():
            inputs = [
                variables,
                data,
                shared,
                *([weight, multipliers] if name == "hessian" else []),
            ]
            nonzeros = ca.sparsity_cast(part, ca.Sparsity.dense(part.nnz()))
            self.functions[name] = ca.Function(name, inputs, [nonzeros], {"cse": True})
            self.patterns[name] = np.array(part.sparsity().get_triplet(), int).reshape(2, -1)

    def mapped(self, name: str, places: int) -> ca.Function:
        """A part at so many places. The shared data and the weight are given once."""
        function = self.functions[name]
        few = function.n_instructions() <= _FEW_OPERATIONS
        block = math.gcd(places, _PLACES_AT_ONCE) if few else 1
        if block > 1 and (name, block) not in self._written_out:
            inputs = [
                ca.SX.sym("a", function.size1_in(i), 1 if i in (2, 3) else block)
                for i in range(function.n_in())
            ]
            outputs = [function.map(block)(*inputs)]
            self._written_out[name, block] = ca.Function(name, inputs, outputs, {"cse": True})
        return self._written_out.get((name, block), function).map(places // block)


class Use(NamedTuple):
    """A term at many places. Its variables' columns must increase along each row."""

    term: Term
    columns: np.ndarray  # (places, variables)
    rows: np.ndarray  # (places, constraints) the constraint that each is added to
    data: ca.MX  # (data, places)
    shared: ca.MX


class Triplets(NamedTuple):
    rows: np.ndarray
    columns: np.ndarray
    values: Any


def assembled(
    shape: tuple[int, int], parameters: ca.MX, uses: Sequence[Use], linear: Triplets
) -> tuple[dict[str, ca.MX], dict[str, ca.Function]]:
    """A program of so many constraints and variables, and its derivatives, as nlpsol takes them.

    `linear` is added to the constraints.
    """
    count, size = shape
    z, weight, multipliers = ca.MX.sym("z", size), ca.MX.sym("w"), ca.MX.sym("m", count)

    def gathered(name: str) -> list[Triplets]:
        found = []
        for term, columns, rows, data, shared in uses:
            local_rows, local_columns = term.patterns[name]
            if not len(local_rows):
                continue
            inputs = [_picked(z, columns), data, shared]
            if name == "hessian":
                inputs += [weight, _picked(multipliers, rows)]
            values = ca.vec(term.mapped(name, len(columns))(*inputs))
            nowhere = np.zeros((len(columns), 1), int)
            down = {"cost": nowhere, "gradient": columns, "hessian": columns}.get(name, rows)
            across = columns if name in ("jacobian", "hessian") else nowhere
            found.append(Triplets(down[:, local_rows], across[:, local_columns], values))
        return found

    cost = ca.densify(_summed((1, 1), gathered("cost")))
    constraints = _summed((count, 1), gathered("constraints"))
    constraints = ca.densify(constraints + ca.evalf(_summed(shape, [linear])) @ z)
    gradient = ca.densify(_summed((size, 1), gathered("gradient")))
    jacobian = _summed(shape, [*gathered("jacobian"), linear])
    hessian = _summed((size, size), gathered("hessian"))
    derivatives = {
        "grad_f": ca.Function("grad_f", [z, parameters], [ca.MX(1, 1), gradient]),
        "jac_g": ca.Function("jac_g", [z, parameters], [ca.MX(count, 1), jacobian]),
        "hess_lag": ca.Function("hess_lag", [z, parameters, weight, multipliers], [hessian]),
    }
    return {"x": z, "p": parameters, "f": cost, "g": constraints}, derivatives


def _picked(vector: ca.MX, places: np.ndarray) -> ca.MX:
    """The entries at (places, size), as a matrix with one column to a place."""
    return ca.reshape(vector[places.ravel().tolist()], places.shape[1], len(places))


def _summed(shape: tuple[int, int], parts: Sequence[Triplets]) -> ca.MX:
    """The sparse matrix in which values that share a place are summed."""
    if not parts:
        return ca.MX(*shape)
    keys = np.concatenate([(part.columns * shape[0] + part.rows).ravel() for part in parts])
    places, homes = np.unique(keys, return_inverse=True)
    summing = ca.Sparsity(len(places), len(keys), list(range(len(keys) + 1)), homes.tolist())
    nonzeros = ca.DM(summing, 1.0) @ ca.MX(ca.vertcat(*(part.values for part in parts)))
    starts = np.searchsorted(places // shape[0], np.arange(shape[1] + 1))
    return ca.sparsity_cast(
        ca.densify(nonzeros), ca.Sparsity(*shape, starts.tolist(), (places % shape[0]).tolist())
    )
