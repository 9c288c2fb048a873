"""What a model says about itself, as plain text."""

import html
import re
import textwrap
from typing import Any

# BioModels' notes often hold a whole abstract, and then pages of licence and history.
_LONGEST_DESCRIPTION = 600
_LONGEST_NAME = 200
# The second is left out: it is SBML's default, which many models state but few epidemics mean.
_TIME_UNITS = {60: "minutes", 3600: "hours", 86400: "days", 604800: "weeks"}
_TIME_UNITS |= {31536000: "years", 31557600: "years"}


def about(model: Any) -> dict[str, str]:
    """The keys of a problem that hold text, where the model has any."""
    notes = html.unescape(re.sub(r"<[^>]*>", " ", model.getNotesString()))
    texts = {
        "name": plain(model.getName() or model.getId()),
        "description": plain(notes, _LONGEST_DESCRIPTION),
        "citation": ", ".join(map(plain, _references(model))),
        "time_unit": _time_unit(model),
    }
    return {key: text for key, text in texts.items() if text}


def plain(text: str, longest: int = _LONGEST_NAME) -> str:
    """One line, without the characters that steer a terminal or reorder text."""
    line = "".join(filter(str.isprintable, " ".join(text.split())))
    if len(line) <= longest:
        return line
    return textwrap.wrap(line[: longest + 1], longest - 2)[0] + " …"


def _references(model: Any) -> list[str]:
    """The addresses of the paper, and then of the model itself."""
    import libsbml

    papers, entries = [], []
    for term in map(model.getCVTerm, range(model.getNumCVTerms())):
        addresses = list(map(term.getResourceURI, range(term.getNumResources())))
        of_model, of_biology = term.getModelQualifierType(), term.getBiologicalQualifierType()
        if of_model == libsbml.BQM_IS_DESCRIBED_BY or of_biology == libsbml.BQB_IS_DESCRIBED_BY:
            papers += addresses
        elif of_model == libsbml.BQM_IS:
            entries += addresses
    return list(dict.fromkeys(papers + entries))


def _time_unit(model: Any) -> str:
    definition = model.getUnitDefinition(model.getTimeUnits() or "time")
    if definition is None or definition.getNumUnits() != 1:
        return ""
    unit = definition.getUnit(0)
    simple = unit.isSecond() and unit.getScale() == 0 and unit.getExponentAsDouble() == 1
    return _TIME_UNITS.get(unit.getMultiplier(), "") if simple else ""
