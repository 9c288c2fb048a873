"""Arrays of SymPy's formulas, so that strata and flows are lowered as they are for CasADi."""

from collections.abc import Callable, Iterable, Sequence
from itertools import chain, starmap
from typing import Any

import numpy as np
import sympy as sp

from hcvopt.model.arrays import Broadcasting


class Columns(Broadcasting):
    """Arrays whose cells are SymPy's, in a NumPy column. A single cell stands alone."""

    @staticmethod
    def gathered(cells: Any, positions: np.ndarray) -> Any:
        return column_of(cells_of(cells)[position] for position in positions)

    @staticmethod
    def scattered(parts: Sequence[Any], positions: np.ndarray, size: int) -> Any:
        terms: list[list[sp.Expr]] = [[] for _ in range(size + 1)]
        for position, cell in zip(positions, chain(*map(cells_of, parts)), strict=True):
            terms[position].append(cell)
        return column_of(starmap(sp.Add, terms[:-1]))

    @staticmethod
    def mapped(function: Callable[..., Any], *columns: Any) -> Any:
        cells = np.broadcast_arrays(*(np.array(cells_of(column), object) for column in columns))
        return column_of(map(function, *cells))


def cells_of(cells: Any) -> list[sp.Expr]:
    return list(cells) if isinstance(cells, np.ndarray) else [cells]


def column_of(cells: Iterable[sp.Expr]) -> Any:
    found = list(cells)
    return found[0] if len(found) == 1 else np.array(found, object)
