"""Read numbers as spreadsheets show them: 1,234.5 or 1.234,5, $40, 5%, (12), 1.5×10⁻³."""

import math
import re
import unicodedata

PLAIN = re.compile(r"[-+]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")

_CODES = (
    "USD|EUR|GBP|CHF|CAD|AUD|JPY|CNY|INR|IDR|NGN|PKR|EGP|ZAR|BRL|SEK|NOK|DKK|PLN|Rp|Rs\\.?|kr|zł"
)
_CURRENCY = rf"(?:[A-Z]{{0,2}}[$¢£¤¥\u20a0-\u20cf]|{_CODES})"
_DRESSED = re.compile(
    rf"(?P<sign>[-+]?) ?(?:{_CURRENCY} ?(?P<inner_sign>[-+]?) ?)?"
    r"(?P<digits>[0-9.,](?:[0-9.,' ]*[0-9.,])?)"
    r"(?:(?:[eE]| ?[×x*·] ?10\^)(?P<exponent>[-+]?[0-9]{1,4}))?"
    rf" ?(?:(?P<percent>%)|{_CURRENCY})?"
)
_BRACKETED = re.compile(rf"(?:{_CURRENCY} ?)?\((.*)\)(?: ?{_CURRENCY})?")
_LOOKALIKES = str.maketrans(dict.fromkeys("−–‐‑", "-") | {"’": "'"})


def _digits(decimal: str, grouping: str) -> re.Pattern[str]:
    western = rf"[1-9]\d{{0,2}}(?P<mark>[{grouping}' ])\d{{3}}(?:(?P=mark)\d{{3}})*"
    indian = rf"[1-9]\d?(?:[{grouping}]\d\d)+[{grouping}]\d{{3}}" if grouping == "," else "(?!)"
    return re.compile(rf"(?P<whole>{western}|{indian}|\d*)(?:[{decimal}](?P<fraction>\d*))?")


_CONVENTIONS = {".": _digits(".", ","), ",": _digits(",", ".")}


def readings(text: str) -> dict[str, float]:
    """The finite value of this text under each decimal mark that can read it."""
    if len(text) > 400:
        return {}
    if not text.isascii():
        raised = re.sub("(?<=[0-9])(?=[⁻⁰¹²³⁴-⁹])", "^", text)
        text = unicodedata.normalize("NFKC", raised).translate(_LOOKALIKES)
    if bracketed := _BRACKETED.fullmatch(text):
        text = "-" + bracketed[1].strip()
    dressed = _DRESSED.fullmatch(text)
    if not dressed or (dressed["sign"] and dressed["inner_sign"]):
        return {}
    sign = dressed["sign"] or dressed["inner_sign"] or ""
    exponent = int(dressed["exponent"] or 0) - (2 if dressed["percent"] else 0)
    values = {}
    for decimal, pattern in _CONVENTIONS.items():
        if (parts := pattern.fullmatch(dressed["digits"])) and (
            parts["whole"] or parts["fraction"]
        ):
            whole = re.sub(r"\D", "", parts["whole"])
            value = float(f"{sign}{whole}.{parts['fraction'] or 0}e{exponent}")
            if math.isfinite(value):
                values[decimal] = value
    return values


def is_number(cell: str | float) -> bool:
    return isinstance(cell, float) or bool(PLAIN.fullmatch(cell) or readings(cell))
