"""The next-generation matrices of a problem, and R0 in closed form where there is one."""

from collections.abc import Iterator
from functools import reduce
from itertools import combinations

import numpy as np
import sympy as sp

from hcvopt.analysis.disease_free import given_states
from hcvopt.analysis.frozen import constant_levels
from hcvopt.analysis.reproduction_number import r0
from hcvopt.documents.algebra import Algebra, Max, Name
from hcvopt.documents.notation import MAX_COLUMNS, Block, Equation, Heading, Sentence, formula
from hcvopt.errors import ProblemError
from hcvopt.model.epidemic import infected_cells, new_infections

# Cramer's rule on more unknowns that all depend on each other fills pages.
_MAX_COUPLED = 4
_MAX_INFECTED = 30
_MAX_MATRIX_WIDTH = 85


def next_generation(algebra: Algebra) -> Iterator[Block]:
    epidemic = algebra.problem.epidemic
    if not (epidemic.get("infected") and epidemic.get("new_infections")):
        return
    infected = algebra.symbols(infected_cells(algebra.problem))
    yield Heading("Next-generation matrices")
    free = _disease_free(algebra, infected)
    yield Sentence(f"Counted as infected: {_slots(infected)}.", infected)
    texts = new_infections(algebra.problem)
    gains = [algebra.read(texts.get(x.label, "0"), "epidemic") for x in infected]
    losses = [gain - algebra.rates[x] for gain, x in zip(gains, infected, strict=True)]
    gain, loss = (_jacobian(algebra, flows, infected) for flows in (gains, losses))
    entries = sp.Tuple(*gain.values(), *loss.values())
    if entries.has(sp.nan, sp.zoo):
        yield Sentence("The flows have no derivative where these are zero, so R0 is undefined.")
        return
    yield from _state_of_health(algebra, free, entries.free_symbols)
    F, V, R0 = (
        algebra.fresh("F", "F_new"),
        algebra.fresh("V", "V_out"),
        algebra.fresh("R0", "Rzero"),
    )
    yield Sentence(
        "There, {} holds the derivatives of the new infections and {} those of the other flows "
        "out of the infected states, with respect to those states.",
        (F, V),
    )
    exits = list(dict.fromkeys(rate for rate in loss.diagonal() if rate.is_Add and loss.rows > 1))
    names = algebra.family(("k", "d"), (f"_{i + 1}" for i in range(len(exits))))
    named = dict(zip(exits, names, strict=True))
    yield from map(Equation, names, exits)
    for i, rate in enumerate(loss.diagonal()):
        loss[i, i] = named.get(rate, rate)
    yield from _matrix(algebra, F, gain)
    yield from _matrix(algebra, V, loss)
    yield Sentence("{} is the spectral radius of {} times the inverse of {}.", (R0, F, V))
    if (radius := _spectral_radius(gain, loss)) is None:
        yield Sentence("It has no short closed form for this model.")
    else:
        yield Equation(R0, radius)
    try:
        value = sp.Float(f"{r0(algebra.problem):.7g}")
    except ProblemError as error:
        yield Sentence("It has no value for this problem. {}", [str(error)])
    else:
        resting = " and no intervention" * bool(algebra.controls)
        yield Sentence(f"With the problem's values{resting}, {{}} is {{}}.", (R0, value))


def _slots(names: list[Name]) -> str:
    return ", ".join("{}" for _ in names)


def _jacobian(algebra: Algebra, flows: list[sp.Expr], infected: list[Name]) -> sp.Matrix:
    columns = {state: j for j, state in enumerate(infected)}
    healthy = dict.fromkeys(infected, sp.S.Zero)
    entries = {}
    for i, flow in enumerate(flows):
        for state in algebra.reach(flow) & columns.keys():
            slope = algebra.expanded(algebra.derivative(flow, state), algebra.states)
            entries[i, columns[state]] = _tidy(slope.xreplace(healthy))
    return sp.SparseMatrix(len(flows), len(infected), entries)


def _tidy(value: sp.Expr) -> sp.Expr:
    """The same value, rid of terms that cancel although they are written differently."""
    if not value.is_Add or sp.count_ops(value) > 60:
        return value
    return min(value, sp.expand_mul(value), key=sp.count_ops)


def _disease_free(algebra: Algebra, infected: list[Name]) -> dict[Name, sp.Expr | None]:
    """The value of each uninfected state: as given, or else where its rate fixes it, or None."""
    given = given_states(algebra.problem, None)
    known = dict.fromkeys(infected, sp.S.Zero)
    others = [x for x in algebra.states if x not in known]
    stated = {x: algebra.read(given[x.label], "epidemic") for x in others if x.label in given}
    # A state that only counts events has no equilibrium, and needs none.
    needed = set().union(*map(algebra.reach, algebra.rates.values()))
    unknown = [x for x in others if x not in stated and x in needed]
    values = None
    if 0 < len(unknown) <= MAX_COLUMNS:
        rates = sp.Matrix([algebra.expanded(algebra.rates[x], algebra.states) for x in unknown])
        rates = rates.xreplace(known)
        matrix, varying = rates.jacobian(unknown), {algebra.t, *algebra.inputs}
        linear = not matrix.has(*unknown) and varying.isdisjoint(algebra.reach(rates))
        if linear and not _is_singular_at_rest(algebra, matrix):
            values = _solve(-matrix, rates.xreplace(dict.fromkeys(unknown, sp.S.Zero)))
    solved = {} if values is None else dict(zip(unknown, values, strict=True))
    return {**stated, **dict.fromkeys(unknown), **solved}


