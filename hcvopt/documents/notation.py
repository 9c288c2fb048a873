"""Formulas and sentences as plain text or as LaTeX.

The text of a formula is in the language of problem files, so it can be pasted into one.
"""

import re
import textwrap
from collections.abc import Callable, Sequence
from itertools import groupby, pairwise
from typing import Any, NamedTuple

import sympy as sp
from sympy.printing.latex import LatexPrinter
from sympy.printing.precedence import PRECEDENCE
from sympy.printing.str import StrPrinter

from hcvopt.documents.algebra import Name
from hcvopt.documents.latex import escaped
from hcvopt.io.output import printable

MAX_COLUMNS = 12
_WIDTH = 100
# About how many characters of mathematics fill a line of the page, and the widest fraction.
_LATEX_WIDTH = 72
_FRACTION = 36


class Heading(NamedTuple):
    text: str


class Sentence(NamedTuple):
    """Prose with a `{}` for each of `parts`, which are formulas, or text of the user's."""

    template: str
    parts: Sequence[Any] = ()


class Equation(NamedTuple):
    left: Any
    right: Any
    relation: str = "="


class Rate(sp.Function):
    """Rate(x, t) is dx/dt."""


class Partial(sp.Function):
    """Partial(H, u) is the partial derivative."""


class At(sp.Function):
    """At(x, T) is x(T)."""


class Integral(sp.Function):
    """Integral(f, t, a, b) runs over time from a to b."""


class OverPeriods(sp.Function):
    """OverPeriods(x) is the sum of x over the periods."""


Block = Heading | Sentence | Equation


class _Readable:
    """Sums start with a positive term, and numbers have no trailing zeros."""

    def _as_ordered_terms(self, expr: sp.Expr, order: Any = None) -> list[sp.Expr]:
        def latest(term: sp.Expr) -> list[str]:
            return sorted((symbol.name for symbol in term.free_symbols), reverse=True)

        terms = sorted(sp.Add.make_args(expr), key=latest)
        first = next((term for term in terms if not term.could_extract_minus_sign()), terms[0])
        return [first, *(term for term in terms if term is not first)]


class _Text(_Readable, StrPrinter):
    def _print_Name(self, expr: Name) -> str:
        return expr.label

    def _print_Float(self, expr: sp.Float) -> str:
        return f"{float(expr):.15g}"

    def _print_Exp1(self, expr: sp.Expr) -> str:
        return "exp(1)"

    def _print_Function(self, expr: sp.Function) -> str:
        name, parts = type(expr).__name__.lower(), [self._print(part) for part in expr.args]
        forms = {"rate": "d{}/d{}", "partial": "d{}/d{}", "at": "{}({})"}
        forms["integral"] = "integral({0}, {1} = {2}..{3})"
        forms["overperiods"] = "sum({}, periods)"
        return forms[name].format(*parts) if name in forms else f"{name}({', '.join(parts)})"

    _print_Abs = _print_Min = _print_Max = _print_Integral = _print_Function

    def _print_MatrixBase(self, expr: sp.Matrix) -> str:
        rows = (f"[{', '.join(map(self._print, row))}]" for row in expr.tolist())
        return "[" + ",\n".join(rows) + "]"


class _Latex(_Readable, LatexPrinter):
    """Brackets keep one size, and long numerators leave their fractions, so lines can break."""

    def _print_Name(self, expr: Name) -> str:
        return expr.tex

    def _print_Float(self, expr: sp.Float) -> str:
        digits, _, exponent = f"{float(expr):.15g}".partition("e")
        return rf"{digits} \times 10^{{{int(exponent)}}}" if exponent else digits

    def _print_Mul(self, expr: sp.Expr) -> str:
        above, below = sp.fraction(expr)
        if below == 1 or max(_length(self._print(part)) for part in (above, below)) < _FRACTION:
            return super()._print_Mul(expr)
        top = f"({self._print(above)})" if above.is_Add else self._print(above)
        return f"{top} / {self.parenthesize(below, PRECEDENCE['Mul'])}"

    def _print_Pow(self, expr: sp.Pow) -> str:
        if expr.exp == sp.S.Half and _length(base := self._print(expr.base)) > _FRACTION:
            return f"({base})^{{1/2}}"
        if isinstance(expr.base, sp.Function | sp.Float):
            return f"({self._print(expr.base)})^{{{self._print(expr.exp)}}}"
        return super()._print_Pow(expr)

    def _print_Function(self, expr: sp.Function, exp: Any = None) -> str:
        forms = {
            "Rate": r"\frac{{d{{{}}}}}{{d{{{}}}}}",
            "Partial": r"\frac{{\partial {}}}{{\partial {}}}",
            "At": "{}({})",
            "Integral": r"\int_{{{2}}}^{{{3}}} ({0}) \, d{{{1}}}",
            "OverPeriods": r"(\textstyle\sum_{{\text{{periods}}}} {})",
            "Step": r"\operatorname{{step}}({})",
            "Floor": r"\lfloor {} \rfloor",
            "Abs": r"\lvert {} \rvert",
            "Min": r"\min({}, {})",
            "Max": r"\max({}, {})",
        }
        if form := forms.get(type(expr).__name__):
            return form.format(*map(self._print, expr.args))
        return super()._print_Function(expr)

    _print_Abs = _print_Min = _print_Max = _print_Integral = _print_Function


