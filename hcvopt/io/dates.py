"""Read calendar dates without guessing, and count the time between them."""

import calendar
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import date, datetime, timedelta
from typing import Any

from hcvopt.errors import ProblemError

_SECONDS = {"second": 1, "minute": 60, "hour": 3600, "day": 86_400, "week": 604_800}
_MONTHS = {"month": 1, "quarter": 3, "year": 12}
_MONTH_NAMES = (
    "january february march april may june july august september october november december"
)
_CLOCK = re.compile(
    r"[ T,]+(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:\.\d+)?))? ?(?P<half>[ap]m)?z?$",
    re.IGNORECASE,
)
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")


def readings(cell: Any) -> dict[str, datetime]:
    """What a cell means under each order, `day` first or `month` first, that can read it."""
    if isinstance(cell, date):
        whole = cell if isinstance(cell, datetime) else datetime(cell.year, cell.month, cell.day)
        return dict.fromkeys(("day", "month"), whole.replace(tzinfo=None))
    if not isinstance(cell, str):
        return {}
    text, later = _without_clock(_WEEKDAY.sub("", cell.strip().lower()))
    found = {}
    for order, parts in _orders(text).items():
        with suppress(ValueError, OverflowError):
            found[order] = datetime(*parts) + later
    return found


def read_dates(cells: Sequence[Any], place: Callable[[int], str]) -> list[datetime]:
    """A column of dates. A day above 12 anywhere in it settles the order for all."""
    meanings, orders = [readings(cell) for cell in cells], {"day", "month"}
    for i, found in enumerate(meanings):
        if not found:
            raise ProblemError(
                f"{place(i)}: {cells[i]!r} is not a whole date. Write it as 2024-03-31."
            )
        if not (orders := orders & found.keys()):
            raise ProblemError(
                f"{place(i)}: {cells[i]!r} orders the day and the month otherwise than a date "
                "above it. Write dates as 2024-03-31."
            )
    for i, found in enumerate(meanings):
        if len({found[order] for order in orders}) > 1:
            raise ProblemError(
                f"{place(i)}: {cells[i]!r} is ambiguous: it may be {found['day']:%Y-%m-%d} or "
                f"{found['month']:%Y-%m-%d}. Write it in that form."
            )
    return [found[min(orders)] for found in meanings]


def elapsed(origin: datetime, moment: datetime, unit: str) -> float:
    """Months and years are the calendar's, so that an anniversary is a whole number."""
    if unit in _SECONDS:
        return (moment - origin).total_seconds() / _SECONDS[unit]
    length = _MONTHS[unit]
    whole = (12 * (moment.year - origin.year) + moment.month - origin.month) // length
    whole -= _months_after(origin, whole * length) > moment
    before, after = (_months_after(origin, count * length) for count in (whole, whole + 1))
    return whole + (moment - before) / (after - before)


def _months_after(origin: datetime, months: int) -> datetime:
    """The end of a month stays the end of a month."""
    year, month = divmod(12 * origin.year + origin.month - 1 + months, 12)
    last = calendar.monthrange(year, month + 1)[1]
    at_end = origin.day == calendar.monthrange(origin.year, origin.month)[1]
    return origin.replace(year, month + 1, last if at_end else min(origin.day, last))


def _without_clock(text: str) -> tuple[str, timedelta]:
    if not (clock := _CLOCK.search(text)):
        return text, timedelta()
    hour = int(clock["hour"])
    if clock["half"]:
        hour = hour % 12 + 12 * (clock["half"] == "pm")
    seconds = 3600 * hour + 60 * int(clock["minute"]) + float(clock["second"] or 0)
    return text[: clock.start()], timedelta(seconds=seconds)


def _orders(text: str) -> dict[str, tuple[int, int, int]]:
    """The year, month and day under each order. A year needs all four digits."""
    parts = re.findall(r"\d+|[a-z]+", re.sub(r"(?<=\d)(?:st|nd|rd|th)\b", "", text))
    if len(parts) != 3 or re.search(r"[^\w ,./-]", text):
        return {}
    named = [month for part in parts if (month := _month(part))]
    digits = [part for part in parts if part.isdigit()]
    if len(named) > 1 or len(named) + len(digits) != 3 or len(max(digits, key=len)) != 4:
        return {}
    if named:
        day, year = sorted(digits, key=len)
        return dict.fromkeys(("day", "month"), (int(year), named[0], int(day)))
    first, second, third = map(int, digits)
    if len(digits[0]) == 4:
        return dict.fromkeys(("day", "month"), (first, second, third))
    return {"day": (third, second, first), "month": (third, first, second)}


def _month(word: str) -> int:
    names = enumerate(_MONTH_NAMES.split(), 1)
    return next((number for number, name in names if len(word) > 2 and name.startswith(word)), 0)
