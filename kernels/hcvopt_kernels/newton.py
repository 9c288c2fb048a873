"""The sweep of second order: a Newton step on the whole mesh, and a trial along it.

The backward sweep condenses each cell and finds its feedback law. The forward sweep applies the
laws, and recovers each point's step and multipliers. See newton_layout.
"""

from math import nan
from typing import Any

from numba import int64

from hcvopt_kernels.condensing import (
    condense,
    eliminate,
    factors_of,
    linearise,
    local_model,
    maps_of,
    solve_transposed,
)
from hcvopt_kernels.lanes import kernel, zeros_like
from hcvopt_kernels.memory import call, doubles, integers
from hcvopt_kernels.newton_layout import POINTS, SUMS, TALLIES, WIDTH, Direction, Outcome
from hcvopt_kernels.riccati import add_cost_to_go, advance, choose, gather, minimise, stage_at


@kernel
def tell(program: Any, space: Any, settings: Any) -> None:
    """Give the routines their Settings."""
    numbers = doubles(space + program.settings, 0)
    for i in range(len(settings)):
        numbers[i] = settings[i]


@kernel
def begin(program: Any, space: Any, iterate: Any) -> None:
    """Fill `origin` from the first cell of this iterate."""
    constants, settings, size = (
        space + program.constants,
        space + program.settings,
        program.point_size,
    )
    points = iterate, iterate + size, iterate + 2 * size
    call(program.begin, (constants, settings, *points, space + program.origin))


@kernel
def state_start(program: Any, space: Any, start: Any) -> None:
    """The first stage: how the constants move the initial states, and bend the cost by that."""
    n, fixed, stride = program.states, program.fixed, program.chunks * WIDTH
    for i in range((program.columns + n) * program.chunks):
        start[i] = 0.0
    slopes, entries = doubles(space + (program.origin + n), 0), doubles(start, 1 + n)
    for by in range(fixed):
        for row in range(n + fixed):
            target = program.columns + row if row < n else 1 + row
            entries[target * stride + by] = slopes[(by * (n + fixed) + row) * WIDTH]


@kernel
def sweep_backward(program: Any, space: Any, iterate: Any) -> bool:
    """False if the Hessian is not positive on the steps that the equations allow."""
    constants, settings = space + program.constants, space + program.settings
    cost = space + program.scratch
    scratch = cost + program.columns**2
    for block in range(program.blocks - 1, -1, -1):
        for point in range(POINTS):
            at = POINTS * block + point
            data = space + (program.data + at * program.data_size)
            here = iterate + at * program.point_size
            local = local_model(program, space, block, point)
            call(program.expand, (constants, settings, data, here, local))
        linearise(program, space, iterate, block)
        factors, maps = factors_of(program, space, block), maps_of(program, space, block)
        eliminate(factors, POINTS * program.states, maps, program.columns)
        condense(program, space, block, cost)
        for lane in range(WIDTH - 1, -1, -1):
            stage = 1 + WIDTH * block + lane
            gather(program, space, stage, cost, maps, lane)
            add_cost_to_go(program, space, stage, scratch)
            if not minimise(program, space, stage):
                return False
    first = int64(0)  # As a literal, it would compile each callee again.
    begin(program, space, iterate)
    state_start(program, space, stage_at(program, space, first))
    add_cost_to_go(program, space, first, scratch)
    return minimise(program, space, first)


@kernel
def recover(program: Any, space: Any, block: int, values: Any, costates: Any) -> None:
    """Each point's step and new multipliers, from its cell's values and the costates after it."""
    n, variables, columns = program.states, program.variables, program.columns
    maps, pulls = maps_of(program, space, block), costates + n
    pattern = integers(program.pattern, 2 * program.jacobian_size)
    steps = space + (program.step + POINTS * block * program.point_size)
    for point in range(POINTS):
        step = steps + point * program.point_size
        gradient = local_model(program, space, block, point)
        for variable in range(variables):
            row, total = maps + (POINTS * variable + point) * columns, zeros_like(space)
            for a in range(columns):
                total += row[a] * values[a]
            step[variable], pulls[POINTS * variable + point] = total, gradient[variable]
        hessian = gradient + (variables + program.jacobian_size)
        for entry in range(program.hessian_size):
            row_of, by = pattern[2 * entry], pattern[2 * entry + 1]
            pulls[POINTS * row_of + point] += hessian[entry] * step[by]
    for state in range(n):
        pulls[POINTS * (state + 1) - 1] += costates[state]
    solve_transposed(factors_of(program, space, block), POINTS * n, pulls)
    for point in range(POINTS):
        multipliers = steps + (point * program.point_size + variables + n)
        for state in range(n):
            multipliers[state] = pulls[POINTS * state + point]


