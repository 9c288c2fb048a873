"""The types of kernels that work on NumPy's arrays, and not on lanes.

Such a kernel is plain Python, which hcvopt.codegen.array_kernels compiles for the types that its
annotations give: these, `float`, `int`, `bool`, and NamedTuples of them. It allocates nothing.
"""

from typing import Annotated, Any

Vector = Annotated[Any, float, 1]
Matrix = Annotated[Any, float, 2]
Cube = Annotated[Any, float, 3]
Indices = Annotated[Any, int, 1]
IndexMatrix = Annotated[Any, int, 2]
Flags = Annotated[Any, bool, 1]
FlagMatrix = Annotated[Any, bool, 2]
IndexCube = Annotated[Any, int, 3]
