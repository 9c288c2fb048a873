"""The sweep of second order: a Newton step on the whole mesh, and a trial along it.

The backward sweep condenses each cell and finds its feedback law. The forward sweep applies the
laws, and recovers each point's step and multipliers. See layout.py.
"""

from math import nan
from typing import Any

from numba import int64

from hcvopt_kernels.lanes import kernel, zeros_like
from hcvopt_kernels.memory import call, doubles, integers
from hcvopt_kernels.newton.condensing import (
    condense,
    eliminate,
    factors_of,
    linearise,
    local_model,
    maps_of,
    solve_transposed,
    triple,
)
from hcvopt_kernels.newton.layout import POINTS, SUMS, TALLIES, WIDTH, Direction, Outcome
from hcvopt_kernels.newton.riccati import (
    add_cost_to_go,
    advance,
    choose,
    leaving_of,
    minimise,
    scatter,
    stage_at,
)


@kernel
def tell(program: Any, space: Any, settings: Any) -> None:
    """Give the routines their Settings."""
    numbers = doubles(space + program.settings, 0)
    for i in range(len(settings)):
        numbers[i] = settings[i]


@kernel
def begin(program: Any, space: Any, iterate: Any) -> None:
    """Fill `origin` from the first cell of this iterate."""
    constants = space + program.constants
    settings = space + program.settings
    size = program.point_size
    points = iterate, iterate + size, iterate + 2 * size
    call(program.begin, (constants, settings, *points, space + program.origin))


@kernel
def state_start(program: Any, space: Any, start: Any) -> None:
    """The first stage: how the constants move the initial states, and bend the cost by that."""
    n, fixed, stride = program.states, program.fixed, program.chunks * WIDTH
    for i in range(program.stage_size):
        start[i] = 0.0
    for by in range(fixed):
        found = space + (program.origin + n + by * (n + fixed))
        slopes, bends = doubles(leaving_of(program, start), 1 + n + by), doubles(start, 1 + n + by)
        for state in range(n):
            slopes[state * stride] = doubles(found + state, 0)[0]
        for row in range(n, n + fixed):
            bends[(1 + row) * stride] = doubles(found + row, 0)[0]


@kernel
def sweep_backward(program: Any, space: Any, iterate: Any) -> bool:
    """False if the Hessian is not positive on the steps that the equations allow."""
    constants, settings = space + program.constants, space + program.settings
    cost = scratch = space + program.scratch
    for block in range(program.blocks - 1, -1, -1):
        for point in range(POINTS):
            at = POINTS * block + point
            data = space + (program.data + at * program.data_size)
            here = iterate + at * program.point_size
            local = local_model(program, space, block) + point * program.local_size
            call(program.expand, (constants, settings, data, here, local))
        linearise(program, space, iterate, block)
        maps = maps_of(program, space, block)
        eliminate(program, factors_of(program, space, block), maps)
        condense(program, space, block, cost)
        scatter(program, space, block, cost, maps)
        for stage in range(WIDTH * (block + 1), WIDTH * block, -1):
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
    n, variables, size = program.states, program.variables, program.point_size
    pulls, local = costates + n, local_model(program, space, block)
    steps = space + (program.step + POINTS * block * size)
    for variable in range(variables):
        span, own = integers(program.span, 2 * variable), pulls + POINTS * variable
        column = maps_of(program, space, block) + POINTS * (variable * program.columns + span[0])
        a = b = c = zeros_like(space)
        for at in range(span[0], span[1]):
            value = values[at]
            a, b, c = a + column[0] * value, b + column[1] * value, c + column[2] * value
            column = column + POINTS
        steps[variable], steps[size + variable], steps[2 * size + variable] = a, b, c
        own[0], own[1], own[2] = triple(local + variable, program.local_size)
    for entry in range(variables + program.jacobian_size, program.local_size):
        place = integers(program.pattern, 2 * (entry - variables))
        for point in range(POINTS):
            bend = local[point * program.local_size + entry]
            pulls[POINTS * place[0] + point] += bend * steps[point * size + place[1]]
    for state in range(n):
        pulls[POINTS * (state + 1) - 1] += costates[state]
    solve_transposed(program, factors_of(program, space, block), pulls)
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
    values, costates = tallies + TALLIES, tallies + (TALLIES + program.chunks)
    in_lanes, numbers = costates + program.chunks, doubles(values, 0)
    for i in range(TALLIES + program.chunks):
        tallies[i] = 0.0
    numbers[0], first = 1.0, int64(0)
    choose(program, space, first, numbers)
    advance(program, space, first, values, costates)
    for block in range(program.blocks):
        for lane in range(WIDTH):
            stage, own = 1 + WIDTH * block + lane, doubles(in_lanes, lane)
            choose(program, space, stage, numbers)
            for a in range(columns):
                own[a * WIDTH] = numbers[a]
            advance(program, space, stage, values, costates)
            for state in range(program.states):
                own[(columns + state) * WIDTH] = doubles(costates, 1)[state]
        recover(program, space, block, in_lanes, in_lanes + columns)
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
    n = program.states
    size = program.point_size
    iterate_at = program.iterate
    trial_at = program.trial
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
            first = entering[0] * space[program.keep + block * program.variables + state]
            for point in range(POINTS):
                slopes, slope = doubles(program.slopes, (1 + POINTS) * point), zeros_like(space)
                for other in range(POINTS):
                    slope += slopes[1 + other] * (cells[other * size + state] - first)
                defect = point * size + program.variables + state
                cells[defect] -= slope
                tallies[0] += abs(cells[defect])
    return Outcome(*summary(tallies))
