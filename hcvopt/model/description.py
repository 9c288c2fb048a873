"""A problem as people read it: the same facts and tables in a terminal, a notebook and a report."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from itertools import groupby
from typing import TYPE_CHECKING, Any

from hcvopt.io import html
from hcvopt.model.constraints import lists_of
from hcvopt.model.flows import sources_of
from hcvopt.model.indices import stem_of
from hcvopt.model.sections import Derived
from hcvopt.model.statement import Statement
from hcvopt.model.wording import in_calendar_years

if TYPE_CHECKING:
    import pandas as pd

Row = dict[str, Any]
_MOST_LISTED = 12

STATUSES = {
    "paper": "as printed in the paper",
    "corrected": "differs from print, to mend a slip",
    "assumed": "the paper omits it",
    "extension": "no part of the paper",
    "changed": "set by the user",
}


def label(problem: Statement, name: str) -> str:
    """A name with its meaning and unit, for an axis."""
    meaning, unit = _note(problem.meanings, name), _note(problem.units, name)
    return name + f": {meaning}" * bool(meaning) + f" ({unit})" * bool(unit)


def flow_formula(flow: Mapping[str, Any]) -> str:
    return f"at the rate {flow['rate']}" if "rate" in flow else f"in the amount {flow['amount']}"


def _note(notes: Mapping[str, str], name: str) -> str:
    """A cell without a meaning or a unit of its own has that of its whole name."""
    return notes.get(name) or notes.get(stem_of(name), "")


def time_label(problem: Statement) -> str:
    if in_calendar_years(problem):
        return "year"
    return f"time ({problem.time_unit})" if problem.time_unit else "time"


def facts(problem: Statement) -> dict[str, str]:
    end = problem.horizon
    span = f"free, from {end[0]:.7g} to {end[1]:.7g}" if isinstance(end, tuple) else f"{end:.7g}"
    if problem.start_time:
        span += f", starting at {problem.start_time:.7g}"
    unit = f" ({problem.time_unit})" if problem.time_unit else ""
    status = _status(problem, "horizon")
    posed = {_status(problem, f"objective.{key}") for key in ("running", "terminal")}
    counts = Counter(source["status"] for source in problem.sources.values())
    return {
        "description": problem.description,
        "citation": problem.citation,
        "horizon": span + unit + (f", {status}" if status else ""),
        "periods": _periods(problem.periods),
        "start": "where the model settles, with the controls at rest" * problem.steady_start,
        "objective": problem.objective.get("sense", "minimize") if problem.objective else "",
        "extension": "The paper does not pose this control problem." * ("extension" in posed),
        "sources": "; ".join(
            f"{counts[s]} {s} ({why})" for s, why in STATUSES.items() if counts[s]
        ),
    }


def tables(problem: Statement) -> dict[str, "pd.DataFrame"]:
    """Each part of the problem that has entries, without the columns that are empty."""
    import pandas as pd

    def named(section: str, name: str, **columns: Any) -> Row:
        about = {"unit": _note(problem.units, name), "meaning": _note(problem.meanings, name)}
        source = _status(problem, f"{section}.{name}") or _status(
            problem, f"{section}.{stem_of(name)}"
        )
        return {"name": name, **columns, "source": source, **about}

    def whole(section: str) -> Iterable[tuple[str, Any]]:
        return _entries(problem, getattr(problem, section))

    def stated(section: str, key: str, texts: Mapping[str, str], column: str) -> list[Row]:
        return [
            {key: name, "source": _status(problem, f"{section}.{name}"), column: text}
            for name, text in texts.items()
        ]

    costs = {key: text for key, text in problem.objective.items() if key != "sense"}
    parts = {
        "Indices": [{"index": k, "labels": ", ".join(v)} for k, v in problem.indices.items()],
        "States": [named("states", k, **_value("initial", v)) for k, v in whole("states")],
        "Parameters": [
            named("parameters", k, **_value("value", v)) for k, v in whole("parameters")
        ],
        "Decisions": [
            named("decisions", k, low=_end(a), high=_end(b)) for k, (a, b) in whole("decisions")
        ],
        "Controls": [
            named("controls", k, low=_end(a), high=_end(b)) for k, (a, b) in whole("controls")
        ],
        "Inputs": [named("inputs", k, table=_extent(v)) for k, v in whole("inputs")],
        "Definitions": [named("definitions", k, formula=v) for k, v in problem.definitions.items()],
        "Flows": [named("flows", k, **_ends(v)) for k, v in problem.flows.items()],
        "Dynamics": stated("dynamics", "state", problem.dynamics, "rate of change"),
        "Objective": stated("objective", "term", costs, "formula"),
        "Constraints": [
            {
                "kind": kind.replace(".", " ", 1),
                "source": _status(problem, f"constraints.{kind}"),
                "constraint": text,
            }
            for kind, texts in lists_of(problem.constraints)
            for text in texts
        ],
        "Epidemic": stated("epidemic", "key", dict(_flat(problem.epidemic)), "value"),
        "Economics": stated("economics", "key", dict(_flat(problem.economics)), "formula"),
        "Strategies": stated("strategies", "name", _listed(problem.strategies), "controls"),
        "Scenarios": stated("scenarios", "name", _listed(problem.scenarios), "values"),
        "Notes on sources": _notes(problem),
    }
    for title in ("States", "Parameters", "Decisions", "Controls") if problem.indices else ():
        parts[title] = _whole_arrays(problem, parts[title])
    frames = {title: pd.DataFrame(rows) for title, rows in parts.items() if rows}
    return {title: frame.loc[:, frame.ne("").any()] for title, frame in frames.items()}


def _whole_arrays(problem: Statement, rows: list[Row]) -> list[Row]:
    """One row for all the cells of a name."""
    arrays: dict[str, list[Row]] = {}
    for row in rows:
        arrays.setdefault(stem_of(row["name"]), []).append(row)
    return [
        {key: _in_brief([cell[key] for cell in cells]) for key in cells[0]}
        | {"name": problem.graph.strata.heading(stem)}
        for stem, cells in arrays.items()
    ]


def _in_brief(values: list[Any]) -> Any:
    if len(set(values)) == 1:
        return values[0]
    if len(values) <= _MOST_LISTED:
        return ", ".join(map(html.shown, values))
    if any(isinstance(value, str) for value in values):
        return "by cell"
    return f"{len(values):,} values from {html.shown(min(values))} to {html.shown(max(values))}"


def as_html(problem: Statement) -> str:
    """What a notebook shows. `hcvopt show` has all of it."""
    kinds = ("states", "parameters", "controls", "decisions", "inputs", "flows")
    counts = {kind: len(getattr(problem, kind)) for kind in kinds}
    size = ", ".join(f"{n:,} {kind if n > 1 else kind[:-1]}" for kind, n in counts.items() if n)
    told = {key: fact for key, fact in facts(problem).items() if key not in ("citation", "sources")}
    terms = [f"the integral of {problem.objective.get('running')}"] * (
        "running" in problem.objective
    )
    terms += [f"the final {problem.objective.get('terminal')}"] * ("terminal" in problem.objective)
    told |= {"objective": f"{told['objective']} {', plus '.join(terms)}".strip(), "size": size}
    wanted = ("States", "Decisions", "Controls", "Dynamics", "Constraints")
    shown = {title: table for title, table in tables(problem).items() if title in wanted}
    return html.summary(problem.name or "Problem", told, shown, rows=html.FEW_ROWS)


def _status(problem: Statement, place: str) -> str:
    return problem.sources.get(place, {}).get("status", "")


def _periods(periods: int | tuple[float, ...] | None) -> str:
    if isinstance(periods, tuple):
        return "divided at " + ", ".join(f"{time:.7g}" for time in periods)
    return str(periods or "")


def _entries(problem: Statement, section: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    """One entry for a name whose cells all agree, or else one for each cell."""
    for stem, group in groupby(section.items(), lambda item: stem_of(item[0])):
        cells = list(group)
        alike = all(value == cells[0][1] for _, value in cells)
        yield from [(problem.graph.strata.heading(stem), cells[0][1])] if alike else cells


def _ends(flow: Mapping[str, Any]) -> Row:
    found = {key: flow.get(key, "") for key in ("from", "to", "rate", "amount")}
    return found | {"from": ", ".join(sources_of(flow))}


def _end(bound: float) -> float | str:
    return f"{bound.formula} = {bound:.7g}" if isinstance(bound, Derived) else bound


def _value(column: str, value: float) -> Row:
    return {column: float(value), "formula": value.formula if isinstance(value, Derived) else ""}


def _extent(table: Mapping[str, Any]) -> str:
    times = table["times"]
    return f"{len(times)} values from t = {times[0]:g} to {times[-1]:g}, {table['interpolation']}"


def _flat(section: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    for key, value in section.items():
        if isinstance(value, Mapping):
            yield from ((f"{key}.{name}", text) for name, text in value.items())
        else:
            yield key, value if isinstance(value, str) else ", ".join(value)


def _listed(sets: Mapping[str, Mapping[str, float]]) -> dict[str, str]:
    return {
        name: ", ".join(f"{key} = {value:.7g}" for key, value in values.items())
        for name, values in sets.items()
    }


def _notes(problem: Statement) -> list[Row]:
    """Each remark once, with all the entries that it is about."""
    places: dict[tuple[str, str], list[str]] = {}
    for place, source in problem.sources.items():
        printed = f"Printed: {source['printed']}. " if "printed" in source else ""
        if note := (printed + source.get("note", "")).strip():
            places.setdefault((source["status"], note), []).append(place)
    return [
        {"entries": ", ".join(entries), "source": status, "note": note}
        for (status, note), entries in places.items()
    ]
