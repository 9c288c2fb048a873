"""Check the shape of each section of a problem, and freeze it."""

import math
import os
import reprlib
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from itertools import islice, pairwise
from numbers import Integral, Real
from typing import Any, NoReturn

import numpy as np

from hcvopt.errors import ProblemError, suggestion
from hcvopt.model.expression import is_name

MAX_STATES = 10_000
MAX_CONTROLS = 1_000
MAX_INPUT_ROWS = 50_000
MAX_ENTRIES = 1_000_000
MAX_PERIODS = 100_000

Check = Callable[[Any, str], Any]


class Frozen(dict[str, Any]):
    """A dictionary that cannot change, and that pickles, unlike MappingProxyType."""

    def _refuse(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise TypeError("A Problem cannot be changed. Use with_values() or replace().")

    __setitem__ = __delitem__ = clear = pop = popitem = setdefault = update = _refuse
    __ior__ = _refuse

    def __reduce__(self) -> tuple[Any, ...]:
        return Frozen, (dict(self),)


class Derived(float):
    """The current value of a formula. It acts as that number, and remembers the formula."""

    __slots__ = ("formula",)
    formula: str

    def __new__(cls, value: float, formula: str) -> "Derived":
        derived = super().__new__(cls, value)
        derived.formula = formula
        return derived

    def __reduce__(self) -> tuple[Any, ...]:
        return Derived, (float(self), self.formula)


def _shown(value: Any) -> str:
    try:
        return repr(value[:60]) if isinstance(value, str) else reprlib.repr(value)[:60]
    except ValueError:  # Python refuses to print it.
        return "a huge integer"


def number(value: Any, place: str, *, infinite: bool = False) -> float:
    if type(value) is float and abs(value) < 1e308:
        return value
    if getattr(value, "shape", None) == () and value.dtype.kind in "iuf":
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, Real):
        hint = " Numbers take no quotes."
        raise ProblemError(
            f"{place}: expected a number, but found {_shown(value)}.{hint * isinstance(value, str)}"
        )
    if value != value:
        raise ProblemError(f"{place}: NaN is not a number that can be used.")
    size: Any = abs(value)
    if size >= 1e308 and not (infinite and size == math.inf):
        raise ProblemError(f"{place}: must be finite, but is {_shown(value)}.")
    return float(value)


def text(value: Any, place: str) -> str:
    if not isinstance(value, str):
        raise ProblemError(f"{place}: expected text in quotes, but found {_shown(value)}.")
    return str(value)


def path(value: Any, place: str) -> str:
    return text(os.fspath(value) if isinstance(value, os.PathLike) else value, place)


def formula(value: Any, place: str) -> str:
    if callable(value):
        raise ProblemError(f'{place}: expected a formula as text, such as "-2*x", not a function.')
    return str(value) if isinstance(value, str) else repr(number(value, place))


def quantity(value: Any, place: str) -> float:
    """A number, or a formula whose value is still to be found."""
    if isinstance(value, Derived):
        return value
    if not is_number_or_formula(value):
        raise ProblemError(
            f"{place}: expected a number, but found {_shown(value)}. "
            'Several values need an index in their name, as in "rate[age]".'
        )
    return Derived(math.nan, str(value)) if isinstance(value, str) else number(value, place)


