"""Gaussian elimination of one small matrix in each lane.

Lanes cannot swap different rows, so nothing is pivoted. That is safe for a positive definite
matrix, and for the diagonally dominant one of an implicit step in a compartment model.
"""

from typing import Any

from hcvopt_kernels.lanes import anywhere, kernel


@kernel
def factorise(matrix: Any, n: int) -> None:
    """Overwrite a matrix (n, n) by L and U, with the reciprocals of U's diagonal."""
    for k in range(n):
        pivots = matrix + k * n
        pivots[k] = 1.0 / pivots[k]
        for i in range(k + 1, n):
            row = matrix + i * n
            if anywhere(~(abs(row[k]) <= 0.0)):
                factor = row[k] = row[k] * pivots[k]
                for j in range(k + 1, n):
                    row[j] -= factor * pivots[j]


@kernel
def substitute(factors: Any, n: int, vector: Any) -> None:
    """Overwrite a right side (n,) by the solution."""
    for i in range(n):
        total = vector[i]
        for j in range(i):
            total -= factors[i * n + j] * vector[j]
        vector[i] = total
    for i in range(n - 1, -1, -1):
        total = vector[i]
        for j in range(i + 1, n):
            total -= factors[i * n + j] * vector[j]
        vector[i] = total * factors[i * n + i]
