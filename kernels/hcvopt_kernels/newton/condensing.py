"""Eliminate the states within each cell, a block of cells at a time. See layout.py.

A variable's values at the three points lie together, so a cell's equations are a sparse matrix of
3 by 3 tiles, one for each state that acts on another. A tile is stored column by column.
"""

from typing import Any

from hcvopt_kernels.lanes import inlined, kernel
from hcvopt_kernels.memory import doubles, integers
from hcvopt_kernels.newton.layout import POINTS

_TILE = POINTS * POINTS


@inlined
def local_model(program: Any, space: Any, block: int) -> Any:
    """For each point: its gradient, then the nonzeros of its Jacobian and of its Hessian."""
    return space + (program.local + POINTS * block * program.local_size)


@inlined
def factors_of(program: Any, space: Any, block: int) -> Any:
    return space + (program.factors + block * _TILE * program.tile_count)


@inlined
def maps_of(program: Any, space: Any, block: int) -> Any:
    return space + (program.maps + block * POINTS * program.variables * program.columns)


@inlined
def triple(rows: Any, stride: int) -> tuple[Any, Any, Any]:
    return rows[0], rows[stride], rows[2 * stride]


@inlined
def dot(a: Any, b: Any) -> Any:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inlined
def rows_of(tile: Any) -> Any:
    return triple(tile, POINTS), triple(tile + 1, POINTS), triple(tile + 2, POINTS)


@inlined
def columns_of(tile: Any) -> Any:
    return tile, tile + POINTS, tile + 2 * POINTS


@inlined
def multiply(rows: Any, target: Any, count: int) -> None:
    """Multiply so many columns by the tile that has these rows."""
    for at in range(0, POINTS * count, POINTS):
        own = target + at
        own[0], own[1], own[2] = dot(rows[0], own), dot(rows[1], own), dot(rows[2], own)


@inlined
def subtract(rows: Any, source: Any, target: Any, count: int) -> None:
    """Take from so many columns the source's, times the tile that has these rows."""
    for at in range(0, POINTS * count, POINTS):
        column, own = source + at, target + at
        a, b, c = dot(rows[0], column), dot(rows[1], column), dot(rows[2], column)
        own[0], own[1], own[2] = own[0] - a, own[1] - b, own[2] - c


@inlined
def cross(a: Any, b: Any) -> tuple[Any, Any, Any]:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@kernel
def invert(tile: Any) -> None:
    a, b, c = columns_of(tile)
    first, second, third = cross(b, c), cross(c, a), cross(a, b)
    scale = 1.0 / dot(first, a)
    for column in range(POINTS):
        found = tile + POINTS * column
        found[0], found[1] = scale * first[column], scale * second[column]
        found[2] = scale * third[column]


@kernel
def add_map(program: Any, entry: Any, maps: Any, variable: int, target: Any) -> None:
    """Add a variable's map to the target, times this entry of each point's local model."""
    a, b, c = triple(entry, program.local_size)
    span, source = integers(program.span, 2 * variable), maps + POINTS * variable * program.columns
    for at in range(POINTS * span[0], POINTS * span[1], POINTS):
        target[at] += a * source[at]
        target[at + 1] += b * source[at + 1]
        target[at + 2] += c * source[at + 2]


@kernel
def linearise(program: Any, space: Any, iterate: Any, block: int) -> None:
    """State the cell's equations as `factors @ states' steps = maps @ columns`."""
    n, size = program.states, POINTS * program.columns
    factors, maps = factors_of(program, space, block), maps_of(program, space, block)
    tiles, keep = integers(program.tiles, 0), space + (program.keep + block * program.variables)
    for i in range(_TILE * program.tile_count):
        factors[i] = 0.0
    for i in range(program.variables * size):
        maps[i] = 0.0
    for point in range(POINTS):
        slopes = doubles(program.slopes, (1 + POINTS) * point)
        defects = iterate + ((POINTS * block + point) * program.point_size + program.variables)
        for state in range(n):
            own, tile = maps + (state * size + point), factors + _TILE * tiles[state * (n + 1)]
            own[0], own[POINTS * (1 + state)] = defects[state], -slopes[0] * keep[state]
            for other in range(POINTS):
                tile[POINTS * other + point] = slopes[1 + other]
        for variable in range(n, program.variables):
            span, own = integers(program.span, 2 * variable), maps + (variable * size + point)
            own[POINTS * span[0]] = 1.0 - keep[variable]
            own[POINTS * min(span[0] + point, span[1] - 1)] += keep[variable]
    jacobian = local_model(program, space, block) + program.variables
    for entry in range(program.jacobian_size):
        place = integers(program.pattern, 2 * entry)
        if place[1] >= n:
            add_map(program, jacobian + entry, maps, place[1], maps + place[0] * size)
            continue
        tile = factors + _TILE * tiles[place[0] * n + place[1]]
        for point in range(POINTS):
            tile[(POINTS + 1) * point] -= jacobian[point * program.local_size + entry]