def _is_singular_at_rest(algebra: Algebra, matrix: sp.Matrix) -> bool:
    """dS/dt = -u*S seems to fix S at 0, but without intervention it fixes nothing."""
    levels = map(sp.Float, constant_levels(algebra.problem, None))
    rest = dict(zip(algebra.controls + algebra.decisions, levels, strict=True))
    values = [algebra.value(algebra.expanded(entry, rest).xreplace(rest)) for entry in matrix]
    if None in values:
        return False
    return np.linalg.matrix_rank(np.array(values, float).reshape(matrix.shape)) < matrix.rows


def _state_of_health(
    algebra: Algebra, free: dict[Name, sp.Expr | None], used: set[Name]
) -> Iterator[Block]:
    fixed = [Equation(x, value) for x, value in free.items() if value is not None]
    yield Sentence("In the disease-free state no one is infected" + (", and" if fixed else "."))
    yield from fixed
    if left := [x for x, value in free.items() if value is None and x in used]:
        yield Sentence(f"Below, take {_slots(left)} at that state.", left)


def _matrix(algebra: Algebra, name: Name, matrix: sp.Matrix) -> Iterator[Block]:
    """A matrix whole if it fits on a page, or else entry by entry."""
    widths = (2 + max(map(len, map(formula, matrix.col(j)))) for j in range(matrix.cols))
    if matrix.cols == 1:
        yield Equation(name, matrix[0])
    elif matrix.cols <= MAX_COLUMNS and sum(widths) <= _MAX_MATRIX_WIDTH:
        yield Equation(name, sp.ImmutableMatrix(matrix))
    else:
        entries = sorted(matrix.todok().items())
        gap = "_" * (matrix.cols > 9)
        names = algebra.family([name.label], (f"_{i + 1}{gap}{j + 1}" for (i, j), _ in entries))
        yield Sentence("By row and column, the entries of {} that are not zero are", [name])
        yield from (Equation(at, value) for at, (_, value) in zip(names, entries, strict=True))


def _solve(matrix: sp.Matrix, right: sp.Matrix) -> sp.Matrix | None:
    """matrix^-1 right, block by block, or None if that is singular or too long to read."""
    result = sp.zeros(*right.shape)
    for block in matrix.strongly_connected_components():  # Each follows those that it needs.
        if len(block) > _MAX_COUPLED:
            return None
        own = matrix.extract(block, block)
        determinant = own.det(method="berkowitz") if len(block) > 1 else own[0]
        if sp.expand(determinant) == 0:
            return None
        values = own.adjugate() if len(block) > 1 else sp.eye(1)
        values = values * (right[block, :] - matrix[block, :] * result)
        if sp.count_ops(values) > 500:
            return None
        for i, row in enumerate(block):
            result[row, :] = values[i, :].applyfunc(lambda value, by=determinant: value / by)
    return result


def _spectral_radius(gain: sp.Matrix, loss: sp.Matrix) -> sp.Expr | None:
    # Only the states that new infections enter give eigenvalues other than zero.
    entered = sorted({i for i, _ in gain.todok()})
    if not entered:
        return sp.S.Zero
    if len(entered) > MAX_COLUMNS or gain.rows > _MAX_INFECTED:
        return None
    if (stays := _solve(loss, sp.eye(loss.rows)[:, entered])) is None:
        return None
    offspring = gain[entered, :] * stays
    radii = []
    for block in offspring.strongly_connected_components():
        part = offspring.extract(block, block)
        if len(block) == 1 or _has_rank_one(gain[[entered[i] for i in block], :]):
            radii.append(_factored(part.trace()))
        elif len(block) == 2:
            a, b, c, d = part
            radii.append((a + d) / 2 + sp.sqrt(((a - d) / 2) ** 2 + b * c))
        else:
            return None
    return reduce(Max, [radius for radius in radii if radius != 0] or [sp.S.Zero])


def _factored(total: sp.Expr) -> sp.Expr:
    """A sum with the factors that all its terms have taken out."""
    terms = sp.Add.make_args(total)
    common = sp.Mul(*set.intersection(*(set(sp.Mul.make_args(term)) for term in terms)))
    return total if len(terms) == 1 else common * sp.Add(*(term / common for term in terms))


def _has_rank_one(matrix: sp.Matrix) -> bool:
    used = [j for j in range(matrix.cols) if any(entry != 0 for entry in matrix.col(j))]
    minors = (
        matrix[i, j] * matrix[k, m] - matrix[i, m] * matrix[k, j]
        for i, k in combinations(range(matrix.rows), 2)
        for j, m in combinations(used, 2)
    )
    return all(minor == 0 or sp.expand(minor) == 0 for minor in minors)
