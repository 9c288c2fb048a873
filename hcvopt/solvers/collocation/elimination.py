"""The states of a collocation program as functions of its other variables.

A cell's equations hold only its own states and the last of the cell before, so Newton's method
and all sensitivities need one small sparse factorisation for each cell.
"""

from collections.abc import Mapping
from itertools import pairwise
from typing import Any

import casadi as ca
import numpy as np
from scipy.sparse import csc_array, csr_array
from scipy.sparse.linalg import splu

from hcvopt.solvers.collocation.layout import Layout

# Newton's method ends at the first of these scaled steps, or at the second if it gains no more.
_SETTLED, _ROUNDED = 1e-13, 1e-9
# Old factors serve while each step is this share of the last. New ones are made only so often.
_CONTRACTION, _MAX_FACTORISATIONS = 0.5, 6
# The diagonal is the pivot while it has this share of the largest entry, to limit the fill.
_PIVOT_SHARE = 0.1


def evaluated(function: ca.Function, *arguments: Any) -> list[np.ndarray]:
    """The nonzeros of each result, through buffers, as CasADi's conversions are slow."""
    buffer, run = function.buffer()
    inputs = [np.ascontiguousarray(argument, float).ravel() for argument in arguments]
    outputs = [np.empty(function.nnz_out(i)) for i in range(function.n_out())]
    for setter, arrays in (buffer.set_arg, inputs), (buffer.set_res, outputs):
        for i, array in enumerate(arrays):
            if array.size:
                setter(i, array.data)
    run()
    return outputs


class SparseResult:
    """The last result of a function, as a SciPy matrix."""

    def __init__(self, function: ca.Function) -> None:
        pattern, self._function = function.sparsity_out(function.n_out() - 1), function
        self._indices = np.array(pattern.row(), np.int32), np.array(pattern.colind(), np.int32)
        self._shape = pattern.shape

    def __call__(self, *arguments: Any) -> csr_array:
        nonzeros = evaluated(self._function, *arguments)[-1]
        return csc_array((nonzeros, *self._indices), self._shape).tocsr()


class CellFactors:
    """A block lower triangular matrix, with the blocks on its diagonal factorised."""

    def __init__(self, matrix: csr_array, cuts: np.ndarray) -> None:
        self._blocks = []
        for first, (start, end) in zip([0, *cuts], pairwise(cuts), strict=False):
            own, before, rows = slice(start, end), slice(first, start), matrix[start:end]
            factors = splu(rows[:, own].tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=_PIVOT_SHARE)
            self._blocks.append((own, before, rows[:, before], factors))

    def solve(self, right: np.ndarray) -> np.ndarray:
        """In place. Columns that are still zero, as a later control's are, cost nothing."""
        for own, before, link, factors in self._blocks:
            right[own] -= link @ right[before]
            live = np.flatnonzero(right[own].any(axis=0))
            right[own, live] = factors.solve(right[own, live])
        return right

    def solve_transposed(self, right: np.ndarray) -> np.ndarray:
        """In place."""
        for own, before, link, factors in reversed(self._blocks):
            right[own] = factors.solve(right[own], "T")
            right[before] -= link.T @ right[own]
        return right


