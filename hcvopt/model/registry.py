"""Find a problem by its name or its file's path.

A name is that of a shipped problem, of one given to `register`, or of a TOML file in one of the
folders listed in the environment variable HCVOPT_PATH, in that order.
"""

import os
import re
import warnings
from pathlib import Path

import hcvopt_problems
from hcvopt.errors import ModelWarning, ProblemError, suggestion
from hcvopt.io.output import PathLike
from hcvopt.model.files import read_problem
from hcvopt.model.problem import Problem

_SHIPPED = Path(hcvopt_problems.__file__).parent
_registered: dict[str, Problem] = {}


def names() -> list[str]:
    return sorted({*_files_in(_SHIPPED), *_registered, *_users_files()})


def load(name_or_path: PathLike) -> Problem:
    """The problem with this name, or in this TOML file."""
    if not isinstance(name_or_path, str | os.PathLike):
        raise ProblemError(f"Expected a name or a path, not {type(name_or_path).__name__}.")
    if name_or_path in _registered:
        return _registered[str(name_or_path)]
    path = _file_named(name_or_path) if isinstance(name_or_path, str) else None
    return read_problem(path or name_or_path)


def register(name: str, problem: Problem | PathLike, *, replace: bool = False) -> Problem:
    """Let `load(name)` find this problem, or the one in this file, in the running program.

    A name that is taken needs `replace`. That of a shipped problem cannot be taken.
    """
    if not isinstance(name, str) or not re.fullmatch(r"\w[\w-]*", name):
        raise ProblemError(f"{name!r} cannot name a problem. Use letters, digits, - and _.")
    if name in _files_in(_SHIPPED):
        raise ProblemError(f"'{name}' is a shipped problem. Choose another name.")
    if name in names() and not replace:
        raise ProblemError(f"'{name}' already names a problem. To replace it, pass replace=True.")
    source = problem if isinstance(problem, Problem) else load(problem)
    _registered[name] = source.replace(name=name)
    return _registered[name]


def _file_named(name: str) -> Path | None:
    """The file behind a name, or None if this is no name but a path."""
    shipped, own = _files_in(_SHIPPED).get(name), _users_files().get(name)
    if shipped and own:
        message = f"{own} is hidden by the shipped problem '{name}'. Rename it, or give its path."
        warnings.warn(message, ModelWarning, stacklevel=3)
    if shipped or own or os.path.exists(name) or re.search(r"[./\\]", name):
        return shipped or own
    nearby = [path.name for path in _files_in(Path()).values()]
    hint = suggestion(name, names() + nearby) or f" The problems are {', '.join(names())}."
    raise ProblemError(f"'{name}' is neither a problem nor a file.{hint}")


def _files_in(folder: Path) -> dict[str, Path]:
    return {path.stem: path for path in sorted(folder.glob("[!.]*.toml"))}


def _users_files() -> dict[str, Path]:
    """As in PATH, the first folder that has a name wins."""
    files: dict[str, Path] = {}
    for folder in filter(None, os.environ.get("HCVOPT_PATH", "").split(os.pathsep)):
        files = _files_in(Path(os.path.expanduser(folder))) | files
    return files
