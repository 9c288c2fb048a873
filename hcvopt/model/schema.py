"""What each section of a problem may hold."""

from collections.abc import Mapping
from functools import partial
from typing import Any

from hcvopt.errors import ProblemError
from hcvopt.model import sections as check
from hcvopt.model.flows import check_flow
from hcvopt.model.indices import Indices, split_name, stem_of
from hcvopt.model.sections import (
    Check,
    Frozen,
    formula,
    is_number_or_formula,
    list_of,
    record,
    table_of,
    text,
)
from hcvopt.model.strata import Kind, Strata, check_indices

# The sections that a Problem holds cell by cell.
BY_CELL = ("states", "parameters", "decisions", "controls", "inputs")


def _later(value: Any, place: str) -> Any:
    """For what is checked once the start time and the indices are known."""
    return value


def _by_cell(checked: Check) -> Check:
    """A table whose keys are names, with or without subscripts."""

    def table(value: Any, place: str) -> Frozen:
        found = table_of(checked, names=False)(value, place)
        for key in found:
            check.require_name(split_name(key)[0], place)
        return found

    return table


def _definitions(value: Any, place: str) -> Frozen:
    found = _by_cell(formula)(value, place)
    for key in found:
        if "[" in key:
            raise ProblemError(
                f"{place}.{key}: write {stem_of(key)} alone. "
                "A definition has the indices that its formula leaves."
            )
    return found


_flow_keys = record(**{"from": list_of(text)}, to=text, rate=formula, amount=formula)


def _flow(value: Any, place: str) -> Frozen:
    flow = _flow_keys(value, place)
    check_flow(flow, place)
    alone = len(flow.get("from", ())) == 1
    return Frozen(flow | {"from": flow["from"][0]}) if alone else flow


def _is_one_pair(value: Any) -> bool:
    if hasattr(value, "items"):
        return False
    return all(map(is_number_or_formula, check.head(value, 2)))


def _is_one_time_table(value: Any) -> bool:
    if isinstance(value, Mapping):
        return "times" in value
    return not (isinstance(value, list | tuple) or hasattr(value, "columns"))


def _rows_as_pairs(value: Any) -> Any:
    """A DataFrame of bounds has the columns low and high."""
    if sorted(map(str, getattr(value, "columns", ()))) != ["high", "low"]:
        return value
    return value[["low", "high"]].apply(tuple, axis=1)


def _columns_as_series(value: Any) -> Any:
    """A DataFrame of inputs is indexed by time, and has a column for each cell."""
    return dict(check.entries(value, "inputs")) if hasattr(value, "columns") else value


_sections = record(
    name=text,
    description=text,
    citation=text,
    time_unit=text,
    start_time=check.number,
    horizon=_later,
    periods=check.periods,
    steady_start=check.flag,
    indices=check_indices,
    states=_later,
    parameters=_later,
    decisions=_later,
    controls=_later,
    inputs=_later,
    definitions=_definitions,
    flows=table_of(_flow),
    dynamics=_by_cell(formula),
    objective=record(
        running=formula,
        terminal=formula,
        sense=check.one_of(
            "minimize",
            "maximize",
            minimise="minimize",
            maximise="maximize",
            min="minimize",
            max="maximize",
        ),
    ),
    constraints=record(
        path=list_of(text),
        terminal=list_of(text),
        integral=list_of(text),
        per_period=list_of(text),
        at=check.dated,
    ),
    epidemic=record(
        infected=list_of(text), new_infections=_by_cell(formula), disease_free=_by_cell(formula)
    ),
    economics=record(
        costs=table_of(formula, names=False),
        effect=formula,
        discount=formula,
        cost_discount=formula,
        effect_discount=formula,
        gdp=formula,
        wtp=formula,
        cost_unit=text,
        effect_unit=text,
        perspective=text,
    ),
    strategies=table_of(_later, names=False),
    scenarios=table_of(_later, names=False),
    units=_by_cell(text),
    meanings=_by_cell(text),
    sources=table_of(check.source, names=False),
)


def check_sections(sections: Mapping[str, Any]) -> tuple[dict[str, Any], Strata]:
    """The sections, checked and frozen, with a value for each cell of what has indices."""
    given = dict(_sections(sections, ""))
    start, strata = given.get("start_time", 0.0), Strata(Indices(given.get("indices", {})))
    if "horizon" in given:
        given["horizon"] = check.horizon(given["horizon"], "horizon", start)
    levers = Kind(check.moving_bounds, _is_one_pair, check.MAX_CONTROLS, _rows_as_pairs)
    states = Kind(check.quantity, limit=check.MAX_STATES)
    inputs = Kind(
        partial(check.time_table, start=start), _is_one_time_table, by_label=_columns_as_series
    )
    kinds = states, Kind(check.quantity), levers, levers, inputs
    for section, kind in zip(BY_CELL, kinds, strict=True):
        if section in given:
            given[section] = strata.expand(given[section], section, kind)
    for section in {"strategies", "scenarios"}.intersection(given):
        given[section] = Frozen(
            (label, _numbers(strata, values, f"{section}.{label}"))
            for label, values in given[section].items()
        )
    return given, strata


def _numbers(strata: Strata, values: Any, place: str) -> Frozen:
    return _by_cell(check.number)(strata.assign(dict(check.entries(values, place)), place), place)
