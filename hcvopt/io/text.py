"""Read a user's file, in whichever encoding it was saved."""

import codecs
import re
import unicodedata
import warnings
from collections.abc import Collection
from pathlib import Path

from hcvopt.errors import ModelWarning, ProblemError, suggestion
from hcvopt.io.output import PathLike

# UTF-32 comes first because its little-endian mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_CODE_PAGES = ("cp1252", "cp1253", "cp1250", "cp1251", "mac_roman")


def read_bytes(path: PathLike, limit: int) -> bytes:
    """The content of a file of at most `limit` bytes."""
    try:
        with open(path, "rb") as file:
            data = file.read(limit + 1)
    except FileNotFoundError:
        beside = [entry.name for entry in Path(path).parent.glob("*.*")]
        raise ProblemError(f"{path}: no such file.{suggestion(Path(path).name, beside)}") from None
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", error)
        raise ProblemError(f"{path}: cannot be read: {reason}.") from None
    if len(data) > limit:
        raise ProblemError(f"{path}: larger than the limit of {limit / 1e6:g} MB.")
    return data


def decode(
    data: bytes, path: PathLike, encoding: str | None = None, expected: Collection[str] = ()
) -> str:
    """The text, with plain line ends. `expected` words help to tell code pages apart."""
    encoding = encoding or _unicode_encoding(data) or _code_page(data, path, expected)
    try:
        text = data.decode(encoding)
    except LookupError:
        raise ProblemError(f"'{encoding}' is not the name of an encoding.") from None
    except UnicodeError:
        raise ProblemError(f"{path}: not valid {encoding} text. Save it as UTF-8.") from None
    text = text.lstrip("\ufeff").rstrip("\x00\x1a")
    if "\x00" in text:
        raise ProblemError(f"{path}: this is not a text file.")
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if text.lstrip().startswith("```"):  # Copied from a web page along with its fences.
        text = re.sub(r"(?m)^```\w* *$", "", text)
    return composed(text)


def composed(text: str) -> str:
    """The text with each accent joined to its letter, as most systems but not all save it."""
    if unicodedata.is_normalized("NFC", text):
        return text
    # In pieces, because the time to sort a run of accents grows with its square.
    return re.sub(r".?[^\0-\x7f]{1,256}", lambda run: unicodedata.normalize("NFC", run[0]), text)


def _unicode_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    even, odd = data[0:400:2], data[1:400:2]
    if odd.count(0) > len(odd) / 2:
        return "utf-16-le"
    if even.count(0) > len(even) / 2:
        return "utf-16-be"
    try:
        data.decode("utf-8")
    except UnicodeError:
        return None
    return "utf-8"


def _code_page(data: bytes, path: PathLike, expected: Collection[str]) -> str:
    """No file says which code page it is in, so say which one was taken."""
    _refuse_damaged_utf8(data, path)
    telling = [word for word in expected if not word.isascii()]

    def fit(encoding: str) -> tuple[bool, int]:
        text = data.decode(encoding, "replace")
        return "\ufffd" not in text, sum(word in text for word in telling)

    best = max(_CODE_PAGES, key=fit)
    if b"\x00" not in data:
        word = re.search(rb"[A-Za-z]{0,20}[\x80-\xff][A-Za-z\x80-\xff]{0,20}", data)
        sample = word.group().decode(best) if word else ""
        warnings.warn(
            f"{path}: not UTF-8, so it was read as {best}, which gives {sample!r}. "
            "If that is wrong, save the file as UTF-8.",
            ModelWarning,
            stacklevel=2,
        )
    return best


def _refuse_damaged_utf8(data: bytes, path: PathLike) -> None:
    text = data.decode("utf-8", "replace")
    damaged = text.count("\ufffd")
    if len(text) - len(text.encode("ascii", "ignore")) >= 2 * damaged:
        line = text.count("\n", 0, text.index("\ufffd")) + 1
        raise ProblemError(f"{path}, line {line}: has a byte that is not UTF-8, unlike the rest.")
