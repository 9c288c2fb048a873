"""Users' text and names in LaTeX that pdfLaTeX compiles without any package for them."""

import re
import unicodedata

from hcvopt.io.output import printable

_LOWER = (
    "alpha beta gamma delta varepsilon zeta eta theta iota kappa lambda mu nu xi o pi rho "
    "varsigma sigma tau upsilon phi chi psi omega"
)
_UPPER = "A B Gamma Delta E Z H Theta I K Lambda M N Xi O Pi P - Sigma T Upsilon Phi X Psi Omega"
_GREEK = {
    chr(ord(first) + i): f"\\{word}" if len(word) > 1 else word
    for first, words in (("α", _LOWER), ("Α", _UPPER))
    for i, word in enumerate(words.split())
}
_GREEK_WORDS = {macro[1:] for macro in _GREEK.values()} - {""} | {"epsilon", "varphi"}
_ACCENTS = dict(
    zip(
        "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327",
        "`'^~=u.\"rHvc",
        strict=True,
    )
)
# Sets a name of several letters apart from a product of single ones.
_GAP = r"\,"
_SPECIAL = {mark: f"\\{mark}" for mark in "#$%&_{}"} | {
    "\\": r"\textbackslash{}",
    "^": r"\^{}",
    "~": r"\~{}",
    "<": "$<$",
    ">": "$>$",
    "|": "$|$",
    '"': "''",
    "ß": r"\ss{}",
    "ø": r"\o{}",
    "Ø": r"\O{}",
    "ł": r"\l{}",
    "Ł": r"\L{}",
    "æ": r"\ae{}",
    **dict(zip("–—−‘’“”", ("--", "---", "$-$", "`", "'", "``", "''"), strict=True)),
}


def escaped(text: str) -> str:
    """Text that LaTeX prints and does not obey. A letter that it lacks shows as its code point."""
    pieces: list[str] = []
    for letter in unicodedata.normalize("NFKD", " ".join(printable(text).split())):
        if letter in _ACCENTS and pieces and not pieces[-1].startswith("[U+"):
            pieces[-1] = f"\\{_ACCENTS[letter]}{{{pieces[-1]}}}"
        elif letter in _GREEK:
            pieces.append(f"${{{_GREEK[letter]}}}$")
        else:
            pieces.append(
                _SPECIAL.get(letter, letter if letter.isascii() else f"[U+{ord(letter):04X}]")
            )
    return "".join(pieces)


def math_name(name: str) -> str:
    """A name as a symbol: beta1, beta_1 and βₑ have a subscript, and lambda_S_u has two levels."""
    if cell := re.fullmatch(r"([^\[]+)\[(.*)\]", name):
        return f"{math_name(cell[1]).removesuffix(_GAP)}[{verbatim(cell[2])}]"
    name = unicodedata.normalize(
        "NFKC", re.sub(r"(?<=[^\W_])(?<![₀-ₜᵢ-ᵪⱼ])(?=[₀-ₜᵢ-ᵪⱼ])", "_", name)
    )
    numbered = re.fullmatch(r"([^\W\d_]+)([0-9]+)", name)
    stem, *indices = numbered.groups() if numbered else name.split("_")
    if not all([stem, *indices]):
        return verbatim(name)
    if not indices:
        return _word(stem)
    below = math_name("_".join(indices)) if len(indices) < 3 else ",".join(map(_word, indices))
    return _word(stem).removesuffix(_GAP) + "_{" + below.replace(_GAP, "") + "}"


def _word(word: str) -> str:
    if word in _GREEK_WORDS:
        return f"\\{word}"
    if word in _GREEK:
        return _GREEK[word]
    if not word.isascii():
        return verbatim(word)
    return word if len(word) == 1 or word.isdigit() else rf"{_GAP}\mathit{{{word}}}{_GAP}"


def verbatim(name: str) -> str:
    return rf"\text{{{escaped(name)}}}"
