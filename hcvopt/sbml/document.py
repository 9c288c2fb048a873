"""Open an SBML file safely, and refuse the parts of the standard that are not taken."""

import re
from collections.abc import Iterator
from typing import Any, NoReturn
from xml.parsers import expat

from hcvopt.errors import ProblemError
from hcvopt.io.output import PathLike
from hcvopt.io.text import decode, read_bytes

MAX_BYTES = 20_000_000
# libSBML recurses in C++, once for each level and once for each operand of a sum.
MAX_NESTING = 200
MAX_ELEMENTS = 10_000  # of one formula

_DECLARATION = re.compile(r"\s*(<\?xml\s[^>]*>)?")
_ARCHIVES = (b"PK\x03\x04", b"\x1f\x8b")
_CUT_OFF = {
    expat.errors.codes[message]
    for message in (expat.errors.XML_ERROR_NO_ELEMENTS, expat.errors.XML_ERROR_UNCLOSED_TOKEN)
}
# libSBML's errors about metaids, SBO terms, annotations and notes, which change no equation.
_HARMLESS = {10307, 10308, 10309, *range(10401, 10405), *range(10801, 10806), *range(99401, 99410)}
_MOST_NAMED = 5
# libSBML reads as much of a number as it can, so 1,5 would pass as 1.
_WHOLE = r"[-+]?[0-9]+"
_REAL = rf"[-+]?(?:[0-9]++\.?[0-9]*+|\.[0-9]+)(?:[eE]{_WHOLE})?"
_NUMBERS = {
    "integer": _WHOLE,
    "rational": f"{_WHOLE} <sep/> {_WHOLE}",
    "e-notation": f"{_REAL} <sep/> {_WHOLE}",
}


def open_document(path: PathLike) -> Any:
    """libSBML's document. Its parts are valid only while it is held."""
    try:
        import libsbml
    except ImportError:
        raise ProblemError(
            "Reading SBML needs python-libsbml. Install it with: pip install 'hcvopt[sbml]'"
        ) from None
    text = _text(path)
    _Inspector(path).inspect(text)
    document = libsbml.readSBMLFromString(text)
    for error in map(document.getError, range(document.getNumErrors())):
        serious = error.isError() or error.isFatal()
        if serious and error.getErrorId() not in _HARMLESS and error.getPackage() in ("", "core"):
            raise ProblemError(f"{path}, line {error.getLine()}: not valid SBML. {_cause(error)}")
    if document.getModel() is None:
        raise ProblemError(f"{path}: holds no model.")
    if refused := list(_unsupported(document.getModel())):
        more = f"; and {len(refused) - _MOST_NAMED} more" * (len(refused) > _MOST_NAMED)
        raise ProblemError(f"{path}: not supported: {'; '.join(refused[:_MOST_NAMED])}{more}.")
    return document


def _text(path: PathLike) -> str:
    """The file's text, on its own lines, and declared as the UTF-8 that the parsers will get."""
    data = read_bytes(path, MAX_BYTES)
    if data.startswith(_ARCHIVES):
        raise ProblemError(f"{path}: this is an archive, not XML. Unpack it, and give its SBML.")
    declared = re.match(rb"""\s*<\?xml[^>]*encoding=["']((?i:iso|windows|cp)[\w-]+)""", data)
    text = decode(data, path, declared[1].decode() if declared else None)
    head = _DECLARATION.match(text)
    skipped = head[0] if head else ""
    if not text[len(skipped) :].lstrip().startswith("<"):
        raise ProblemError(f"{path}: this is not XML, so it is not SBML.")
    lines = "\n" * skipped.count("\n")
    return f'<?xml version="1.0" encoding="UTF-8"?>{lines}{text[len(skipped) :]}'


