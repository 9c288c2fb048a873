"""A problem's formulas and times in the user's own words, as far as it has given any."""

import math
import re

import numpy as np

from hcvopt.io.quantities import headed, number, one
from hcvopt.model.statement import Statement

# A name, some of its cells, or the sum of all.
_NAMED = re.compile(r"(?P<sum>sum\()?(?P<stem>\w+)(?:\[(?P<cell>[^][]*)\])?(?(sum)\))")
# Times from here on are taken for calendar years, unless they have another unit.
_FIRST_YEAR = 1000


def plainly(formula: str) -> str:
    """A constraint names a cell as `(I)[old]`, and everything else as `I[old]`."""
    return re.sub(r"^\((\w+)\)\[", r"\1[", formula.strip())


def meaning_of(problem: Statement, formula: str) -> str:
    """`testing (injecting)` for `test[injecting]`. What has no meaning stays as it is."""
    named = _NAMED.fullmatch(formula := plainly(formula))
    if formula in problem.meanings or not (named and named["stem"] in problem.meanings):
        return problem.meanings.get(formula, formula)
    words = headed(problem.meanings[named["stem"]], (named["cell"] or "").replace(",", ", "))
    return "summed " * bool(named["sum"]) + words


def unit_of(problem: Statement, formula: str) -> str:
    named = _NAMED.fullmatch(formula := plainly(formula))
    return problem.units.get(formula) or problem.units.get(named["stem"] if named else "", "")


def total_unit(problem: Statement, formula: str) -> str:
    """Of the formula's integral over time: `$` for `$ per year`, or `people × days`."""
    unit, time = unit_of(problem, formula), one(problem.time_unit)
    if total := re.fullmatch(rf"(.+?)(?: per | a |/)(?:{re.escape(time)}|unit time)", unit):
        return total[1]
    return f"{unit} × {time}s" if unit and time else ""


def in_calendar_years(problem: Statement) -> bool:
    return problem.start_time >= _FIRST_YEAR and one(problem.time_unit) in ("", "year")


def time_word(problem: Statement) -> str:
    return "year" if in_calendar_years(problem) else one(problem.time_unit) or "time"


def time_decimals(problem: Statement) -> int:
    """Enough to tell times apart to half a percent of the horizon."""
    return math.ceil(math.log10(199 / (np.max(problem.horizon) - problem.start_time)))


def clock(problem: Statement, time: float) -> str:
    """A time alone, rounded. A nearly round one, as users state, is exact."""
    decimals = time_decimals(problem)
    is_round = abs(round(time, decimals + 1) - time) < 1e-6 * 10.0**-decimals
    time = round(time, decimals + int(is_round))
    return f"{time:.10g}" if problem.start_time else number(time, 10)


def moment(problem: Statement, time: float) -> str:
    """`2030`, or `day 45`."""
    return f"{time_word(problem)} " * (not in_calendar_years(problem)) + clock(problem, time)


def stretch(problem: Statement, start: float, end: float) -> str:
    """`from day 0 to 45`. Whole calendar years are named, the last included: `in 2025–2029`."""
    first, last = round(start), round(end) - 1
    whole = max(abs(start - first), abs(end - 1 - last)) < 1e-6 and last >= first
    if in_calendar_years(problem) and whole:
        return f"in {first}" + f"–{last}" * (last > first)
    return f"from {moment(problem, start)} to {clock(problem, end)}"


def in_a_row(words: list[str]) -> str:
    """`a, b and c`."""
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))
