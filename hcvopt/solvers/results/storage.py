"""A Solution as one file: a zip of NumPy arrays and a JSON header, read without pickle.

The header holds `format`, `version`, the problem's sections, the settings and the scalar results.
The arrays hold the table's `times` and `states`, and each Curve as NAME_edges and NAME_terms.
Version 2 adds `decisions` and `dates`, and sections of the problem that version 1 lacks.
"""

import io
import json
import zipfile
import zlib
from importlib.metadata import version
from pathlib import Path as FilePath
from typing import Any, NamedTuple

import numpy as np

from hcvopt.errors import ProblemError
from hcvopt.io.output import PathLike, write_bytes
from hcvopt.model.problem import Problem, restore
from hcvopt.solvers.results.detail import Detail
from hcvopt.solvers.trajectories.curve import Curve
from hcvopt.solvers.trajectories.options import Options, checked
from hcvopt.solvers.trajectories.path import Path

FORMAT, VERSION = "hcvopt solution", 2
MAX_BYTES = 2**31
FACTS = ("objective", "error_estimate", "method", "iterations", "converged", "reason")


class Record(NamedTuple):
    """What a file holds."""

    problem: Problem
    settings: dict[str, Any]
    facts: dict[str, Any]
    detail: Detail
    gradient: np.ndarray | None


def save(record: Record, file: PathLike, overwrite: bool) -> None:
    times, states, controls, path, decisions, dates = record.detail
    header = {"format": FORMAT, "version": VERSION, "written_by": version("hcvopt")}
    header |= {"problem": record.problem.to_dict(), "settings": record.settings}
    header |= record.facts
    arrays, curves = {"times": times, "states": states}, {"controls": controls}
    arrays |= {"decisions": decisions} | ({} if dates is None else {"dates": dates})
    if path is not None:
        curves |= {"states": path.states, "costates": path.costates, "pressures": path.path_prices}
        arrays |= {"prices": path.prices, "accrued": path.accrued}
    if record.gradient is not None:
        arrays["gradient"] = record.gradient
    for name, curve in curves.items():
        arrays |= {f"{name}_edges": curve.edges, f"{name}_terms": curve.coefficients}
    arrays["header"] = np.frombuffer(json.dumps(header).encode(), np.uint8)
    data = io.BytesIO()
    np.savez_compressed(data, allow_pickle=False, **arrays)
    write_bytes(file, data.getvalue(), overwrite=overwrite)


def load(file: PathLike) -> Record:
    try:
        with FilePath(file).open("rb") as stream:
            if sum(member.file_size for member in zipfile.ZipFile(stream).infolist()) > MAX_BYTES:
                raise ProblemError(f"it unpacks to more than the limit of {MAX_BYTES:,} bytes.")
            stream.seek(0)
            return _record(dict(np.load(stream, allow_pickle=False)))
    except ProblemError as error:
        raise ProblemError(f"{file}: {error}") from None
    except (FileNotFoundError, PermissionError, IsADirectoryError, NotADirectoryError) as error:
        raise ProblemError(f"{file}: {error.strerror}.") from None
    except (
        zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, MemoryError,
        AttributeError, LookupError, TypeError, ValueError,
    ):  # fmt: skip
        raise ProblemError(f"{file}: not a saved hcvopt solution, or a damaged one.") from None


def _record(arrays: dict[str, np.ndarray]) -> Record:
    header = json.loads(arrays["header"].tobytes())
    if header["format"] != FORMAT:
        raise ValueError
    if header["version"] > VERSION:
        raise ProblemError(f"it has format version {header['version']}. Upgrade hcvopt to read it.")

    def curve(name: str, columns: int) -> Curve:
        edges, terms = arrays[f"{name}_edges"], arrays[f"{name}_terms"]
        if terms.shape[::2] != (len(edges) - 1, columns):
            raise ValueError
        return Curve(edges, terms)

    problem, facts = restore(header["problem"]), {name: header[name] for name in FACTS}
    n, controls, path = len(problem.states), curve("controls", len(problem.controls)), None
    decisions = arrays.get("decisions", np.empty(0)).reshape(len(problem.decisions))
    if "prices" in arrays:
        cost, paths = problem.graph.sign * facts["objective"], len(problem.graph.of_kind("path"))
        curves = curve("states", n), controls, curve("costates", n)
        path = Path(*curves, arrays["prices"], curve("pressures", paths), cost, arrays["accrued"])
        path = path._replace(decisions=decisions)
    states = arrays["states"].reshape(len(arrays["times"]), n)
    settings = checked(Options(**header["settings"])).settings()
    dates = arrays["dates"].reshape(len(states)) if "dates" in arrays else None
    detail = Detail(arrays["times"], states, controls, path, decisions, dates)
    return Record(problem, settings, facts, detail, arrays.get("gradient"))
