"""Eliminate the states within each cell, a block of cells at a time. See newton_layout."""

from typing import Any

from hcvopt_kernels.lanes import anywhere, inlined, kernel, zeros_like
from hcvopt_kernels.memory import doubles, integers
from hcvopt_kernels.newton_layout import POINTS


@inlined
def add_multiple(target: Any, factor: Any, source: Any, count: int) -> None:
    """Skips a factor of zero, which is all the use that is made of sparsity."""
    if anywhere(~(abs(factor) <= 0.0)):
        for i in range(count):
            target[i] += factor * source[i]


@inlined
def local_model(program: Any, space: Any, block: int, point: int) -> Any:
    """A point's gradient, then the nonzeros of its Jacobian and of its Hessian."""
    size = program.variables + program.jacobian_size + program.hessian_size
    return space + (program.local + (POINTS * block + point) * size)


@inlined
def factors_of(program: Any, space: Any, block: int) -> Any:
    return space + (program.factors + block * (POINTS * program.states) ** 2)


@inlined
def maps_of(program: Any, space: Any, block: int) -> Any:
    return space + (program.maps + block * POINTS * program.variables * program.columns)


@kernel
def linearise(program: Any, space: Any, iterate: Any, block: int) -> None:
    """State the cell's equations as `factors @ states' steps = maps @ columns`."""
    n, columns, size = program.states, program.columns, POINTS * program.states
    matrix, maps = factors_of(program, space, block), maps_of(program, space, block)
    pattern, column = integers(program.pattern, 0), integers(program.column, 0)
    keep = space + (program.keep + block * n)
    for i in range(size * size):
        matrix[i] = 0.0
    for i in range(POINTS * program.variables * columns):
        maps[i] = 0.0
    for point in range(POINTS):
        slopes = doubles(program.slopes, (1 + POINTS) * point)
        defects = iterate + ((POINTS * block + point) * program.point_size + program.variables)
        for state in range(n):
            row = POINTS * state + point
            for other in range(POINTS):
                matrix[row * size + POINTS * state + other] = slopes[1 + other]
            maps[row * columns] = defects[state]
            maps[row * columns + 1 + state] = -slopes[0] * keep[state]
        for row in range(size + point, POINTS * program.variables, POINTS):
            maps[row * columns + column[row]] = 1.0
        jacobian = local_model(program, space, block, point) + program.variables
        for entry in range(program.jacobian_size):
            row, by = POINTS * pattern[2 * entry] + point, POINTS * pattern[2 * entry + 1] + point
            if by < size:
                matrix[row * size + by] -= jacobian[entry]
            else:
                maps[row * columns + column[by]] += jacobian[entry]


@kernel
def eliminate(matrix: Any, size: int, maps: Any, columns: int) -> None:
    """Solve for `maps` in place, and leave LU factors with the pivots inverted.

    Lanes cannot swap rows apart. A pivot vanishes only in a cell too long for its rate of growth.
    """
    for k in range(size):
        pivot_row = matrix + k * size
        inverse = pivot_row[k] = 1.0 / pivot_row[k]
        for i in range(k + 1, size):
            row = matrix + i * size
            factor = row[k] = row[k] * inverse
            add_multiple(row + (k + 1), -factor, pivot_row + (k + 1), size - k - 1)
            add_multiple(maps + i * columns, -factor, maps + k * columns, columns)
    for k in range(size - 1, -1, -1):
        row = maps + k * columns
        for j in range(k + 1, size):
            add_multiple(row, -matrix[k * size + j], maps + j * columns, columns)
        for j in range(columns):
            row[j] *= matrix[k * size + k]


@kernel
def solve_transposed(factors: Any, size: int, vector: Any) -> None:
    for k in range(size):
        vector[k] *= factors[k * size + k]
        add_multiple(vector + (k + 1), -vector[k], factors + (k * size + k + 1), size - k - 1)
    for k in range(size - 1, 0, -1):
        add_multiple(vector, -vector[k], factors + k * size, k)


@kernel
def condense(program: Any, space: Any, block: int, cost: Any) -> None:
    """The lower triangle of the cell's quadratic cost (columns, columns). Scratch follows it."""
    columns, rows = program.columns, POINTS * program.variables
    maps, pulls = maps_of(program, space, block), cost + columns * columns
    pattern = integers(program.pattern, 2 * program.jacobian_size)
    for i in range(rows * columns):
        pulls[i] = 0.0
    for point in range(POINTS):
        gradient = local_model(program, space, block, point)
        hessian = gradient + (program.variables + program.jacobian_size)
        for variable in range(program.variables):
            pulls[(POINTS * variable + point) * columns] = gradient[variable]
        for entry in range(program.hessian_size):
            row, by = POINTS * pattern[2 * entry] + point, POINTS * pattern[2 * entry + 1] + point
            add_multiple(pulls + row * columns, hessian[entry], maps + by * columns, columns)
    for a in range(1, columns):
        # Two sums at a time hide the latency of each. An odd one spills above the diagonal.
        for b in range(0, a + 1, 2):
            first, second = zeros_like(space), zeros_like(space)
            for at in range(0, rows * columns, columns):
                first += maps[at + a] * pulls[at + b]
                second += maps[at + a] * pulls[at + b + 1]
            cost[a * columns + b] = first
            if b < a:
                cost[a * columns + b + 1] = second
