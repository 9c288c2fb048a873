"""What a kernel on arrays may use. Such a kernel is a plain function, and needs no Numba to import.

hcvopt.codegen.array_kernels compiles it for the types that its annotations give: those below,
`float`, `int`, `bool`, and NamedTuples of them. An array has `len` and `shape`, and takes integers
and slices as indices. No index is checked. What a kernel allocates lasts until its caller returns
to Python, which gets copies.
"""

from typing import Annotated, Any

Vector = Annotated[Any, float, 1]
Matrix = Annotated[Any, float, 2]
Cube = Annotated[Any, float, 3]
Indices = Annotated[Any, int, 1]
IndexMatrix = Annotated[Any, int, 2]
IndexCube = Annotated[Any, int, 3]
Flags = Annotated[Any, bool, 1]
FlagMatrix = Annotated[Any, bool, 2]

# A table's columns are padded to a multiple of this.
TABLE_LANES = 16

# The rest have their bodies in array_type.py.


def zeros(*shape: int) -> Any:
    """An array of floats."""


def zero_indices(*shape: int) -> Any:
    """An array of integers."""


def zero_flags(*shape: int) -> Any:
    """An array of booleans."""


def zero_table(cells: int, points: int, columns: int) -> Cube:
    """An array of floats whose columns lie one after the other, as lanes want them."""


def reserve(doubles: int) -> Any:
    """The address of scratch memory, which starts on a cache line."""


def address_of(array: Any) -> Any:
    """Where an array starts."""


def as_record(array: Any, dtype: Any) -> Any:
    """The record that an array's memory holds."""


def call_at(address: int, *numbers: int) -> None:
    """Call another kernel's entry, with addresses and counts."""
