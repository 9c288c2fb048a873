"""What the equations of a problem depend on, without its values, and the rules they must obey."""

import graphlib
from bisect import bisect_left
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import casadi as ca

from hcvopt.errors import ProblemError
from hcvopt.model.expression import canonical
from hcvopt.model.indices import stem_of
from hcvopt.model.schema import BY_CELL
from hcvopt.model.sections import Derived
from hcvopt.model.strata import Strata

_AS_STATED = (
    "start_time",
    "steady_start",
    "indices",
    "flows",
    "dynamics",
    "objective",
    "constraints",
)

# These keys of [economics] hold text. The others hold formulas.
_ECONOMIC_NOTES = ("cost_unit", "effect_unit", "perspective")


def structure_of(sections: Mapping[str, Any], strata: Strata) -> dict[str, Any]:
    """Plain data, from which a Graph is built."""
    structure: dict[str, Any] = {name: list(sections[name]) for name in (*BY_CELL, "definitions")}
    structure |= {name: sections[name] for name in _AS_STATED}
    structure |= {"axes": strata.axes, "formulas": [*_formulas(sections)]}
    structure["bounds"] = [*_bounds(sections, "decisions"), *_bounds(sections, "controls")]
    structure["epidemic"] = {  # A flow goes by the cells that it enters, whatever its indices.
        key: {state: text for state, text in texts.items() if text not in sections["flows"]}
        for key, texts in sections["epidemic"].items()
        if key != "infected"
    }
    economics = {k: v for k, v in sections["economics"].items() if k not in _ECONOMIC_NOTES}
    economics |= {f"costs.{name}": text for name, text in economics.pop("costs", {}).items()}
    structure["economics"] = {f"economics.{key}": text for key, text in economics.items()}
    return structure


def _formulas(sections: Mapping[str, Any]) -> Iterator[tuple[str, str, list[int]]]:
    """The place and text of each formula that has a name, and the slots that it gives a value."""
    for name, text in sections["definitions"].items():
        yield f"definitions.{name}", text, []
    for name, flow in sections["flows"].items():
        key = "rate" if "rate" in flow else "amount"
        yield f"flows.{name}.{key}", flow[key], []
    slots: dict[tuple[str, str], list[int]] = {}
    for section, first in (("states", 0), ("parameters", len(sections["states"]))):
        for slot, (name, value) in enumerate(sections[section].items(), first):
            if isinstance(value, Derived):
                slots.setdefault((f"{section}.{stem_of(name)}", value.formula), []).append(slot)
    yield from ((*key, each) for key, each in slots.items())


def _bounds(sections: Mapping[str, Any], section: str) -> list[tuple[str, str, int, list[str]]]:
    cells: dict[tuple[str, str, int], list[str]] = {}
    for name, ends in sections[section].items():
        for side, end in enumerate(ends):
            if isinstance(end, Derived):
                cells.setdefault((f"{section}.{stem_of(name)}", end.formula, side), []).append(name)
    return [(*key, names) for key, names in cells.items()]


def check_names(structure: Mapping[str, Any]) -> None:
    owner: dict[str, str] = {}
    for section in (*BY_CELL, "definitions", "flows"):
        for name in dict.fromkeys(map(stem_of, structure[section])):
            if (first := owner.get(canonical(name))) is not None:
                raise ProblemError(f"{section}.{name}: this name is used twice, also in {first}.")
            owner[canonical(name)] = section


def in_order(
    needs: Mapping[str, list[str]], places: Mapping[str, str], stratified: bool
) -> tuple[str, ...]:
    inner = {key: [name for name in names if name in needs] for key, names in needs.items()}
    try:
        return tuple(graphlib.TopologicalSorter(inner).static_order())
    except graphlib.CycleError as error:
        cycle = error.args[1][::-1]
        message = f"circular definition: {' uses '.join(cycle[:20])}."
        hint = " One cell cannot use another of its name." * (len(cycle) == 2 and stratified)
        raise ProblemError(f"{places[cycle[0]]}: {message}{hint}") from None


def forbid(values: Sequence[tuple[str, ca.SX]], symbols: ca.SX, rule: str) -> None:
    """Each test takes time for every symbol, so the values at all places are tested together."""
    parts = [ca.SX(0, 1), *(value for _, value in values)]

    def reached(count: int) -> bool:
        return ca.depends_on(ca.vertcat(*parts[: count + 2]), symbols)

    if reached(len(values)):
        first = bisect_left(range(len(values)), True, key=reached)
        raise ProblemError(f"{values[first][0]}: {rule}.")
