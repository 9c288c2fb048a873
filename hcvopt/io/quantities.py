"""Numbers as a reader takes them in: separators, few digits, and a unit."""

import math
import re

# A model's inputs are seldom known to more, and the default tolerance supports these.
DIGITS = 4
_SCALES = (
    (1e12, " trillion", "tn"),
    (1e9, " billion", "bn"),
    (1e6, " million", "M"),
)
# Outside this range, words and runs of zeros are harder to read than an exponent.
_SMALLEST, _LARGEST = 1e-6, 1e15
_CURRENCY = re.compile(r"[A-Z]{0,2}[$€£¥₹]")
_UNSPOKEN = ("fraction", "dimensionless", "none", "1")


def number(value: float, digits: int = DIGITS, *, short: bool = False) -> str:
    """`194,400`, `2.964 billion` or `0.000182`. A `short` one fits an axis: `2.964bn`."""
    if not math.isfinite(value):
        return "" if math.isnan(value) else f"{value:g}"
    value = float(f"{value:.{digits}g}") + 0.0
    if not _SMALLEST <= abs(value) < _LARGEST:
        return f"{value:.{digits}g}"
    scale, *words = next((s for s in _SCALES if abs(value) >= s[0]), (1.0, "", ""))
    decimals = max(digits - 1 - math.floor(math.log10(abs(value) / scale)), 1)
    return f"{value / scale:,.{decimals}f}".rstrip("0").rstrip(".") + words[short]


def quantity(value: float, unit: str = "", digits: int = DIGITS) -> str:
    """A number in a sentence: `194,400 DALYs`, or `$125 million per year`."""
    if sign := _CURRENCY.match(unit):
        return f"{'-' * bool(value < 0)}{sign[0]}{number(abs(value), digits)}{unit[sign.end() :]}"
    return number(value, digits) + f" {unit}" * bool(unit and unit not in _UNSPOKEN)


def percent(share: float) -> str:
    """Only what is all or nothing reads as 100% or 0%."""
    if 0 < share < 1e-4:
        return "under 0.01%"
    return "over 99.9%" if 0.999 < share < 1 else f"{number(100 * share, 3)}%"


def headed(name: str, unit: str) -> str:
    """The label of a column or an axis."""
    return f"{name} ({unit})" if unit else name


def one(unit: str) -> str:
    """The singular: `DALY averted` for `DALYs averted`."""
    return re.sub(r"(?<=[^\Wsiu])s\b", "", unit.replace("people", "person"), count=1)


def per(unit: str, other: str) -> str:
    """`$ per QALY`. Nothing, unless both are known."""
    return f"{unit} per {one(other)}" if unit and other else ""