@kernel
def summary(tallies: Any) -> tuple[float, ...]:
    """Over all lanes."""
    found = doubles(tallies, 0)
    for i in range(TALLIES):
        lanes, total = doubles(tallies, i * WIDTH), 0.0
        for lane in range(WIDTH):
            total = total + lanes[lane] if i < SUMS else max(total, lanes[lane])
        found[i] = total
    return found[0], found[1], found[2], found[3], found[4], found[5]


@kernel
def newton_step(program: Any, space: Any) -> Direction:
    """Fill `step`. Its slope is NaN if the Hessian needs a larger shift."""
    iterate, columns = space + program.iterate, program.columns
    if not sweep_backward(program, space, iterate):
        return Direction(nan, nan, nan, nan, nan, nan)
    constants, settings = space + program.constants, space + program.settings
    tallies = space + program.scratch
    values = doubles(tallies + TALLIES, 0)
    block_values = tallies + (TALLIES + program.chunks)
    costates = block_values + columns
    for i in range(TALLIES + program.chunks):
        tallies[i] = 0.0
    values[0], first = 1.0, int64(0)
    choose(program, space, first, values)
    advance(program, space, first, values, doubles(costates, 0))
    for block in range(program.blocks):
        for lane in range(WIDTH):
            stage = 1 + WIDTH * block + lane
            choose(program, space, stage, values)
            home, own = integers(program.home, stage * columns), doubles(block_values, lane)
            for a in range(columns):
                own[a * WIDTH] = values[home[a]]
            advance(program, space, stage, values, doubles(costates, lane))
        recover(program, space, block, block_values, costates)
        for at in range(POINTS * block, POINTS * (block + 1)):
            data = space + (program.data + at * program.data_size)
            here = iterate + at * program.point_size
            move = space + (program.step + at * program.point_size)
            rest = move + (program.variables + 2 * program.states)
            call(program.complete, (constants, settings, data, here, move, tallies, rest, tallies))
    return Direction(*summary(tallies))


@kernel
def attempt(program: Any, space: Any) -> Outcome:
    """Fill `trial`, along the step."""
    n, size, iterate_at, trial_at = (
        program.states,
        program.point_size,
        program.iterate,
        program.trial,
    )
    constants, settings = space + program.constants, space + program.settings
    tallies = space + program.scratch
    entering = tallies + TALLIES
    for i in range(TALLIES):
        tallies[i] = 0.0
    for block in range(program.blocks):
        for at in range(POINTS * block, POINTS * (block + 1)):
            data = space + (program.data + at * program.data_size)
            here, move = space + (iterate_at + at * size), space + (program.step + at * size)
            trial = space + (trial_at + at * size)
            call(program.attempt, (constants, settings, data, here, move, tallies, trial, tallies))
        cells = space + (trial_at + POINTS * block * size)
        if block == 0:
            begin(program, space, cells)
        for state in range(n):
            lanes, ends = doubles(entering, 0), doubles(cells + ((POINTS - 1) * size + state), 0)
            before = doubles(cells + (state - size), WIDTH - 1)
            lanes[0] = before[0] if block else doubles(space + (program.origin + state), 0)[0]
            for lane in range(1, WIDTH):
                lanes[lane] = ends[lane - 1]
            first = entering[0] * space[program.keep + block * n + state]
            for point in range(POINTS):
                slopes, slope = doubles(program.slopes, (1 + POINTS) * point), zeros_like(space)
                for other in range(POINTS):
                    slope += slopes[1 + other] * (cells[other * size + state] - first)
                defect = point * size + program.variables + state
                cells[defect] -= slope
                tallies[0] += abs(cells[defect])
    return Outcome(*summary(tallies))
