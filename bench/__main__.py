"""python -m bench [pytest's options]. With any option, such as -k, the manual is left alone."""

import math
import sys

from bench import formats
from bench.results import Results, measure
from bench.targets import targets
from hcvopt.cli.printing import print_rows


def show(results: Results) -> None:
    rows = [
        (
            name,
            formats.duration(facts["seconds"]),
            formats.error(facts.get("error", math.nan)),
            facts.get("setting", ""),
        )
        for name, facts in results.facts.items()
    ]
    print_rows(("benchmark", "time of one", "error", "setting"), rows, "Measured")
    print_rows(None, list(results.absent.items()), "Skipped or failed")
    rows = [
        (t.measure, f"{t.relation} {t.limit:,g}", formats.figure(t.measured, t.unit), t.verdict)
        for t in targets(results)
        if not math.isnan(t.measured)
    ]
    print_rows(None, rows, "Targets")


if __name__ == "__main__":
    measured = measure(sys.argv[1:])
    show(measured)
    sys.exit(measured.status)