@kernel
def eliminate(program: Any, factors: Any, maps: Any) -> None:
    """Solve for `maps` in place. Leave L, with its diagonal tiles inverted, and a U of ones there.

    Lanes cannot swap rows apart. A pivot vanishes only in a cell too long for its rate of growth.
    """
    n, columns, tiles = program.states, program.columns, integers(program.tiles, 0)
    size = POINTS * columns
    for k in range(n):
        pivot, own = factors + _TILE * tiles[k * (n + 1)], maps + k * size
        # A row's tiles lie in order, so those of U follow the pivot.
        upper, count = pivot + _TILE, 0
        for j in range(k + 1, n):
            count += POINTS * (tiles[k * n + j] >= 0)
        invert(pivot)
        multiply(rows_of(pivot), own, columns)
        multiply(rows_of(pivot), upper, count)
        for i in range(k + 1, n):
            if tiles[i * n + k] >= 0:
                lower = rows_of(factors + _TILE * tiles[i * n + k])
                subtract(lower, own, maps + i * size, columns)
                for j in range(k + 1, n):
                    if tiles[k * n + j] >= 0:
                        upper = factors + _TILE * tiles[k * n + j]
                        subtract(lower, upper, factors + _TILE * tiles[i * n + j], POINTS)
    for k in range(n - 1, -1, -1):
        for j in range(k + 1, n):
            if tiles[k * n + j] >= 0:
                upper = factors + _TILE * tiles[k * n + j]
                subtract(rows_of(upper), maps + j * size, maps + k * size, columns)


@kernel
def solve_transposed(program: Any, factors: Any, vector: Any) -> None:
    n, tiles = program.states, integers(program.tiles, 0)
    for k in range(n):
        for j in range(k + 1, n):
            if tiles[k * n + j] >= 0:
                upper = columns_of(factors + _TILE * tiles[k * n + j])
                subtract(upper, vector + POINTS * k, vector + POINTS * j, 1)
    for k in range(n - 1, -1, -1):
        for i in range(k + 1, n):
            if tiles[i * n + k] >= 0:
                lower = columns_of(factors + _TILE * tiles[i * n + k])
                subtract(lower, vector + POINTS * i, vector + POINTS * k, 1)
        multiply(columns_of(factors + _TILE * tiles[k * (n + 1)]), vector + POINTS * k, 1)


@kernel
def condense(program: Any, space: Any, block: int, cost: Any) -> None:
    """The lower triangle of the cell's quadratic cost (columns, columns). Scratch follows it."""
    columns, size = program.columns, POINTS * program.columns
    maps, pulls = maps_of(program, space, block), cost + columns * columns
    gradient, pattern = local_model(program, space, block), integers(program.pattern, 0)
    hessian, entry = gradient + program.variables, program.jacobian_size
    for i in range(columns * columns):
        cost[i] = 0.0
    for variable in range(program.variables):
        pulls[0], pulls[1], pulls[2] = triple(gradient + variable, program.local_size)
        # The Hessian's entries are in order of their columns. With none, only column 0 is pulled.
        reach = 1
        while entry < program.local_size - program.variables and pattern[2 * entry + 1] == variable:
            for i in range(POINTS * reach, size):
                pulls[i] = 0.0
            add_map(program, hessian + entry, maps, pattern[2 * entry], pulls)
            reach, entry = columns, entry + 1
        span = integers(program.span, 2 * variable)
        for a in range(max(span[0], 1), span[1]):
            own, row = triple(maps + (variable * size + POINTS * a), 1), cost + a * columns
            for b in range(min(a + 1, reach)):
                row[b] += dot(own, pulls + POINTS * b)
