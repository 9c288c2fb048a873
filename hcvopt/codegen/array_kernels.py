"""Call a kernel with arrays and NamedTuples of them. See hcvopt_kernels.arrays."""

import ctypes
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

from hcvopt.codegen.cache import KERNELS, compiled

_F = TypeVar("_F", bound=Callable[..., Any])
_COMPILER = (
    Path(__file__).with_name("boxing.py"),
    KERNELS / "array_type.py",
    KERNELS / "compiler.py",
)


def array_kernel(function: _F, what: str) -> _F:
    """The function as machine code, from its first call on."""
    named = _naming(function.__annotations__["return"])

    def call(*arguments: Any) -> Any:
        found = array_entry(function, what)(arguments)
        return named(found) if named else found

    return call  # type: ignore[return-value]


def _naming(kind: Any) -> Callable[[tuple[Any, ...]], Any] | None:
    """What makes a NamedTuple, with those inside it, of a plain one."""
    if not hasattr(kind, "_fields"):
        return None
    inner = [_naming(member) for member in kind.__annotations__.values()]
    if not any(inner):
        return kind._make
    return lambda found: kind._make([f(x) if f else x for f, x in zip(inner, found, strict=True)])


@cache
def array_entry(function: Callable[..., Any], what: str) -> Callable[[tuple[Any, ...]], Any]:
    """The machine code, which takes a tuple of the arguments."""

    def build(name: str) -> Any:
        from hcvopt.codegen.boxing import compile_for_python

        return compile_for_python(function, name)

    address = compiled(what, *origin_of(function), build)
    return ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.py_object)(address)


def origin_of(function: Callable[..., Any]) -> tuple[Path, str]:
    """The source and the content that its machine code is kept by."""
    content = function.__name__, [path.read_bytes() for path in _COMPILER]
    return Path(function.__code__.co_filename), repr(content)
