"""The [epidemic] section, cell by cell."""

from collections.abc import Mapping

import numpy as np

from hcvopt.model.graph import Graph, per_graph
from hcvopt.model.statement import Statement


def infected_cells(problem: Statement) -> list[str]:
    names, strata = problem.epidemic.get("infected", ()), problem.graph.strata
    return [cell for name in names for cell in strata.cells(name, "epidemic.infected")]


def by_state(problem: Statement, texts: Mapping[str, str], place: str) -> dict[str, str]:
    """A formula without indices for each cell that the keys pick."""
    found: dict[str, str] = {}
    for key, text in texts.items():
        found |= _cell_by_cell(problem.graph, key, text, place)
    return found


def new_infections(problem: Statement) -> dict[str, str]:
    return by_state(problem, problem.epidemic.get("new_infections", {}), "epidemic.new_infections")


@per_graph
def _cell_by_cell(graph: Graph, key: str, text: str, place: str) -> dict[str, str]:
    if arrivals := _arrivals(graph, key, text):
        return arrivals
    ((slots, _),) = graph.for_states({key: text}, place)
    indices, axes = graph.strata.indices, graph.array(text).axes
    texts = indices.names(f"({text})" if axes else text, axes)
    state = graph.flows.end(key).state
    positions = indices.repeat(axes, state.axes)[slots - state.slots[0]]
    return {graph.states[slot]: texts[i] for slot, i in zip(slots, positions, strict=True)}


def _arrivals(graph: Graph, key: str, flow: str) -> dict[str, str]:
    """What a flow brings to each cell, if it enters these and all its sources feed them alike."""
    arrows = [arrow for arrow in graph.flows.arrows if arrow.flow == flow]
    if not arrows or (arriving := arrows[0].arriving) is None:
        return {}
    slots, axes = graph.flows.slots(graph.flows.end(key)), arrows[0].axes
    alike = all(a.axes == axes and np.all(a.arriving == arriving) for a in arrows)
    if not (alike and np.isin(slots, arriving).any()):
        return {}
    names = np.array(graph.strata.indices.names(flow, axes))
    return {graph.states[slot]: " + ".join(names[arriving == slot]) or "0" for slot in slots}
