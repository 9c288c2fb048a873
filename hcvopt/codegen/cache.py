"""Machine code on disk, per user, keyed by content.

Numba's own cache keys on a file's date, misses changes in callees and trusts what it reads. Here
the key covers everything that shapes the code, entries are written atomically and carry a
checksum, and a cache that cannot be read or written only costs a compilation.
"""

import contextlib
import hashlib
import os
import pickle
import re
import sys
import tempfile
import threading
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import hcvopt_kernels
from hcvopt.errors import ProblemError

# Each is given a line that says what is about to be compiled, for a front end to show.
on_compile: list[Callable[[str], None]] = []
A_MODEL = "this model"
KERNELS = Path(hcvopt_kernels.__file__).parent

_IMPORT = re.compile(r"^from hcvopt_kernels\.?([\w.]*) import (\w*)", re.MULTILINE)
_lock = threading.RLock()
_announced: set[str] = set()
# Addresses by key, each with the library that keeps its code alive.
_loaded: dict[str, tuple[int, Any]] = {}


def directory() -> Path | None:
    if chosen := os.environ.get("HCVOPT_CACHE"):
        return Path(chosen)
    base = os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME")
    base = base or os.path.expanduser("~/.cache")
    return Path(base, "hcvopt") if os.path.isabs(base) else None


def compiled(what: str, source: Path, content: str, build: Callable[[str], Any]) -> int:
    """The address of the Numba cfunc that this file of source makes from `content`.

    On a miss, `build(name)` compiles it under that name, which no other function has.
    """
    from numba import config
    from numba.core.compiler_lock import global_compiler_lock

    if config.DISABLE_JIT:
        raise ProblemError(
            "NUMBA_DISABLE_JIT is set, but hcvopt's kernels run only as machine code. "
            "Unset it, or set it to 0."
        )
    with _lock, global_compiler_lock:
        key = _key(source, content)
        if key not in _loaded:
            folder = directory()
            path = folder / f"{key}.bin" if folder else None
            entry = _read(path) if path else None
            if not entry:
                _announce(what)
            _loaded[key] = _link(*entry) if entry else _compile(build, f"hcvopt_{key}", path)
        return _loaded[key][0]


def is_compiled(source: Path, content: str) -> bool:
    """Whether `compiled` would find the code, unless its file is damaged."""
    key, folder = _key(source, content), directory()
    return key in _loaded or bool(folder and os.path.exists(folder / f"{key}.bin"))


def _key(source: Path, content: str) -> str:
    return hashlib.sha256(repr((_toolchain(), _digest(source), content)).encode()).hexdigest()[:40]


def _announce(what: str) -> None:
    """With no front end, only the general kernels are worth a line: they take seconds, once."""
    line = f"Compiling {what}. Later runs reuse the result."
    for notify in on_compile:
        notify(line)
    if not on_compile and what != A_MODEL and what not in _announced and sys.stderr:
        print(line, file=sys.stderr, flush=True)
    _announced.add(what)


def _codegen() -> Any:
    from numba.core.registry import cpu_target

    return cpu_target.target_context.codegen()


@cache
def has_avx512() -> bool:
    """Whether the code is made for 32 registers of 8 doubles."""
    with _lock:
        return "+avx512f" in _codegen().magic_tuple()[2]


@cache
def _toolchain() -> str:
    import llvmlite
    import numba

    versions = sys.version_info[:2], numba.__version__, llvmlite.__version__, numba.config.OPT
    return repr((versions, _codegen().magic_tuple()))


@cache
def _digest(source: Path) -> str:
    """Of a file and of the kernels' files that it imports, however indirectly."""
    text = source.read_text("utf-8")
    # What is imported from a folder is a file in it.
    files = [
        (source_of(module), source_of(f"{module}.{name}")) for module, name in _IMPORT.findall(text)
    ]
    imported = [_digest(own if own.is_file() else inner) for own, inner in files]
    return hashlib.sha256((text + repr(imported)).encode()).hexdigest()


def source_of(module: str) -> Path:
    """The file of one of the kernels' modules."""
    return KERNELS.joinpath(*module.split(".")).with_suffix(".py")


def _checksum(path: Path, body: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + body).digest()


def _read(path: Path) -> Any:
    try:
        data = path.read_bytes()
    except OSError:
        return None
    return pickle.loads(data[32:]) if data[:32] == _checksum(path, data[32:]) else None


def _link(symbol: str, state: Any) -> tuple[int, Any]:
    library = _codegen().unserialize_library(state)
    return library.get_pointer_to_function(symbol), library


def _compile(build: Callable[[str], Any], name: str, path: Path | None) -> tuple[int, Any]:
    from hcvopt_kernels.compiler import in_haste

    with in_haste():
        function = build(name)
    if path:
        body = pickle.dumps((function.native_name, function._library.serialize_using_object_code()))
        with contextlib.suppress(OSError):
            path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            with tempfile.TemporaryDirectory(dir=path.parent) as scratch:
                draft = Path(scratch, path.name)
                draft.write_bytes(_checksum(path, body) + body)
                draft.replace(path)
    return function.address, function
