"""Where the modules of release 0.1.0 went, so that a pickle that names one of them still loads.

Only those are listed whose classes or functions a user could hold.
"""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

MOVED = {
    "hcvopt.analysis.reproduction": "hcvopt.analysis.reproduction_number",
    "hcvopt.papers.reproduce": "hcvopt.papers.catalogue",
    "hcvopt.papers.reproduction": "hcvopt.papers.claims",
    "hcvopt.solvers.batch": "hcvopt.solvers.batch.batch",
    "hcvopt.solvers.crosscheck": "hcvopt.solvers.entry.crosscheck",
    "hcvopt.solvers.curve": "hcvopt.solvers.trajectories.curve",
    "hcvopt.solvers.mesh": "hcvopt.solvers.trajectories.mesh",
    "hcvopt.solvers.multistart": "hcvopt.solvers.entry.multistart",
    "hcvopt.solvers.options": "hcvopt.solvers.trajectories.options",
    "hcvopt.solvers.path": "hcvopt.solvers.trajectories.path",
    "hcvopt.solvers.simulate": "hcvopt.solvers.entry.simulate",
    "hcvopt.solvers.solution": "hcvopt.solvers.results.solution",
    "hcvopt.solvers.solve": "hcvopt.solvers.entry.solve",
}


def moved_name(module: str, name: str) -> Any:
    """What a name of a former module is now."""
    if name.startswith("__"):
        raise AttributeError(f"module {module!r} has no attribute {name!r}")
    return getattr(import_module(MOVED[module]), name)


class _Forwarder:
    """A finder and loader of former modules, each empty but for a `__getattr__`."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in MOVED else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = lambda name: moved_name(module.__name__, name)


def forward_imports() -> None:
    """Last in line, so that it is asked only for a module that does not exist."""
    sys.meta_path.append(_Forwarder())