class Elimination:
    """The program in its `kept` variables and its remaining constraints, the `limits`.

    `point` holds all the variables, and follows the kept ones.
    """

    def __init__(
        self,
        layout: Layout,
        problem: Mapping[str, ca.MX],
        derivatives: Mapping[str, ca.Function],
        start: np.ndarray,
        data: np.ndarray,
    ) -> None:
        self._states = np.append(layout.states[0, layout.decided], layout.states[1:])
        self._equations = np.append(layout.starts, layout.equations)
        self.kept = np.arange(layout.states.size, layout.shape[1])
        self.limits = np.append(layout.rows, layout.paths)
        cells = len(layout.starts) + layout.equations[0].size * np.arange(layout.cells + 1)
        self._cuts, self._data = np.unique([0, *cells]), data
        self._values = ca.Function("f", [problem["x"], problem["p"]], [problem["f"], problem["g"]])
        self._gradient = derivatives["grad_f"]
        self._jacobian, self._hessian = (
            SparseResult(derivatives[name]) for name in ("jac_g", "hess_lag")
        )
        self.point, self._anchor, self._settled = start.copy(), start.copy(), False
        self._factors: CellFactors | None = None
        # How all the variables move with the kept ones, at the anchor.
        self._moves = np.zeros((len(start), len(self.kept)))
        self._moves[self.kept] = np.eye(len(self.kept))
        self._slopes: csr_array | None = None

    def values(self, kept: np.ndarray) -> tuple[float, np.ndarray]:
        """The cost and all the constraints. NaN if no states obey the equations."""
        if not (self._settled and np.array_equal(kept, self.point[self.kept])):
            self.point = self._anchor + self._moves @ (kept - self._anchor[self.kept])
            self.point[self.kept], self._slopes = kept, None
            self._settled = self._settle()
        cost, constraints = evaluated(self._values, self.point, self._data)
        return (cost[0] if self._settled else np.nan), constraints

    def _settle(self) -> bool:
        factors, earlier, made = self._factors, np.inf, 0
        while True:
            if factors is None:
                if (made := made + 1) > _MAX_FACTORISATIONS:
                    return False
                factors, earlier = self._factorised(self._jacobian(self.point, self._data)), np.inf
                if factors is None:
                    return False
            residuals = evaluated(self._values, self.point, self._data)[1][self._equations]
            step = factors.solve(residuals[:, None])[:, 0]
            size = (np.abs(step) / np.maximum(np.abs(self.point[self._states]), 1)).max()
            if size < _CONTRACTION * earlier:
                self.point[self._states] -= step
            elif not size < _ROUNDED:
                factors = None
            if size < _SETTLED or _CONTRACTION * earlier <= size < _ROUNDED:
                return True
            earlier = size

    def _factorised(self, jacobian: csr_array) -> CellFactors | None:
        try:
            return CellFactors(jacobian[self._equations][:, self._states], self._cuts)
        except RuntimeError:  # A cell's equations are singular, or not finite.
            return None

    def _linearise(self, kept: np.ndarray) -> tuple[np.ndarray, csr_array, CellFactors]:
        """The full gradient and Jacobian, and their factors. This moves the anchor here."""
        self.values(kept)
        if self._slopes is None:
            self._slopes = self._jacobian(self.point, self._data)
            self._anchor, self._factors = self.point.copy(), self._factorised(self._slopes)
            if self._factors is not None:
                pushes = self._slopes[self._equations][:, self.kept].toarray()
                self._moves[self._states] = -self._factors.solve(pushes)
        if self._factors is None or not self._settled:
            raise FloatingPointError
        return evaluated(self._gradient, self.point, self._data)[1], self._slopes, self._factors

    def gradient(self, kept: np.ndarray) -> np.ndarray:
        return self._linearise(kept)[0] @ self._moves

    def jacobian(self, kept: np.ndarray) -> np.ndarray:
        return self._linearise(kept)[1][self.limits] @ self._moves

    def multipliers(self, kept: np.ndarray, weight: float, of_limits: np.ndarray) -> np.ndarray:
        """Of all the constraints: those of the equations leave no slope in the states."""
        gradient, jacobian, factors = self._linearise(kept)
        found = np.zeros(jacobian.shape[0])
        found[self.limits] = of_limits
        pull = (weight * gradient + jacobian.T @ found)[self._states]
        found[self._equations] = -factors.solve_transposed(pull)
        return found

    def hessian(self, kept: np.ndarray, weight: float, of_limits: np.ndarray) -> np.ndarray:
        multipliers = self.multipliers(kept, weight, of_limits)
        upper = self._hessian(self.point, self._data, weight, multipliers)
        bent = np.flatnonzero(np.diff(upper.indptr))
        moves = self._moves[bent]
        half = moves.T @ (upper[bent] @ self._moves - upper.diagonal()[bent, None] / 2 * moves)
        return half + half.T
