"""The disease-free state: where a population settles once its infected are made susceptible."""

from collections.abc import Mapping
from typing import Any

import casadi as ca
import numpy as np

from hcvopt.analysis.frozen import Frozen, Function, function_of, held_symbols, tallies
from hcvopt.errors import ProblemError, suggestion
from hcvopt.model import sections
from hcvopt.model.epidemic import by_state, infected_cells, new_infections
from hcvopt.model.graph import Graph, per_graph
from hcvopt.model.indices import stem_of
from hcvopt.model.problem import Problem

_ADVICE = (
    "To compute R0 at a state of your choice, give it: disease_free={{'{0}': VALUE}} in Python, "
    "--disease-free {0}=VALUE on the command line, or disease_free = {{ {1} = VALUE }} under "
    "[epidemic]. VALUE is a number, or a formula in quotes."
)


class NoDiseaseFreeState(ProblemError):
    """The model, as it stands, has no state at which to compute R0."""


def infected_mask(problem: Problem) -> np.ndarray:
    return np.isin(list(problem.states), infected_cells(problem))


def new_infection_texts(problem: Problem) -> tuple[str, ...]:
    """The rate of new infections into each state. Raises if the problem does not say."""
    for key in ("infected", "new_infections"):
        if not problem.epidemic.get(key):
            raise ProblemError(
                f"epidemic.{key}: missing. R0 needs the infected states and the rate of new "
                'infections into each, as in [epidemic] infected = ["E", "I"] and '
                'new_infections = { E = "beta*S*I/N" }.'
            )
    texts = new_infections(problem)
    return tuple(texts.get(name, "0") for name in problem.states)


def disease_free_states(model: Frozen, given: Any = None) -> tuple[np.ndarray, list[str]]:
    """The state of each case, and for each the reason why it has none, or else "".

    States that are `given`, here or in the problem, are held. The others settle.
    """
    problem = model.problem
    infected, names = infected_mask(problem), np.array(list(problem.states))
    start = _all_susceptible(model)
    chosen = given_states(problem, given)
    held = np.isin(names, list(chosen))
    if chosen:
        texts = tuple(chosen.get(name, "0") for name in problem.states)
        values = model.evaluate(_formulas(problem.graph, texts), model.start)[0][..., 0]
        start[:, held] = values[:, held]
    unusable = held & (~np.isfinite(start) | (start < 0) | (infected & (start != 0)))
    for i in np.flatnonzero(unusable.all(axis=0)):
        rule = "0, as it is infected" if infected[i] else "a number from 0 up"
        raise ProblemError(f"disease_free.{names[i]}: is {start[0, i]:g}, but must be {rule}.")
    x, at_rest = model.settled(start, ~infected & ~held)
    rates = model.rates(x)
    counting = tallies(problem.graph) & ~held & (rates != 0)
    x[counting] = start[counting]
    imported = infected & (np.abs(rates) > 0) & (not chosen)
    negative = (x < 0) & (model.start >= 0) & ~tallies(problem.graph)
    extinct: Any = start.any(axis=1) & ~x.any(axis=1)

    def reason(row: int) -> str:
        i = np.abs(np.where(tallies(problem.graph) | infected, 0, x[row] - start[row])).argmax()
        if imported[row].any():
            cause = f"{names[imported[row].argmax()]} changes even when nobody is infected"
        elif negative[row].any():
            cause = f"without infection {names[(i := negative[row].argmax())]} turns negative"
        elif extinct[row]:
            cause = "without infection the population dies out"
        elif not np.isfinite(rates[row]).all():
            i = np.isfinite(rates[row]).argmin()
            cause = f"without infection dynamics.{names[i]} is undefined"
        elif x[row, i] > 1e6 * start[row, i]:
            cause = f"without infection {names[i]} grows without bound"
        else:
            cause = f"without infection {names[i]} never settles"
        advice = _ADVICE.format(names[i], f'"{names[i]}"' if "[" in names[i] else names[i])
        if imported[row].any():
            advice = f"If infection comes in from outside, set that rate to 0. {advice}"
        return f"No disease-free equilibrium exists: {cause}. {advice}"

    failed = ~at_rest | extinct | (unusable | imported | negative).any(axis=1)
    return x, [reason(row) if failed[row] else "" for row in range(len(x))]


def given_states(problem: Problem, given: Any) -> Mapping[str, str]:
    """The formulas for the disease-free state: those `given`, over the problem's own."""
    own = by_state(problem, problem.epidemic.get("disease_free", {}), "epidemic.disease_free")
    if given is None:
        return own
    chosen = sections.table_of(sections.formula, names=False)(given, "disease_free")
    for name in chosen:
        if problem.graph.strata.cells(name, "disease_free")[0] not in problem.states:
            hint = suggestion(name, map(stem_of, problem.states))
            raise ProblemError(f"disease_free: '{name}' is not a state.{hint}")
    return own | by_state(problem, chosen, "disease_free")


