"""What a problem states, section by section, for the code that checks or describes it."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

from hcvopt.model.graph import Graph
from hcvopt.model.indices import stem_of


@dataclass(frozen=True, init=False, repr=False, eq=False)
class Statement:
    """The sections of a problem file, checked and frozen. `Problem` adds what can be done.

    States, parameters, decisions, controls and inputs are held by cell, as in `S[high,old]`.
    """

    name: str
    description: str
    citation: str
    time_unit: str
    start_time: float
    horizon: float | tuple[float, float]
    periods: int | tuple[float, ...] | None
    steady_start: bool
    indices: Mapping[str, tuple[str, ...]]
    states: Mapping[str, float]
    parameters: Mapping[str, float]
    decisions: Mapping[str, tuple[float, float]]
    controls: Mapping[str, tuple[float, float]]
    inputs: Mapping[str, Mapping[str, Any]]
    definitions: Mapping[str, str]
    flows: Mapping[str, Mapping[str, Any]]
    dynamics: Mapping[str, str]
    objective: Mapping[str, str]
    constraints: Mapping[str, Any]
    epidemic: Mapping[str, Any]
    economics: Mapping[str, Any]
    strategies: Mapping[str, Mapping[str, float]]
    scenarios: Mapping[str, Mapping[str, float]]
    units: Mapping[str, str]
    meanings: Mapping[str, str]
    sources: Mapping[str, Mapping[str, str]]

    @property
    def graph(self) -> Graph:
        """The CasADi expressions behind this problem. Internal: it may change in any release."""
        return self.__dict__["_graph"]


SECTIONS = tuple(field.name for field in fields(Statement))


def places(problem: Statement) -> dict[str, Any]:
    """What stands at each place that can have a source, such as `dynamics.S`."""
    found: dict[str, Any] = {}
    pending = [(key, getattr(problem, key)) for key in SECTIONS if key != "sources"]
    for place, value in pending:
        found[place] = getattr(value, "formula", value)
        if isinstance(value, Mapping):
            pending += [(f"{place}.{key}", item) for key, item in value.items()]
    for place in [place for place in found if "[" in place]:
        found.setdefault(stem_of(place), []).append(found[place])
    return found
