"""Fixtures: time a call and note what it achieved, and give a rival its best setting."""

import json
import time
import timeit
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import pytest

from bench.cases import TOL, worst_error
from bench.tuning import Rival, Setting, best_setting
from hcvopt import Problem
from hcvopt.io.output import write_text
from hcvopt.model.problem import value_vector

_SETTINGS = Path(__file__).with_name("settings.json")
_SECONDS, _FEWEST_ROUNDS, _MOST_ROUNDS = 0.7, 3, 2000


class Meter:
    """One benchmark. Whatever is noted goes into the manual beside its time."""

    def __init__(self, benchmark: Any, retune: bool) -> None:
        self._benchmark, self._retune = benchmark, retune

    def note(self, **facts: Any) -> None:
        self._benchmark.extra_info.update(facts)

    def time(self, call: Callable[[], Any], items: int = 1, rounds: int | None = None) -> Any:
        """Time a call that does so many items. Without `rounds`, it is warmed up first."""
        if rounds is None:
            call()
            rounds = int(_SECONDS / timeit.timeit(call, number=1))
            rounds = min(max(rounds, _FEWEST_ROUNDS), _MOST_ROUNDS)
        self.note(items=items)
        return self._benchmark.pedantic(call, rounds=rounds)

    def require(self, error: float, limit: float = TOL) -> None:
        """A time counts only if its answer was right."""
        self.note(error=error, accurate=error <= limit)
        assert error <= limit

    def solves(
        self,
        solve: Callable[[Problem], float],
        problems: Sequence[Problem],
        rounds: int | None = None,
    ) -> None:
        """Time a round of these problems, and check every objective."""
        objectives = self.time(
            lambda: [solve(problem) for problem in problems], len(problems), rounds
        )
        self.require(worst_error(objectives, problems))

    def rival_solves(self, rival: Rival, problems: Sequence[Problem]) -> None:
        """As `solves`, for a rival on its best setting. Building it is timed apart."""
        setting = self.tuned(rival, problems)
        start = time.perf_counter()
        solver = rival(problems[0], setting)
        self.note(setting=str(setting), build=time.perf_counter() - start)
        warm_up = timeit.timeit(lambda: solver(value_vector(problems[0])), number=1)
        rounds = max(int(2 * _SECONDS / (warm_up * len(problems))), 2)
        self.solves(lambda problem: solver(value_vector(problem)), problems, rounds)

    def tuned(self, rival: Rival, problems: Sequence[Problem], borrow: str = "") -> Setting:
        """The search is slow, so its results are kept. Every run checks them again.

        `borrow` names another benchmark, whose setting this one shares.
        """
        name = borrow or self._benchmark.name.removeprefix("test_")
        known = json.loads(_SETTINGS.read_text())
        if name not in known or (self._retune and not borrow):
            found = best_setting(rival, problems)
            known = json.loads(_SETTINGS.read_text()) | {name: found}
            lines = (f'  "{key}": {json.dumps(value)}' for key, value in sorted(known.items()))
            write_text(_SETTINGS, "{\n" + ",\n".join(lines) + "\n}\n", overwrite=True)
        if known[name] is None:
            pytest.skip(f"does not reach {TOL:g}")
        return Setting(*known[name])


def pytest_addoption(parser: pytest.Parser) -> None:
    parser.addoption("--retune", action="store_true", help="Search for rivals' settings again.")


@pytest.fixture
def meter(benchmark: Any, pytestconfig: pytest.Config) -> Meter:
    return Meter(benchmark, pytestconfig.getoption("retune"))
