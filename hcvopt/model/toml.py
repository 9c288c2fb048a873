"""TOML as modellers type and paste it, with the line of every key.

Strict TOML has no bare Greek keys, curly quotes, Unicode minus, 1/52 or 2×10⁻³. One pass rewrites
those, line for line, and the standard parser does the rest.
"""

import json
import re
import tomllib
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from itertools import starmap
from typing import Any

from hcvopt.errors import ProblemError
from hcvopt.io.output import PathLike
from hcvopt.model.advice import mended
from hcvopt.model.parser import MAX_NESTING, constant

_TOKEN = re.compile(
    r'(?P<string>"""(?:[^"\\]|\\.|"(?!""))*+(?:"{3,5}|\\?\Z)'
    r"|'''(?:[^']|'(?!''))*+(?:'{3,5}|\Z)"
    r"""|"(?:[^"\\\n]|\\[^\n])*+"?|'[^'\n]*+'?)"""
    r"""|(?P<curly>[“”„][^“”"\n]*+[“”"]?|[‘’][^‘’'\n]*+[‘’']?)"""
    r"|(?P<comment>#[^\n]*)"
    r"|(?P<mark>[=,\[\]{}\n])"
    r"""|(?P<bare>[^=,\[\]{}\n#"'“”„‘’]+)""",
    re.DOTALL,
)
_ODD_SPACES = re.compile(r"[^\S\n]|[\u200b\u200e\u200f\ufeff]")
_STRICT_NUMBER = re.compile(r"[-+]?(?:0|[1-9][0-9]*)(?:\.[0-9]+)?(?:[eE][-+]?[0-9]+)?")
_INFINITY = re.compile(r"([-+−]?)(?:∞|inf|infinity)", re.IGNORECASE)
_DATE = re.compile(r"\d{4}-\d\d-\d\d|\d+/\d+/\d+")


def parse_toml(text: str, path: PathLike) -> tuple[dict[str, Any], dict[str, int]]:
    """The content, and the line of each place such as `dynamics.S` or `constraints.path[2]`."""
    scanner = _Scanner(path)
    strict = "".join(scanner.rewrite(m.lastgroup or "", m.group()) for m in _TOKEN.finditer(text))
    try:
        return tomllib.loads(strict), scanner.lines
    except ValueError as error:
        raise _explained(str(error), text, scanner, path) from None


def as_toml(sections: Mapping[str, Any]) -> str:
    """Strict TOML that `parse_toml` reads back to the same values."""
    tables = {key: value for key, value in sections.items() if isinstance(value, Mapping)}
    lines = [_entry(key, value) for key, value in sections.items() if key not in tables]
    for key, table in tables.items():
        lines += ["", f"[{key}]", *starmap(_entry, table.items())]
    return "\n".join(lines) + "\n"


def _entry(key: str, value: Any) -> str:
    return f"{key if re.fullmatch(r'[A-Za-z0-9_-]+', key) else _literal(key)} = {_literal(value)}"


def _literal(value: Any) -> str:
    if isinstance(value, Mapping):
        return f"{{ {', '.join(starmap(_entry, value.items()))} }}"
    if isinstance(value, list):
        return f"[{', '.join(map(_literal, value))}]"
    if isinstance(value, str):
        return json.dumps(value, ensure_ascii=False).replace("\x7f", r"\u007f")
    return str(value).lower() if isinstance(value, bool) else repr(value).removesuffix(".0")


@dataclass
class _Bracket:
    """An open array or inline table."""

    mark: str
    place: str
    count: int = 1


