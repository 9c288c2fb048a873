"""python -m bench [pytest's options]. With any option, such as -k, the manual is left alone."""

import math
import sys

import pytest

from bench import formats
from bench.results import Results, measure
from bench.targets import targets
from hcvopt.cli.printing import print_rows

_SHOWN = "seconds", "error", "items", "accurate", "targets"


def _noted(key: str, value: str | float) -> str:
    return f"{value};" if isinstance(value, str) else f"{key} {value:.3g};"


def show(results: Results) -> None:
    rows = [
        (
            name,
            formats.duration(facts["seconds"]),
            formats.error(facts.get("error", math.nan)),
            " ".join(_noted(key, value) for key, value in facts.items() if key not in _SHOWN),
        )
        for name, facts in results.facts.items()
    ]
    print_rows(("benchmark", "time of one", "error", "notes"), rows, "Measured")
    print_rows(None, list(results.absent.items()), "Skipped or failed")
    rows = [target.row() for target in targets(results) if not math.isnan(target.measured)]
    print_rows(None, rows, "Targets")


if __name__ == "__main__":
    measured = measure(sys.argv[1:])
    show(measured)
    if not sys.argv[1:] and measured.status != pytest.ExitCode.INTERRUPTED:
        from bench.manual import rewrite

        rewrite(measured)
    sys.exit(measured.status)