class _Inspector:
    """A first pass over the XML, so that libSBML sees no entity and nothing past a limit."""

    def __init__(self, path: PathLike) -> None:
        self.path = path
        self.parser = expat.ParserCreate(namespace_separator=" ")
        self.parser.StartDoctypeDeclHandler = self.doctype
        self.parser.StartElementHandler = self.start
        self.parser.EndElementHandler = self.end
        self.parser.CharacterDataHandler = self.characters
        self.depth = 0
        self.number: list[str] | None = None  # The text so far, while inside <cn>.
        self.number_type = ""
        self.formula_size: int | None = None  # The elements so far, while inside <math>.

    def inspect(self, text: str) -> None:
        try:
            self.parser.Parse(text, True)
        except expat.ExpatError as error:
            if error.code in _CUT_OFF:
                self.fail("the XML ends too soon. The file is cut off: download it again.")
            self.fail(f"not valid XML: {expat.errors.messages[error.code]}.")

    def fail(self, message: str) -> NoReturn:
        raise ProblemError(f"{self.path}, line {self.parser.CurrentLineNumber}: {message}")

    def doctype(self, name: str, system: str | None, public: str | None, subset: int) -> None:
        if name.lower() == "html":
            self.fail("this is a web page, not SBML. Download the model's file itself.")
        if system or public or subset:
            self.fail("a DOCTYPE can declare entities, which are never expanded. SBML needs none.")

    def start(self, tag: str, attributes: dict[str, str]) -> None:
        name = tag.rpartition(" ")[2]
        if not self.depth:
            self.root(name, attributes)
        self.depth += 1
        if self.depth > MAX_NESTING:
            self.fail(f"nested deeper than the limit of {MAX_NESTING} levels.")
        if self.formula_size is not None or name == "math":
            self.formula_size = (self.formula_size or 0) + 1
            if self.formula_size > MAX_ELEMENTS:
                self.fail(f"a formula has more than the limit of {MAX_ELEMENTS:,} elements.")

            if name == "cn":
                self.number, self.number_type = [], attributes.get("type", "real").strip()
                if attributes.get("base", "10").strip() != "10":
                    self.fail("a number in a base other than 10 is not supported.")
            elif name == "sep":
                self.characters(" <sep/> ")

    def characters(self, text: str) -> None:
        if self.number is not None:
            self.number.append(text)

    def end(self, tag: str) -> None:
        name = tag.rpartition(" ")[2]
        self.depth -= 1
        if name == "math":
            self.formula_size = None
        elif name == "cn" and self.number is not None:
            text, self.number = " ".join("".join(self.number).split()), None
            if not re.fullmatch(_NUMBERS.get(self.number_type, _REAL), text):
                self.fail(f"{text[:60]!r} is not a number of the type {self.number_type[:20]!r}.")

    def root(self, tag: str, attributes: dict[str, str]) -> None:
        if tag != "sbml":
            self.fail(f"this XML is not SBML: it starts with <{tag[:60]}>, not <sbml>.")
        if (level := attributes.get("level", "").strip()) not in ("2", "3"):
            self.fail(f"SBML level {level[:10]!r} is not supported, only levels 2 and 3.")
        for key, value in attributes.items():
            if key.endswith(" required") and value.strip() not in ("false", "0"):
                package = re.sub(r".*/(\w+)/version\d+$", r"\1", key.removesuffix(" required"))
                self.fail(f"the required package {package[:100]!r} is not supported.")


def _cause(error: Any) -> str:
    """libSBML quotes the standard, and then says what it found."""
    found = error.getMessage().strip().rpartition("\n")[2]
    words = f"{error.getShortMessage()}: {found}".split()
    return "".join(filter(str.isprintable, " ".join(words)))[:400]


def _unsupported(model: Any) -> Iterator[str]:
    for rule in model.getListOfRules():
        if rule.isAlgebraic() and rule.isSetMath():
            yield f"the algebraic rule on line {rule.getLine()}"
    for reaction in model.getListOfReactions():
        if reaction.isSetFast() and reaction.getFast():
            yield f"the fast reaction '{reaction.getId()}'"
