"""The parts of a report. They hold plain text and raw numbers, which page and workbook share."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import pandas as pd

from hcvopt.io.quantities import DIGITS

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Text(NamedTuple):
    text: str
    style: str = ""  # a class of the style sheet


class Heading(NamedTuple):
    text: str


class Bullets(NamedTuple):
    sentences: Sequence[tuple[str, str]]


class Facts(NamedTuple):
    facts: Mapping[str, Any]


class Code(NamedTuple):
    text: str
    folded_under: str = ""


class Table(NamedTuple):
    """The page rounds to `digits`, or to those of a column. With None it shows inputs as given."""

    title: str
    frame: pd.DataFrame
    digits: int | None = DIGITS
    digits_of: Mapping[str, int] | None = None
    marked: Sequence[int] = ()  # rows that stand out
    whole: pd.DataFrame | None = None  # what the workbook holds, if that is more


class Picture(NamedTuple):
    """Drawn only if a page is written."""

    about: str
    draw: Callable[[], "Figure"]


class Pictures(NamedTuple):
    """Side by side, as far as the screen allows."""

    caption: str
    pictures: Sequence[Picture]
    small: bool = False


class Columns(NamedTuple):
    columns: Sequence[Sequence[Any]]  # of blocks


Block = Text | Heading | Bullets | Facts | Code | Table | Pictures | Columns


class Section(NamedTuple):
    title: str
    blocks: Sequence[Block]
    sheet: str = ""  # its name in the workbook, if it is there