def formula(value: Any) -> str:
    return _Text().doprint(value).replace("**", "^")


def as_text(title: str, blocks: Sequence[Block]) -> str:
    lines = [printable(title)]
    for block, before in zip(blocks, [None, *blocks], strict=False):
        if not (isinstance(block, Equation) and isinstance(before, Equation)):
            lines.append("")
        if isinstance(block, Heading):
            lines += [block.text, "-" * len(block.text)]
        elif isinstance(block, Sentence):
            parts = (printable(p) if isinstance(p, str) else formula(p) for p in block.parts)
            text = block.template.format(*parts)
            lines.append(textwrap.fill(text, _WIDTH, break_long_words=False))
        else:
            head = f"    {formula(block.left)} {block.relation} "
            lines.append(_folded(head, formula(block.right)))
    return "\n".join(lines) + "\n"


def _folded(head: str, right: str) -> str:
    indent = "\n" + " " * min(len(head), 24)
    if "\n" in right:
        return head + right.replace("\n", f"{indent} ")
    return head + indent.join(_lines(right, _WIDTH - len(indent), len))


def as_latex(title: str, blocks: Sequence[Block]) -> str:
    """A whole document for pdfLaTeX, whose equations need only amsmath."""
    lines = [
        r"\documentclass{article}",
        r"\usepackage{amsmath}",
        r"\usepackage[margin=2cm]{geometry}",
        rf"\setcounter{{MaxMatrixCols}}{{{MAX_COLUMNS}}}",
        r"\allowdisplaybreaks\sloppy\setlength{\parindent}{0pt}\setlength{\parskip}{1ex}",
        r"\begin{document}",
        rf"\section*{{{escaped(title)}}}",
    ]
    for kind, run in groupby(blocks, type):
        group: list[Any] = list(run)
        if kind is Equation:
            lines += [r"\begin{align*}", " \\\\\n".join(map(_row, group)), r"\end{align*}"]
        elif kind is Heading:
            lines += [f"\n\\subsection*{{{heading.text}}}" for heading in group]
        else:
            for template, parts in group:
                shown = (escaped(p) if isinstance(p, str) else f"${_math(p)}$" for p in parts)
                lines += ["", template.format(*shown)]
    return "\n".join([*lines, r"\end{document}", ""])


def _row(equation: Equation) -> str:
    relation = {"<=": r"\le", ">=": r"\ge"}.get(equation.relation, "=")
    left, right = _math(equation.left), _math(equation.right)
    row = (
        f"{left} &{relation} {right}"
        if _length(left) < _FRACTION
        else f"&{left} {relation} {right}"
    )
    return " \\\\\n&\\qquad {}".join(map(_with_tall_brackets, _lines(row, _LATEX_WIDTH, _length)))


def _math(value: Any) -> str:
    text = _Latex({"mat_str": "pmatrix", "mat_delim": "", "inv_trig_style": "full"}).doprint(value)
    return re.sub(r"\\(left|right)(?=[()\[\]|])", "", text)


def _length(latex: str) -> int:
    """Roughly how many characters wide this is when typeset."""
    letters = re.sub(r"\\[a-zA-Z]+", "x", re.sub(r"\\(mathit|frac|text)\b|\\,", "", latex))
    return len(re.sub(r"[{}_^ ]", "", letters)) + letters.count("+") + letters.count("-")


def _lines(text: str, width: int, length: Callable[[str], int]) -> list[str]:
    """Break a formula before its outermost signs. A term that is too long gets lines of its own."""
    cuts = _outermost_signs(text, length) if length(text) > width and "pmatrix" not in text else []
    if not cuts:
        return [text.strip()]
    lines = [""]
    for start, end in pairwise([0, *cuts, len(text)]):
        term = text[start:end]
        if length(term) > width:
            lines += [*_lines(term, width, length), ""]
        elif length(lines[-1] + term) > width:
            lines.append(term)
        else:
            lines[-1] += term
    return [line.strip() for line in lines if line]


def _outermost_signs(text: str, length: Callable[[str], int]) -> list[int]:
    """Where a formula may break. Braces stay whole, and so do short brackets."""
    cuts: list[tuple[int, int]] = []
    opened: list[tuple[int, int]] = []
    for match in re.finditer(r"[(){}]|(?<=.) [-+/] ", text):
        mark, at = match.group(), match.start()
        if mark in "({":
            opened.append((at, len(cuts)))
        elif mark not in ")}":
            cuts.append((len(opened), at))
        elif opened:
            start, before = opened.pop()
            if mark == "}" or (len(cuts) > before and length(text[start:at]) < _FRACTION):
                del cuts[before:]
    outermost = min((depth for depth, _ in cuts), default=0)
    return [at for depth, at in cuts if depth == outermost]


def _with_tall_brackets(line: str) -> str:
    """Brackets around a fraction grow with it, if both stand on this line."""
    pieces, opened = list(line), []
    for i, mark in enumerate(line):
        if mark == "(":
            opened.append(i)
        elif mark == ")" and opened and r"\frac" in line[(start := opened.pop()) : i]:
            pieces[start], pieces[i] = r"\left(", r"\right)"
    return "".join(pieces)
