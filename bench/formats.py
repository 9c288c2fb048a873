"""Numbers and tables as the manual prints them."""

import math
from collections.abc import Iterable, Sequence

_UNITS = (1.0, "s"), (1e-3, "ms"), (1e-6, "µs"), (1e-9, "ns")


def figure(value: float, unit: str = "") -> str:
    """Three significant digits, or a dash for NaN."""
    return "–" if math.isnan(value) else f"{float(f'{value:.3g}'):,.12g}{unit}"


def duration(seconds: float) -> str:
    size, unit = next((pair for pair in _UNITS if seconds >= pair[0]), _UNITS[-1])
    return figure(seconds / size, f" {unit}")


def error(value: float) -> str:
    return "–" if math.isnan(value) else f"{value:.1e}".replace("e-0", "e-")


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """In Markdown."""
    lines = [f"| {' | '.join(row)} |" for row in (header, *rows)]
    return "\n".join([lines[0], "|---" * len(header) + "|", *lines[1:]])
