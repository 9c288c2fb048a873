"""Fixtures: time a call and note what it achieved, and give a rival its best setting."""

import hashlib
import inspect
import time
from collections.abc import Callable, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

import pytest

from bench import pilot, tuning
from bench.cases import TOL, worst_error
from bench.tuning import Rival, Setting, best_setting
from hcvopt import Problem
from hcvopt.model.problem import value_vector

_SECONDS, _FEWEST_ROUNDS, _MOST_ROUNDS = 1.0, 3, 2000


class Meter:
    """One benchmark. Whatever is noted goes into the manual beside its time."""

    def __init__(self, benchmark: Any, cache: pytest.Cache) -> None:
        self._benchmark, self._cache = benchmark, cache

    def note(self, **facts: Any) -> None:
        self._benchmark.extra_info.update(facts)

    def time(self, call: Callable[[], Any], items: int = 1, rounds: int | None = None) -> Any:
        """Time a call that does so many items. Without `rounds`, it is warmed up first."""
        if rounds is None:
            call()
            start = time.perf_counter()
            call()
            rounds = int(_SECONDS / (time.perf_counter() - start))
            rounds = min(max(rounds, _FEWEST_ROUNDS), _MOST_ROUNDS)
        self.note(items=items)
        return self._benchmark.pedantic(call, rounds=rounds)

    def require(self, error: float, limit: float = TOL) -> None:
        """A time counts only if its answer was right."""
        self.note(error=error, accurate=error <= limit)
        assert error <= limit

    def solves(self, solve: Callable[[Problem], float], problems: Sequence[Problem]) -> None:
        """Time a round of these problems, and check every objective."""
        objectives = self.time(lambda: [solve(problem) for problem in problems], len(problems))
        self.require(worst_error(objectives, problems))

    def rival_solves(self, rival: Rival, problems: Sequence[Problem]) -> None:
        """As `solves`, for a rival on its best setting. Building it is timed apart."""
        setting = self.tuned(rival, problems)
        start = time.perf_counter()
        solver = rival(problems[0], setting)
        self.note(setting=str(setting), build=time.perf_counter() - start)
        self.solves(lambda problem: solver(value_vector(problem)), problems)

    def tuned(self, rival: Rival, problems: Sequence[Problem]) -> Setting:
        """The search is slow, so its result is kept for as long as nothing behind it changes."""
        sources = [Path(inspect.getfile(part)).read_text() for part in (rival, pilot, tuning)]
        facts = rival.__name__, sources, version("casadi"), [p.to_dict() for p in problems]
        key = f"bench/{hashlib.sha256(repr(facts).encode()).hexdigest()}"
        found = self._cache.get(key, None)
        if found is None:
            found = best_setting(rival, problems) or []
            self._cache.set(key, found)
        if not found:
            pytest.skip(f"does not reach {TOL:g} on any mesh")
        return Setting(*found)


@pytest.fixture
def meter(benchmark: Any, cache: pytest.Cache) -> Meter:
    return Meter(benchmark, cache)
