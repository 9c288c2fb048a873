"""Find a table's header, and match it with the names that the caller expects."""

import unicodedata
import warnings
from collections import Counter
from collections.abc import Collection

from hcvopt.errors import ModelWarning, ProblemError, suggestion
from hcvopt.io.numbers import is_number
from hcvopt.io.sheets import Cell, Origin, Row, as_text
from hcvopt.io.units import Units, split_unit

MAX_TITLE_ROWS = 50

_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi omicron pi rho "
    "sigma sigma tau upsilon phi chi psi omega"
)
_WORDS = {ord("α") + i: word for i, word in enumerate(_GREEK.split())}
_WORDS |= {ord("Α") + i: word.title() for i, word in enumerate(_GREEK.split())}


def folded(text: str) -> str:
    """One spelling for headers that differ in case or spacing."""
    return "_".join(_normal(text).casefold().split())


def in_words(text: str) -> str:
    """A name as any keyboard can type it: Λ is Lambda, and β₁ is beta1."""
    return _normal(text).translate(_WORDS)


def respelling(name: str, known: Collection[str]) -> str:
    """A `suggestion` that also knows beta for β."""
    alike = [option for option in known if in_words(option) == in_words(name)]
    return f" Did you mean '{alike[0]}'?" if alike else suggestion(name, known)


def _normal(text: str) -> str:
    return unicodedata.normalize("NFKC", text)


def _is_rate(text: str) -> bool:
    return "per" in text.split()


class Expected:
    """The names that may head a column, and `others`, which must not be mistaken for them."""

    def __init__(self, names: Collection[str], others: Collection[str] = ()) -> None:
        self.names = list(dict.fromkeys(names))
        self._exact = {_normal(name): name for name in self.names}
        self._folded: dict[str, list[str]] = {}
        self._worded: dict[str, list[str]] = {}
        for name in self.names:
            self._folded.setdefault(folded(name), []).append(name)
            self._worded.setdefault(folded(in_words(name)), []).append(name)
        self._others = set(map(in_words, others))
        self._stratified = {name.partition("[")[0] for name in self.names if "[" in name}

    def matches(self, header: Cell) -> list[str]:
        """The names that a header may mean, with or without a unit."""
        text = as_text(header)
        return self._spelt(text) or self._spelt(self._without_unit(text))

    def _without_unit(self, text: str) -> str:
        name, unit = split_unit(text)
        # After a name that has strata, a bracket may hold a label instead.
        if self._stratified.intersection(self._spelt(name)) and not _is_rate(unit):
            return text
        return name

    def _spelt(self, header: str) -> list[str]:
        """One in square brackets means just what it spells."""
        text = _normal(header)
        if text[:1] + text[-1:] == "[]" and text[1:-1] in self._exact:
            return [self._exact[text[1:-1]]]
        stem, bracket, cell = text.partition("[")
        if bracket and cell.endswith("]") and text not in self._exact and not _is_rate(cell):
            # Some of a name's cells, in any order. The caller knows the labels.
            stems = self._stratified.intersection(self._spelt(stem.strip()))
            if stems:
                labels = ",".join(label.strip() for label in cell[:-1].split(","))
                return [f"{name}[{labels}]" for name in sorted(stems)]
        if text not in self._exact and in_words(text) in self._others:
            return []
        return self._folded.get(folded(text)) or self._worded.get(folded(in_words(text)), [])

    def header_index(self, rows: list[Row]) -> int:
        """Which row is the header. Those above it are titles."""
        top = rows[: MAX_TITLE_ROWS + 1]
        width = Counter(len(row.cells) for row in reversed(top)).most_common(1)[0][0]
        first_number = next((i for i, row in enumerate(top) if any(map(is_number, row.cells))), 0)

        def likeness(index: int) -> tuple[int, bool, bool, int]:
            words = [cell for cell in top[index].cells if cell != ""]
            return (
                sum(bool(self.matches(word)) for word in set(words)),
                not any(map(is_number, words)),
                len(top[index].cells) >= width and (len(words) > 1 or index == first_number - 1),
                -index,
            )

        return max(range(len(top)), key=likeness)

    def column_names(self, header: Row, body: list[Row], origin: Origin, units: Units) -> list[str]:
        """The name of each column, which is empty where the header is."""
        place = origin.at(header.number)
        texts = [" ".join(as_text(cell).split()) for cell in header.cells]
        if all(text == "" or is_number(text) for text in texts):
            raise ProblemError(f"{place}: expected a header that names the columns, not numbers.")
        for i, text in enumerate(texts):
            # Above text, as in "beta (source)", the brackets hold no unit.
            numbers = (is_number(cell) for row in body for cell in row.cells[i : i + 1])
            if not self._spelt(text) and (names := self.matches(text)) and any(numbers):
                units.check(names[0], text, origin.at(header.number, i))
                texts[i] = self._without_unit(text)
        known = [_normal(text) for text in texts if self._spelt(text)]
        if self.names and not known:
            found = ", ".join(repr(text[:40]) for text in texts[:10])
            hints = filter(None, (suggestion(text, self.names) for text in texts[:10]))
            advice = next(hints, f" Expected some of {', '.join(self.names[:20])}.")
            raise ProblemError(f"{place}: no column is known among {found}.{advice}")
        exact = set(known) & self._exact.keys()
        keeps_case = len(known) > 1 and all(text in exact or text[0] == "[" for text in known)
        return [
            self._name(text, exact, keeps_case, origin.at(header.number, i))
            for i, text in enumerate(texts)
        ]

    def _name(self, text: str, exact: set[str], keeps_case: bool, place: str) -> str:
        matches = self._spelt(text)
        if len(matches) < 2:
            return matches[0] if matches else text
        spelt = self._exact.get(_normal(text))
        if spelt and exact.issuperset(map(_normal, matches)):
            return spelt
        doubt = (
            f"{place}: the header '{text}' is ambiguous: it may mean "
            f"{' or '.join(map(repr, matches))}."
        )
        advice = f"Write {' or '.join(f'[{name}]' for name in matches)} to say which."
        if not (spelt and keeps_case):
            raise ProblemError(f"{doubt} {advice}")
        taken = "It was taken as spelt, since the other headers are exact."
        warnings.warn(f"{doubt} {taken} {advice}", ModelWarning, stacklevel=2)
        return spelt
