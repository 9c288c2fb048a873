"""The Riccati recursion over the stages. Here lanes lie along a matrix's rows. See layout.py.

Column 0 stands for the number 1, so one matrix holds a cost's Hessian and its gradient. Only its
lower triangle counts, until `minimise` has left the cost of the carried columns.
"""

from typing import Any

from hcvopt_kernels.lanes import inlined, kernel, zeros_like
from hcvopt_kernels.memory import doubles, integers
from hcvopt_kernels.newton.layout import POINTS, WIDTH
from hcvopt_kernels.shuffles import total_of, transpose


@inlined
def stage_at(program: Any, space: Any, stage: int) -> Any:
    return space + (program.stages + stage * program.stage_size)


@inlined
def leaving_of(program: Any, stage: Any) -> Any:
    """The states that leave a stage, from its columns."""
    return stage + WIDTH * program.chunks * program.chunks


@kernel
def scatter(program: Any, space: Any, block: int, cost: Any, maps: Any) -> None:
    """Give each cell of a block, out of its lane, to its stage."""
    columns, chunks, size = program.columns, program.chunks, program.stage_size
    stage = stage_at(program, space, 1 + WIDTH * block)
    for chunk in range(chunks):
        first = WIDTH * chunk
        for a in range(first, columns):
            row = stage + (a * chunks + chunk)
            transpose(cost + (a * columns + first), 1, a + 1 - first, row, size)
        for state in range(program.states):
            ends = maps + (POINTS * (state * columns + first + 1) - 1)
            row = leaving_of(program, stage) + (state * chunks + chunk)
            transpose(ends, POINTS, columns - first, row, size)


@kernel
def add_product(left: Any, right: Any, count: int, chunks: int, target: Any) -> None:
    """Add `left.T @ right` to a square of WIDTH. Each is one chunk of the rows of a matrix."""
    upper, lower = target, target + 4 * chunks
    a, b, c, d = upper[0], upper[chunks], upper[2 * chunks], upper[3 * chunks]
    e, f, g, h = lower[0], lower[chunks], lower[2 * chunks], lower[3 * chunks]
    for at in range(0, count * chunks, chunks):
        by, row = doubles(left + at, 0), right[at]
        a, b, c, d = a + by[0] * row, b + by[1] * row, c + by[2] * row, d + by[3] * row
        e, f, g, h = e + by[4] * row, f + by[5] * row, g + by[6] * row, h + by[7] * row
    upper[0], upper[chunks], upper[2 * chunks], upper[3 * chunks] = a, b, c, d
    lower[0], lower[chunks], lower[2 * chunks], lower[3 * chunks] = e, f, g, h


@kernel
def add_cost_to_go(program: Any, space: Any, stage: int, product: Any) -> None:
    """Add the next stage's cost, as a function of this stage's columns. `product` is scratch."""
    n, chunks, stride = program.states, program.chunks, program.chunks * WIDTH
    own, later = stage_at(program, space, stage), stage_at(program, space, stage + 1)
    leaving, carried = leaving_of(program, own), integers(program.carried, stage + 1)[0]
    for i in range(-(-carried // WIDTH) * stride):
        product[i] = 0.0
    entries, given = doubles(product, 0), doubles(later, 0)
    for a in range(1, carried):  # The columns that pass on unchanged.
        entries[a * stride] = given[a * stride]
        for b in range(1 + n, carried):
            entries[a * stride + b] = given[a * stride + b]
    for tile in range(-(-carried // WIDTH)):
        for chunk in range(chunks):
            target = product + (tile * stride + chunk)
            add_product(later + (chunks + tile), leaving + chunk, n, chunks, target)
    for tile in range(chunks):
        for chunk in range(tile + 1):
            target = own + (tile * stride + chunk)
            add_product(leaving + tile, product + (chunks + chunk), n, chunks, target)
    for i in range((1 + n) * chunks, carried * chunks):
        own[i] += product[i]


@kernel
def minimise(program: Any, space: Any, stage: int) -> bool:
    """Eliminate the chosen columns, whose rows become feedback laws. False if it is not convex."""
    chunks, stride = program.chunks, program.chunks * WIDTH
    own, carried = stage_at(program, space, stage), integers(program.carried, stage)[0]
    entries, used = doubles(own, 0), integers(program.used, stage * program.columns)
    for chosen in range(program.columns - 1, carried - 1, -1):
        if not used[chosen]:
            continue
        law = doubles(own, chosen * stride)
        if not law[chosen] > 0.0:
            return False
        inverse = -1.0 / law[chosen]
        for chunk in range((chosen + WIDTH - 1) // WIDTH):
            row = inverse * own[chosen * chunks + chunk]
            for a in range(WIDTH * chunk, chosen):
                own[a * chunks + chunk] += law[a] * row
        law[chosen] = inverse
    for a in range(1, carried):
        for b in range(a):
            entries[b * stride + a] = entries[a * stride + b]
    return True


@kernel
def choose(program: Any, space: Any, stage: int, values: Any) -> None:
    """Complete a stage's values by its feedback laws."""
    own, used = stage_at(program, space, stage), integers(program.used, stage * program.columns)
    for a in range(integers(program.carried, stage)[0], program.columns):
        law, total = doubles(own + a * program.chunks, 0), 0.0
        for b in range(a if used[a] else 0):
            total += law[b] * values[b]
        values[a] = total * law[a] if used[a] else 0.0


@kernel
def advance(program: Any, space: Any, stage: int, values: Any, costates: Any) -> None:
    """Turn a stage's values, in lanes, into those that the next is given. Find the costates."""
    n, chunks, numbers = program.states, program.chunks, doubles(values, 0)
    leaving = leaving_of(program, stage_at(program, space, stage))
    later, ends = stage_at(program, space, stage + 1), doubles(costates, 0)
    for state in range(n):
        total = zeros_like(space)
        for chunk in range(chunks):
            total += leaving[state * chunks + chunk] * values[chunk]
        ends[state] = total_of(total)
    for state in range(n):
        numbers[1 + state] = ends[state]
    for chunk in range(n // WIDTH + 1):
        total = zeros_like(space)
        for a in range(integers(program.carried, stage + 1)[0]):
            total += numbers[a] * later[a * chunks + chunk]
        costates[chunk] = total
