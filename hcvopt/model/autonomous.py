"""A model whose rates depend on its states and on constants alone, at many points at once."""

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

import casadi as ca
import numpy as np

from hcvopt.model.pointwise import SYMBOLIC_LOCK, Pointwise

# Up to this many states, dense algebra on all rows together beats sparse algebra on each.
DENSE_STATES = 60

Solver = Callable[[np.ndarray], np.ndarray]


class Jacobians(NamedTuple):
    """Square matrices of one `size` that share a pattern: `entries` is (matrices, nonzeros)."""

    entries: np.ndarray
    row: np.ndarray
    column: np.ndarray
    size: int

    def of(self, which: np.ndarray) -> "Jacobians":
        return self._replace(entries=self.entries[which])

    def among(self, states: np.ndarray) -> "Jacobians":
        kept, new = states[self.row] & states[self.column], np.cumsum(states) - 1
        pattern = new[self.row[kept]], new[self.column[kept]]
        return Jacobians(self.entries[:, kept], *pattern, int(states.sum()))

    def transposed(self) -> "Jacobians":
        return self._replace(row=self.column, column=self.row)

    def dense(self) -> np.ndarray:
        matrices = np.zeros((len(self.entries), self.size, self.size))
        matrices[:, self.row, self.column] = self.entries
        return matrices

    def diagonal(self) -> np.ndarray:
        found, on = np.zeros((len(self.entries), self.size)), self.row == self.column
        found[:, self.row[on]] = self.entries[:, on]
        return found

    def sizes_times(self, vectors: np.ndarray) -> np.ndarray:
        """|J| v for each."""
        found = np.zeros((self.size, len(vectors)))
        np.add.at(found, self.row, (np.abs(self.entries) * vectors[:, self.column]).T)
        return found.T

    def implicit_euler(self, dt: np.ndarray) -> Solver:
        """Solves (I/dt - J) y = v, for each matrix and its row of v. A singular one gives NaN."""
        if self.size <= DENSE_STATES:
            matrices = np.eye(self.size) / dt[:, None, None] - self.dense()
            return lambda vectors: solve_each(matrices, vectors)
        solvers: list[Solver] = []
        for i, entries in enumerate(self.entries):
            # A Jacobian repeats one matrix for each of its directions.
            same = i and dt[i] == dt[i - 1] and np.array_equal(entries, self.entries[i - 1])
            solvers.append(solvers[-1] if same else self._factored(entries, dt[i]))
        return lambda vectors: np.array([f(v) for f, v in zip(solvers, vectors, strict=True)])

    def _factored(self, entries: np.ndarray, dt: float) -> Solver:
        from scipy.sparse import csc_array
        from scipy.sparse.linalg import splu

        every = np.arange(self.size)
        pattern = np.append(self.row, every), np.append(self.column, every)
        try:
            return splu(csc_array((np.append(-entries, np.full(self.size, 1 / dt)), pattern))).solve
        except RuntimeError:
            return lambda vector: np.full_like(vector, np.nan)


class Autonomous:
    """The `rates` of the states `x`, given what is `held`. Arrays have a row for each case."""

    def __init__(self, x: ca.SX, held: ca.SX, rates: ca.SX) -> None:
        self._symbols, self._expression = [x, held], rates
        self._rates = Pointwise(self._symbols, [rates])

    def rates(self, x: np.ndarray, held: np.ndarray) -> np.ndarray:
        return self._rates(x, held)[0]

    def linearised(self, x: np.ndarray, held: np.ndarray) -> tuple[np.ndarray, Jacobians]:
        function, row, column = self._linearised
        rates, entries = function(x, held)
        return rates, Jacobians(entries, row, column, x.shape[-1])

    @cached_property
    def tallies(self) -> np.ndarray:
        """Which states only keep count, such as deaths so far. They need not come to rest."""
        with SYMBOLIC_LOCK:
            read = {symbol.element_hash() for symbol in ca.symvar(self._expression)}
            unread = np.array([x.element_hash() not in read for x in self._symbols[0].elements()])
        return np.zeros_like(unread) if unread.all() else unread

    @cached_property
    def _linearised(self) -> tuple[Pointwise, np.ndarray, np.ndarray]:
        with SYMBOLIC_LOCK:
            jacobian = ca.jacobian(self._expression, self._symbols[0])
            row, column = (np.array(each, int) for each in jacobian.sparsity().get_triplet())
            return Pointwise(self._symbols, [self._expression, jacobian.nz[:]]), row, column


def solve_each(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """One linear solve a row. A singular row gives NaN and leaves the others alone."""
    with suppress(np.linalg.LinAlgError):
        return np.linalg.solve(matrices, vectors[..., None])[..., 0]
    regular = np.linalg.slogdet(matrices).sign != 0
    solved = np.full_like(vectors, np.nan)
    solved[regular] = np.linalg.solve(matrices[regular], vectors[regular, :, None])[..., 0]
    return solved
