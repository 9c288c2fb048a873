"""Find a problem by its registry name or its file's path."""

import os
import tomllib
from pathlib import Path

import hcvopt_problems
from hcvopt.errors import ProblemError, suggestion
from hcvopt.model.problem import Problem

_SHIPPED = Path(hcvopt_problems.__file__).parent


def names() -> list[str]:
    return sorted(path.stem for path in _SHIPPED.glob("*.toml"))


def load(name_or_path: str | os.PathLike[str]) -> Problem:
    """The problem with this registry name, or in this TOML file."""
    path = Path(name_or_path)
    if name_or_path in names():
        path = _SHIPPED / f"{name_or_path}.toml"
    if not path.is_file():
        raise ProblemError(f"'{path}' is neither a file nor a problem.{suggestion(path, names())}")
    return Problem(**{"name": path.stem} | tomllib.loads(path.read_text(encoding="utf-8")))
