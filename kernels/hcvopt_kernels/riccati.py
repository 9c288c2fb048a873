"""The Riccati recursion over the stages. Here lanes lie along a matrix's rows. See newton_layout.

Column 0 stands for the number 1, so one matrix holds a cost's Hessian and its gradient.
"""

from typing import Any

from hcvopt_kernels.lanes import inlined, kernel
from hcvopt_kernels.memory import doubles, integers
from hcvopt_kernels.newton_layout import POINTS, WIDTH, Role

UNUSED, CARRIED, CHOSEN = map(int, Role)


@inlined
def stage_at(program: Any, space: Any, stage: int) -> Any:
    return space + (program.stages + stage * (program.columns + program.states) * program.chunks)


@inlined
def dot(a: Any, b: Any, count: int) -> float:
    total = 0.0
    for i in range(count):
        total += a[i] * b[i]
    return total


@kernel
def gather(program: Any, space: Any, stage: int, cost: Any, maps: Any, lane: int) -> None:
    """Copy one cell out of its lane, and add up the columns that share a value."""
    columns, stride = program.columns, program.chunks * WIDTH
    target, home = stage_at(program, space, stage), integers(program.home, stage * columns)
    for i in range((columns + program.states) * program.chunks):
        target[i] = 0.0
    entries = doubles(target, 0)
    for a in range(1, columns):
        row = doubles(cost, a * columns * WIDTH + lane)
        for b in range(a):
            entries[home[a] * stride + home[b]] += row[b * WIDTH]
            entries[home[b] * stride + home[a]] += row[b * WIDTH]
        entries[home[a] * (stride + 1)] += row[a * WIDTH]
    for state in range(program.states):
        row = doubles(maps, (POINTS * (state + 1) - 1) * columns * WIDTH + lane)
        for a in range(columns):
            entries[(columns + state) * stride + home[a]] += row[a * WIDTH]


@kernel
def add_cost_to_go(program: Any, space: Any, stage: int, scratch: Any) -> None:
    """Add the next stage's cost, as a function of this stage's columns."""
    n, columns, chunks = program.states, program.columns, program.chunks
    own, later = stage_at(program, space, stage), stage_at(program, space, stage + 1)
    role = integers(program.role, stage * columns)
    later_role = integers(program.role, (stage + 1) * columns)
    leaving, product, stride = own + columns * chunks, scratch + chunks, chunks * WIDTH
    unchanged = doubles(scratch, 0)
    for a in range(stride):
        unchanged[a] = a == 0 or (n < a < columns and later_role[a] == CARRIED)
    for a in range(1, columns):
        if later_role[a] == CARRIED:
            weights = doubles(later, a * stride + 1)
            for chunk in range(chunks):
                total = later[a * chunks + chunk] * scratch[chunk]
                for state in range(n):
                    total += weights[state] * leaving[state * chunks + chunk]
                product[a * chunks + chunk] = total
    for a in range(1, columns):
        if role[a] != UNUSED:
            weights = doubles(leaving, a)
            for chunk in range(chunks):
                total = own[a * chunks + chunk]
                if unchanged[a]:
                    total += product[a * chunks + chunk]
                for state in range(n):
                    total += weights[state * stride] * product[(1 + state) * chunks + chunk]
                own[a * chunks + chunk] = total


@kernel
def minimise(program: Any, space: Any, stage: int) -> bool:
    """Eliminate the chosen columns, whose rows become feedback laws. False if it is not convex."""
    columns, chunks, stride = program.columns, program.chunks, program.chunks * WIDTH
    own, role = stage_at(program, space, stage), integers(program.role, stage * columns)
    entries = doubles(own, 0)
    for chosen in range(columns - 1, 0, -1):
        if role[chosen] != CHOSEN:
            continue
        pivot = entries[chosen * (stride + 1)]
        if not pivot > 0.0:
            return False
        inverse = -1.0 / pivot
        for a in range(1, columns):
            if role[a] == CARRIED or (role[a] == CHOSEN and a < chosen):
                factor = inverse * entries[chosen * stride + a]
                for chunk in range(chunks):
                    own[a * chunks + chunk] += factor * own[chosen * chunks + chunk]
    # Unstable dynamics would amplify any asymmetry that rounding leaves.
    for a in range(2, columns):
        if role[a] == CARRIED:
            for b in range(1, a):
                entries[b * stride + a] = entries[a * stride + b]
    return True


@kernel
def choose(program: Any, space: Any, stage: int, values: Any) -> None:
    """Complete a stage's values by its feedback laws. Those not carried must be zero."""
    columns, stride = program.columns, program.chunks * WIDTH
    own, role = stage_at(program, space, stage), integers(program.role, stage * columns)
    for a in range(1, columns):
        if role[a] == CHOSEN:
            law = doubles(own, a * stride)
            values[a] = -dot(law, values, columns) / law[a]


@kernel
def advance(program: Any, space: Any, stage: int, values: Any, costates: Any) -> None:
    """Turn a stage's values into those that the next is given, and find the costates between."""
    n, columns, stride = program.states, program.columns, program.chunks * WIDTH
    own, later = stage_at(program, space, stage), stage_at(program, space, stage + 1)
    later_role = integers(program.role, (stage + 1) * columns)
    for state in range(n):
        costates[state * WIDTH] = dot(doubles(own, (columns + state) * stride), values, columns)
    for a in range(1, columns):
        if a <= n:
            values[a] = costates[(a - 1) * WIDTH]
        elif later_role[a] != CARRIED:
            values[a] = 0.0
    for state in range(n):
        costates[state * WIDTH] = dot(doubles(later, (1 + state) * stride), values, columns)
