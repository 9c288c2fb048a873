"""All that a batch's results depend on, as plain data that every later release computes alike."""

import hashlib
import json
import unicodedata
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pandas as pd

    from hcvopt.model.problem import Problem

# Sections that no result depends on. Any other counts as soon as a problem uses it.
_ASIDES = (
    "name description citation time_unit epidemic economics strategies scenarios units meanings "
    "sources"
)
# What version 1 knew, in its order.
_FIRST = "horizon states parameters controls inputs definitions dynamics objective constraints"


def fingerprint(
    problem: "Problem", scenarios: "pd.DataFrame", options: Mapping[str, Any], version: int
) -> dict[str, Any]:
    """As that `version` of the folder's format takes it. Never change what one of them gives."""
    sections = problem.to_dict()
    for name in _ASIDES.split():
        sections.pop(name, None)
    if version == 1:
        stated = [sections.pop(name, None) for name in _FIRST.split()] + [*sections.items()]
    else:
        stated = _meaning(sections)
    digest = hashlib.sha256(json.dumps(stated).encode()).hexdigest()
    return {"problem": digest, "scenarios": _table_digest(scenarios), **options}


def _meaning(value: Any) -> Any:
    """Without the order of entries, the spacing of formulas, and defaults that are spelt out."""
    if isinstance(value, Mapping):
        entries = (item for item in value.items() if item[1] not in ([], {}))
        kept = [item for item in entries if item != ("sense", "minimize")]
        return sorted([_meaning(str(key)), _meaning(item)] for key, item in kept)
    if isinstance(value, list | tuple):
        return [_meaning(item) for item in value]
    if isinstance(value, str):
        # NFKC would turn x² into x2, which may be another name.
        return "".join(unicodedata.normalize("NFC", value).split()).replace("**", "^")
    return value + 0.0 if isinstance(value, float) else value


def _table_digest(scenarios: "pd.DataFrame") -> str:
    """Saving the file another way changes nothing."""
    digest = hashlib.sha256()
    for header, column in scenarios.items():
        numeric = column.dtype.kind == "f"
        digest.update(json.dumps([header, None if numeric else column.tolist()]).encode())
        digest.update(column.to_numpy("<f8").tobytes() if numeric else b"")
    return digest.hexdigest()