class _Scanner:
    """Follows whether it is in a key or a value, and in which."""

    def __init__(self, path: PathLike) -> None:
        self.path = path
        self.lines: dict[str, int] = {}
        self.place_on_line: dict[int, str] = {}
        self.line = 1
        self.table = self.place = ""
        self.key: list[str] = []
        self.brackets: list[_Bracket] = []
        self.in_value = False

    def rewrite(self, kind: str, text: str) -> str:
        if kind == "curly" and len(text) > 1 and text[-1] in "“”\"‘’'":
            kind, text = "string", json.dumps(text[1:-1], ensure_ascii=False)
        elif kind == "bare":
            text = _ODD_SPACES.sub(" ", text)
        if kind == "mark":
            self._mark(text)
        elif kind != "comment" and text.strip():
            text = self._value(kind, text) if self.in_value else self._key(kind, text)
        if len(self.brackets) + len(self.key) > MAX_NESTING:
            raise ProblemError(
                f"{self.path}, line {self.line}: nested deeper than the limit of "
                f"{MAX_NESTING} levels."
            )
        self.line += text.count("\n")
        return text

    def _key(self, kind: str, text: str) -> str:
        if kind != "bare":
            self.key.append(text[1:-1])
            return text
        parts = [part.strip() for part in text.split(".")]
        self.key += filter(None, parts)
        return ".".join(part if part.isascii() else f'"{part}"' for part in parts)

    def _value(self, kind: str, text: str) -> str:
        if self.brackets and (array := self.brackets[-1]).mark == "[":
            if array.count > 1 and re.fullmatch(r"0\d\d(\.\d*)? *", text):
                raise ProblemError(
                    f"{self.path}, line {self.line}: {array.place}: ',{text.strip()}' would start "
                    "another number. Write numbers without thousands separators."
                )
            self.lines.setdefault(f"{array.place}[{array.count}]", self.line)
        return _strict_number(text.strip()) if kind == "bare" else text

    def _mark(self, mark: str) -> None:
        inner = self.brackets[-1] if self.brackets else None
        if mark == "\n" and not inner:
            self.in_value, self.key = False, []
        elif mark == "=" and not self.in_value:
            self.in_value = True
            self.place = self._record(inner.place if inner else self.table)
        elif mark in "[{" and self.in_value:
            self.brackets.append(_Bracket(mark, self.place))
            self.in_value = mark == "["
        elif mark in "]}" and inner:
            self.place, self.in_value = self.brackets.pop().place, True
        elif mark == "]" and self.key:
            self.table = self._record("")
        elif mark == "," and inner:
            inner.count += 1
            self.in_value = inner.mark == "["

    def _record(self, parent: str) -> str:
        place = ".".join(filter(None, [parent, *self.key]))[:300]
        self.key = []
        self.lines.setdefault(place, self.line)
        self.lines.setdefault(place.partition("[")[0], self.line)
        self.place_on_line.setdefault(self.line, place)
        return place


def _strict_number(text: str) -> str:
    if _STRICT_NUMBER.fullmatch(text) or _DATE.match(text):
        return text
    if infinity := _INFINITY.fullmatch(text):
        return infinity[1].replace("−", "-") + "inf"
    with suppress(ProblemError):
        return repr(constant(text, ""))
    return text


def _explained(message: str, text: str, scanner: _Scanner, path: PathLike) -> ProblemError:
    found = re.fullmatch(r"(.*) \(at (?:line (\d+), column \d+|end of document)\)", message, re.S)
    if not found:
        return ProblemError(f"{path}: {message[:200]}")
    lines = text.rstrip("\n").split("\n")
    number = min(int(found[2] or len(lines)), len(lines))
    line, place = lines[number - 1].strip(), scanner.place_on_line.get(number)
    if place and scanner.lines[place] < number:
        cause = f"this name is used twice, also on line {scanner.lines[place]}."
    else:
        cause = _likely_cause(found[1], line)
    where = f"{path}, line {number}: {place}" if place else f"{path}, line {number}"
    return ProblemError(f"{where}: {cause}\n    {line[:100]}")


def _likely_cause(message: str, line: str) -> str:
    key, equals, value = (part.strip() for part in line.partition("#")[0][:1000].partition("="))
    if derivative := re.fullmatch(r"d(\w+) ?/ ?dt|(\w+)['′]", key):
        return f"name the state alone: {derivative[1] or derivative[2]} = ..."
    if equals and not value:
        return "the value is missing."
    if re.fullmatch(r"[-+]?\d+(?:[., ]\d+)+", value):
        return "write numbers with a decimal point and without thousands separators."
    if (advice := _mended_value(key, value)) is not None:
        return advice
    if "\\" in value:
        return "a backslash needs single quotes around the text."
    if value.count('"') % 2:
        return "a quotation mark is missing."
    if re.fullmatch(r'[\w-]+|"[^"]+"', key) and value and value[0] not in "\"'[{":
        return f'expected a number, or else a formula or text in quotes: {key} = "{value[:60]}"'
    if not equals and re.match(r"\w", key):
        return "expected name = value, a [section], or a comment that starts with #."
    return f"not valid TOML: {message[0].lower()}{message[1:200]}."


def _mended_value(key: str, value: str) -> str | None:
    """Advice on 3.5% or £12000, alone or within brackets, and on a spreadsheet's formula."""
    better, reasons = mended(value)
    if not reasons or value[0] in "\"'":
        return None
    bare = better[:1] in "[{" or _STRICT_NUMBER.fullmatch(_strict_number(better))
    line = f"{key} = {better if bare else _literal(better)}"
    return f"this is not a value as it stands. {reasons} Write {line}"
