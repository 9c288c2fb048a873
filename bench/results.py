"""Run the benchmarks under pytest, and collect what they measured."""

import json
import math
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pytest


@dataclass
class Results:
    """By the benchmark's name without `test_`, such as `sweep[tresna]`."""

    facts: dict[str, dict[str, Any]] = field(default_factory=dict)
    # Why a benchmark has no result that counts.
    absent: dict[str, str] = field(default_factory=dict)
    processor: str = ""
    status: int = 0

    def fact(self, name: str, key: str) -> Any:
        """NaN if it was not measured, or if the benchmark's answer was wrong."""
        return math.nan if name in self.absent else self.facts.get(name, {}).get(key, math.nan)

    def seconds(self, name: str) -> float:
        """For one item, in the fastest round."""
        return self.fact(name, "seconds")

    def ratio(self, slow: str, fast: str) -> float:
        return self.seconds(slow) / self.seconds(fast)

    def pytest_runtest_logreport(self, report: pytest.TestReport) -> None:
        name = report.nodeid.partition("::test_")[2]
        if report.failed:
            self.absent[name] = "failed"
        elif report.skipped and isinstance(report.longrepr, tuple):
            self.absent[name] = report.longrepr[2].removeprefix("Skipped: ")


def measure(arguments: Sequence[str]) -> Results:
    results = Results()
    with tempfile.TemporaryDirectory() as folder:
        record = Path(folder, "record.json")
        options = ["-q", "--tb=short", "--benchmark-quiet", f"--benchmark-json={record}"]
        options.append("--continue-on-collection-errors")
        results.status = pytest.main([str(Path(__file__).parent), *options, *arguments], [results])
        found = json.loads((record.read_text() if record.exists() else "") or "{}")
    results.processor = found.get("machine_info", {}).get("cpu", {}).get("brand_raw", "")
    for benchmark in found.get("benchmarks", ()):
        name, facts = benchmark["name"].removeprefix("test_"), benchmark["extra_info"]
        results.facts[name] = facts | {"seconds": benchmark["stats"]["min"] / facts["items"]}
        if not facts.get("accurate", True):
            results.absent[name] = f"its error is {facts['error']:.1e}"
    return results
