"""Turn what people type in spreadsheets and reports into the formula that they mean.

Nothing here is accepted as input. It is shown as advice, so that the user checks it.
"""

import re
from collections.abc import Callable
from decimal import Decimal

from hcvopt.model.expression import FUNCTIONS

_MAX_LENGTH = 300  # of a formula that a message can show whole
_NUMBER = r"(?<![\w.])(\d+(?:\.\d*)?|\.\d+)"
_SYMBOL = r"[$¢£¤¥\u20a0-\u20cf]"
_GROUPED = r"[1-9]\d{0,2}(?:,\d{3})+(?!\d)"
_UNIT = r"(?:second|minute|hour|day|week|month|year|yr|annum|person|head|capita|patient|dose)s?\b"
_POWERS = {"thousand": 3, "million": 6, "billion": 9}
_COMPARISON = re.compile(r"([^<>=≤≥]+)(<=|>=|≤|≥|<|>)([^<>=≤≥]+)")


def _decimal(text: str, power: int = 0) -> str:
    return f"{Decimal(text.replace(',', '')).scaleb(power).normalize():f}"


# A pattern, what replaces it, and why.
_RULES: list[tuple[str, str | Callable[[re.Match[str]], str], str]] = [
    (r"^\s*=", "", "A formula starts without '='."),
    (
        rf"(?:\b[A-Z]{{1,2}})?{_SYMBOL} ?({_GROUPED})?|(?<![\w.])({_GROUPED})? ?{_SYMBOL}",
        lambda found: (found[1] or found[2] or "").replace(",", ""),
        "A number takes no currency sign.",
    ),
    (
        rf"{_NUMBER} ?(?:%|per ?cent\b)(?! ?[\d(])",
        lambda found: _decimal(found[1], -2),
        "Write a percentage as a fraction.",
    ),
    (
        rf"{_NUMBER} ?(thousand|million|billion)\b",
        lambda found: _decimal(found[1], _POWERS[found[2]]),
        "Write a number in digits.",
    ),
    (
        rf"{_NUMBER} per ({_GROUPED}|\d+)",
        lambda found: f"({found[1]}/{_decimal(found[2])})",
        "Write 'per' as a division.",
    ),
    (
        rf"(?<=[\w)])(?: (?:per|an?) (?:person-)?{_UNIT})+|(?<=\d) {_UNIT}(?: ?/ ?{_UNIT})*",
        "",
        "A number takes no unit: give it in the model's units, and note those under [units].",
    ),
]


def mended(text: str) -> tuple[str, str]:
    """The text as it should be written, and the reasons, which are empty if none is known."""
    reasons: list[str] = []
    if len(text) > _MAX_LENGTH:
        return text, ""
    for pattern, replacement, reason in _RULES:
        text, count = re.subn(pattern, replacement, text)
        reasons += [reason] * bool(count)
    for call in reversed(list(re.finditer(r"(?<![\w.])([A-Za-z]\w*) ?\(", text))):
        arguments, end = _arguments(text, call.end())
        if arguments and (found := _spreadsheet_call(call[1], arguments)):
            text = text[: call.start()] + found[0] + text[end:]
            reasons.append(found[1])
    return text.strip(), " ".join(dict.fromkeys(reasons))


def _arguments(text: str, start: int) -> tuple[list[str], int]:
    """Those of the call whose bracket ends at `start`, and where the call ends."""
    depth, arguments = 0, []
    for i, mark in enumerate(text[start:], start):
        depth += (mark in "([{") - (mark in ")]}")
        if depth < 0 or (depth == 0 and mark in ",;"):
            arguments.append(text[start:i].strip())
            start = i + 1
        if depth < 0:
            return arguments, start
    return [], start


def _spreadsheet_call(name: str, arguments: list[str]) -> tuple[str, str] | None:
    word, count = name.lower(), len(arguments)
    if word in ("if", "ifelse") and count == 3 and (test := _COMPARISON.fullmatch(arguments[0])):
        return _switch(*test.groups(), *arguments[1:]), "switch(x, a, b) is a if x >= 0, or else b."
    if name != "sum" and word in ("sum", "average") and count > 1:
        total = f"({' + '.join(arguments)})"
        reason = "Add terms with +; sum(x, index) is for strata."
        return total if word == "sum" else f"({total}/{count})", reason
    if word in ("power", "pow") and count == 2:
        return f"(({arguments[0]})^({arguments[1]}))", "Write a power with ^."
    if name == "LOG" and count == 1:
        return f"log10({arguments[0]})", "A spreadsheet's LOG is log10; the natural one is log."
    if name != word and word in (*FUNCTIONS, "ln", "sum", "initial"):
        return f"{word}({', '.join(arguments)})", "Functions are written in lower case."
    return None


def _switch(left: str, relation: str, right: str, then: str, otherwise: str) -> str:
    left, right = left.strip(), right.strip()
    if relation in (">", "<=", "≤"):
        left, right = right, left
    if relation in ("<", ">"):
        then, otherwise = otherwise, then
    right = right if re.fullmatch(r"[\w.]+", right) else f"({right})"
    return f"switch({left} - {right}, {then}, {otherwise})"
