"""Call a kernel with arrays and NamedTuples of them. See hcvopt_kernels.arrays."""

import ctypes
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, ParamSpec

from hcvopt.codegen.cache import compiled

_P = ParamSpec("_P")
_UNBOXING = Path(__file__).with_name("unboxing.py")


def array_kernel(function: Callable[_P, float | None], what: str) -> Callable[_P, float]:
    """The function as machine code, from its first call on. It keeps the interpreter's lock."""

    def call(*arguments: Any) -> float:
        return array_entry(function, what)(arguments)

    return call  # type: ignore[return-value]


@cache
def array_entry(function: Callable[..., Any], what: str) -> Callable[[tuple[Any, ...]], float]:
    """The machine code, which takes a tuple of the arguments."""

    def build(name: str) -> Any:
        from hcvopt.codegen.unboxing import compile_for_python

        return compile_for_python(function, name)

    source, content = Path(function.__code__.co_filename), _UNBOXING.read_text("utf-8")
    address = compiled(what, source, function.__name__ + content, build)
    return ctypes.PYFUNCTYPE(ctypes.c_double, ctypes.py_object)(address)