@per_graph
def _formulas(graph: Graph, texts: tuple[str, ...]) -> Function:
    return function_of(graph, ca.vertcat(*map(graph.lower, texts)))


def _all_susceptible(model: Frozen) -> np.ndarray:
    """The initial states, with each infected person back in the state in which they were infected.

    Who comes from where is read off the first case, so that nearby cases differ smoothly.
    """
    infected = infected_mask(model.problem)
    start = np.where(infected, 0.0, model.start)
    with np.errstate(all="ignore"):
        feeds = _feeds(model[:1])
    # Where several states feed one, each gets back its share of the new infections.
    sizes = np.abs(start) + 1e-100
    return start + sizes * (_safe_ratio(model.start, sizes @ feeds.T) @ feeds)


def _feeds(model: Frozen) -> np.ndarray:
    """[i, j]: the rate per head at which uninfected state j supplies infected state i."""
    problem = model.problem
    infected, texts = infected_mask(problem), new_infection_texts(problem)
    size = np.abs(model.start).max() or 1.0
    # Full control may stop all infection, and hide the routes that it would take.
    model = Frozen(problem, model.start, _inside_bounds(model))
    mixed = np.where(infected, 1e-3 * size, np.abs(model.start[0]) + 1e-3 * size)

    def gains(points: np.ndarray) -> np.ndarray:
        return np.nan_to_num(model.evaluate(_formulas(problem.graph, texts), points)[0][..., 0])

    # A susceptible state is one that people leave faster when there is infection about.
    emptied = mixed * (1 - np.eye(len(mixed)))
    loss = [
        np.diag(model.rates(emptied * keep)) - model.rates((mixed * keep)[None])[0]
        for keep in (np.ones_like(infected), ~infected)
    ]
    hazard = np.nan_to_num((loss[0] - np.nan_to_num(loss[1])) / mixed)
    susceptible = ~infected & (hazard > 1e-12 * np.abs(loss[0] / mixed))
    alone = np.where(susceptible, np.diag(mixed), mixed)
    caught = np.where(susceptible[:, None] & (gains(alone) > 0), gains(alone), 0)
    feeds = (_safe_ratio(caught, caught.sum(axis=1, keepdims=True)) * hazard[:, None]).T

    # Later stages of infection take after the nearest stages that lead to them.
    moves = _moves(model, np.where(infected, 1e-9 * mixed, mixed), texts) * np.outer(
        infected, infected
    )
    while (reached := ~feeds.any(axis=1) & (moves @ feeds).any(axis=1)).any():
        feeds[reached] = (moves @ feeds)[reached]
    return feeds


def _inside_bounds(model: Frozen) -> np.ndarray:
    """The held values, with each control a little way inside its bounds."""
    held = model.held.copy()
    first = 1 + len(model.problem.inputs)
    for i, (low, high) in enumerate(model.problem.controls.values(), first):
        if np.isfinite(high - low):
            held[:, i] += 1e-9 * ((low + high) / 2 - held[:, i])
    return held


def _moves(model: Frozen, x: np.ndarray, texts: tuple[str, ...]) -> np.ndarray:
    """[i, j]: the rate per head at which people move from state j to state i.

    Shedding into a reservoir moves nobody. It shows where a state's loss does not equal what the
    others gain from it: as a gain above that loss, as the whole surplus, or by having none of the
    parameters of that loss.
    """
    function, unrelated = _transitions(model.problem.graph, texts)
    slopes = np.nan_to_num(model.evaluate(function, x[None])[0][0])
    gains, loss = np.maximum(slopes, 0), -np.diag(slopes)
    surplus, noise = gains.sum(axis=0) - loss, 1e-6 * np.abs(loss)
    spare = np.abs(gains - surplus) <= noise
    # A count of cases repeats a true move, and is then the spare one.
    spare &= ~spare[~infected_mask(model.problem)].any(axis=0)
    shed = (np.abs(surplus) > noise) & ((gains > loss + noise) | spare | unrelated)
    return np.where(shed, 0, gains)


@per_graph
def _transitions(graph: Graph, texts: tuple[str, ...]) -> tuple[Function, np.ndarray]:
    moves = ca.jacobian(graph.rates - ca.vertcat(*map(graph.lower, texts)), graph.x)
    pattern = ca.jacobian_sparsity(ca.vertcat(*moves.nonzeros()), held_symbols(graph))
    entries = list(zip(*moves.sparsity().get_triplet(), strict=True))
    uses: dict[tuple[int, int], set[int]] = {entry: set() for entry in entries}
    for entry, symbol in zip(*pattern.get_triplet(), strict=True):
        uses[entries[entry]].add(symbol)
    unrelated = np.zeros(moves.shape, dtype=bool)
    for (i, j), own in uses.items():
        unrelated[i, j] = own and (lost := uses.get((j, j))) and own.isdisjoint(lost)
    return function_of(graph, moves), unrelated


def _safe_ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    return np.divide(top, bottom, out=np.zeros_like(top), where=bottom > 0)
