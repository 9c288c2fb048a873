"""Units in a table's headers. None is ever converted, so one that may scale a value is refused."""

import re
import unicodedata
import warnings
from collections.abc import Mapping
from functools import lru_cache

from hcvopt.errors import ModelWarning, ProblemError

# A square bracket needs a space before it, since S[old] is a name.
_HEADER = re.compile(
    r"(?P<name>.{1,200}?)(?: ?\((?P<round>.{1,80})\)| \[(?P<square>.{1,80})\]"
    r"|(?:, ?| in )(?P<after>[^][]{1,80})|[ _](?P<rate>per[ _].{1,80}))"
)
_SPELLINGS = {
    "second": "s sec secs seconds",
    "minute": "mins minutes",
    "hour": "h hr hrs hours hourly",
    "day": "d days daily",
    "week": "wk wks weeks weekly",
    "month": "mo months monthly",
    "quarter": "quarters quarterly",
    "year": "y yr yrs years yearly annual annually annum pa",
}
_TIMES = {word: unit for unit, words in _SPELLINGS.items() for word in (unit, *words.split())}
_SCALE = re.compile(
    r"[\d%‰]|\b(?:k|m|mn|mm|mio|b|bn|pct|pp|per ?cent\w*|per ?mille|log|ln|logit|cents|pence"
    r"|(?:hundred|thousand|million|billion|trillion|lakh|crore)s?|[km](?:usd|eur|gbp))\b"
)
_PLAIN = (
    "per in of a rate people person persons individuals capita head patient patients case cases "
    "dose doses test tests bed beds contact contacts infections deaths count number fraction "
    "proportion share probability ratio dimensionless unitless none unit units time "
    "qaly qalys daly dalys usd us eur gbp chf dollars euros pounds"
)


def split_unit(header: str) -> tuple[str, str]:
    """The name and the unit in `beta (per day)`, or the whole header and nothing."""
    if parts := _HEADER.fullmatch(header):
        return parts["name"], parts[parts.lastgroup or 0]
    return header, ""


def _normal(unit: str) -> str:
    """One spelling for `1/d`, `per day` and `day⁻¹`."""
    text = unicodedata.normalize("NFKC", unit).casefold().replace("−", "-").replace("_", " ")
    text = re.sub(r"([^\W\d]+)\^?-1\b", r"/\1", text)
    text = re.sub(r"^1 ?(?=/|$)|^0 ?(?:-|–|to) ?1$", "", text).replace("/", " per ")
    return " ".join(_TIMES.get(word, word) for word in re.findall(r"[^\W\d]+|\d+|[^\s.-]", text))


def _times(unit: str) -> set[str]:
    return _SPELLINGS.keys() & _normal(unit).split()


@lru_cache
def unit_of_time(text: str) -> str:
    """The one unit of time in a text, such as `day` in `Days`, or nothing."""
    return min(found) if len(found := _times(text)) == 1 else ""


class Units:
    """The units that a model declares, by name and for time, against those of one table."""

    def __init__(self, declared: Mapping[str, str], time_unit: str) -> None:
        self._declared, self._time = declared, _times(time_unit)
        self._time_source = "the model"

    def check(self, name: str, header: str, place: str) -> None:
        """Refuse a header whose unit may not be the model's, and doubt one that is unknown."""
        given = split_unit(header)[1]
        unit, declared = _normal(given), self._declared.get(name, "")
        if declared and unit == _normal(declared):
            return
        if conflict := self._conflict(unit, declared, header):
            raise ProblemError(
                f"{place}: the unit {given!r} {conflict}, and units are not converted. "
                f"Write '{name}' for {header!r}, with values in the model's units."
            )
        if declared:
            doubt = f"The model has it in {declared!r}."
        elif set(re.findall(r"\w+", unit)) <= {*_PLAIN.split(), *_SPELLINGS}:
            return
        else:
            doubt = f"{given!r} was taken for its unit."
        warnings.warn(
            f"{place}: {header!r} was read as '{name}', with its values unchanged. {doubt}",
            ModelWarning,
            stacklevel=2,
        )

    def _conflict(self, unit: str, declared: str, header: str) -> str:
        if _SCALE.search(unit):
            return "may scale the values"
        times = _times(unit)
        if _SCALE.search(_normal(declared)) or (times and _times(declared) not in (times, set())):
            return f"is not the model's {declared!r}"
        if times and not _times(declared):
            if not self._time:
                self._time, self._time_source = times, repr(header)
            if times != self._time:
                return f"counts time otherwise than {self._time_source}, in {min(self._time)}s"
        return ""