def flag(value: Any, place: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ProblemError(f"{place}: expected true or false, but found {_shown(value)}.")
    return bool(value)


def is_list(value: Any) -> bool:
    """Whether this holds items in an order. A set has none, and a 0-d array no items."""
    if isinstance(value, str | bytes | Mapping | set | frozenset):
        return False
    return isinstance(value, Iterable) and getattr(value, "ndim", 1) > 0


def is_number_or_formula(value: Any) -> bool:
    return not (is_list(value) or isinstance(value, Mapping))


def head(value: Any, count: int) -> list[Any]:
    """The first items of a list, however long it is. Anything else has none."""
    return list(islice(value, count)) if is_list(value) else []


def list_of(check: Check) -> Check:
    def checked(value: Any, place: str) -> tuple[Any, ...]:
        items = list(islice(value, MAX_ENTRIES + 1)) if is_list(value) else [value]
        if len(items) > MAX_ENTRIES:
            raise ProblemError(f"{place}: has more than the limit of {MAX_ENTRIES:,} entries.")
        return tuple(check(item, f"{place}[{i}]") for i, item in enumerate(items, 1))

    return checked


def entries(value: Any, place: str) -> list[tuple[Any, Any]]:
    if not hasattr(value, "items"):
        raise ProblemError(f"{place}: expected name = value entries, but found {_shown(value)}.")
    items = list(value.items())
    if not isinstance(value, Mapping):  # A pandas index may repeat itself.
        for key, count in Counter(key for key, _ in items).items():
            if count > 1:
                raise ProblemError(f"{place}.{key}: this name is used twice.")
    return items


def require_name(key: Any, place: str) -> None:
    if not is_name(key):
        raise ProblemError(
            f"{place}: {_shown(key)} cannot be a name. A name starts with a letter and "
            "holds letters, digits and underscores."
        )


def table_of(check: Check, *, names: bool = True, limit: int = MAX_ENTRIES) -> Check:
    """A table with keys of the user's choosing: names for expressions, or else any text."""

    def checked(value: Any, place: str) -> Frozen:
        items = entries(value, place)
        if len(items) > limit:
            raise ProblemError(f"{place}: {len(items):,} entries exceed the limit of {limit:,}.")
        for key, _ in items:
            if names or not isinstance(key, str):
                require_name(key, place)
        return Frozen({str(key): check(item, f"{place}.{key}") for key, item in items})

    return checked


def record(**checks: Check) -> Check:
    """A table with known keys, all optional."""

    def checked(value: Any, place: str) -> Frozen:
        found = {}
        for key, item in entries(value, place):
            where = f"{place}.{key}" if place else str(key)
            if key not in checks:
                hint = suggestion(key, checks) or f" The keys here are {', '.join(checks)}."
                raise ProblemError(f"{where}: unknown key.{hint}")
            if item is not None:
                found[key] = checks[key](item, where)
        return Frozen(found)

    return checked


def one_of(*options: str, **synonyms: str) -> Check:
    def checked(value: Any, place: str) -> str:
        word = text(value, place).strip().lower()
        if word not in options and word not in synonyms:
            raise ProblemError(f"{place}: expected {' or '.join(options)}, not {_shown(value)}.")
        return synonyms.get(word, word)

    return checked


def bounds(value: Any, place: str) -> tuple[float, float]:
    ends = head(value, 3)
    if len(ends) != 2:
        raise ProblemError(f"{place}: expected [low, high], but found {_shown(value)}.")
    low, high = (number(end, place, infinite=True) for end in ends)
    if low > high:
        raise ProblemError(f"{place}: the bounds are reversed. Did you mean [{high:g}, {low:g}]?")
    if low == math.inf or high == -math.inf:
        raise ProblemError(f"{place}: no number lies within [{low:g}, {high:g}].")
    return low, high


def moving_bounds(value: Any, place: str) -> tuple[float, float]:
    """Bounds of which either may be a formula."""
    ends = head(value, 3)
    if len(ends) != 2 or not any(isinstance(end, str | Derived) for end in ends):
        return bounds(ends if len(ends) == 2 else value, place)
    low, high = (
        quantity(end, place)
        if isinstance(end, str | Derived)
        else number(end, place, infinite=True)
        for end in ends
    )
    return low, high


def horizon(value: Any, place: str, start: float = 0.0) -> float | tuple[float, float]:
    if not is_list(value):
        if (end := number(value, place)) > start:
            return end
        if not start:
            raise ProblemError(f"{place}: must be positive, but is {end:g}.")
        hint = f" It is the final time: to run for {end:g}, write {start + end:.10g}." * (end > 0)
        raise ProblemError(f"{place}: {end:g} is not after the start_time, {start:g}.{hint}")
    low, high = bounds(value, place)
    if low < start or not start < high < math.inf:
        raise ProblemError(f"{place}: a free horizon needs {start:g} <= low <= high < inf.")
    return high if low == high else (low, high)


def _increasing(times: tuple[float, ...], place: str) -> tuple[float, ...]:
    for before, after in pairwise(times):
        if after <= before:
            raise ProblemError(f"{place}: must increase, but {after:g} follows {before:g}.")
    return times


def periods(value: Any, place: str) -> int | tuple[float, ...]:
    """How many periods there are, or the times that divide them."""
    found: int | tuple[float, ...]
    if is_list(value):
        found = _increasing(list_of(number)(value, place), place)
        count = len(found)
    elif isinstance(value, Integral) and not isinstance(value, bool):
        found = count = int(value)
    else:
        count = 0
    if not 1 <= count <= MAX_PERIODS:
        raise ProblemError(
            f"{place}: expected a whole number from 1 to {MAX_PERIODS:,}, or a list of times, "
            f"but found {_shown(value)}."
        )
    return found


def dated(value: Any, place: str) -> Frozen:
    """Lists of constraints by date. A key is the date's shortest text, as TOML and JSON need."""
    found: dict[float, tuple[str, ...]] = {}
    for key, item in entries(value, place):
        # TOML reads the key 2030.5 as the entry 5 of a table 2030.
        parts = item.items() if isinstance(item, Mapping) and isinstance(key, str) else ()
        for date, texts in [(f"{key}.{part}", texts) for part, texts in parts] or [(key, item)]:
            time = _date(date, place)
            found[time] = found.get(time, ()) + list_of(text)(texts, f"{place}.{date}")
    return Frozen((repr(time).removesuffix(".0"), found[time]) for time in sorted(found))


def _date(key: Any, place: str) -> float:
    try:
        return number(float(key) if isinstance(key, str) else key, place) + 0.0
    except ValueError:
        raise ProblemError(
            f"{place}: {_shown(key)} is not a time. "
            'Give a number, as in at = { 2030 = ["x <= 1"] }.'
        ) from None


_time_table = record(
    times=list_of(number), values=list_of(number), interpolation=one_of("linear", "step")
)


def time_table(value: Any, place: str, start: float = 0.0) -> Frozen:
    """A time-varying input: a record of times and values, or a pandas Series indexed by time."""
    if hasattr(value, "index") and hasattr(value, "to_numpy"):
        value = {"times": value.index, "values": value.to_numpy()}
    table = Frozen({"interpolation": "linear"} | _time_table(value, place))
    times, values = table.get("times", ()), table.get("values", ())
    if not times or len(times) != len(values):
        raise ProblemError(
            f"{place}: needs one value per time, but has {len(times)} times "
            f"and {len(values)} values."
        )
    if len(times) > MAX_INPUT_ROWS:
        raise ProblemError(f"{place}: {len(times):,} rows exceed the limit of {MAX_INPUT_ROWS:,}.")
    if _increasing(times, f"{place}.times")[0] > start:
        raise ProblemError(
            f"{place}.times: time runs from {start:g}, but these start at {times[0]:g}."
        )
    return table


_source = record(
    status=one_of("paper", "corrected", "assumed", "extension", "changed"), printed=text, note=text
)


def source(value: Any, place: str) -> Frozen:
    entry = _source({"status": value} if isinstance(value, str) else value, place)
    if "status" not in entry:
        raise ProblemError(f"{place}: needs a status: paper, corrected, assumed or extension.")
    return entry
