"""`python -m bench.reliability [models|policies] [COUNT]`: put random problems to the test.

At the full count, the rates go into the manual.
"""

import re
import sys
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import pandas as pd
from rich.progress import track

from bench import coverage
from bench.policy_trials import policy_trial
from bench.random_models import TOL, Trial, random_model, trial

MANUAL = Path(__file__).parents[1] / "docs" / "benchmarks.md"
FULL_COUNT = 500
Rows = list[tuple[str, str, Any]]


def _model_trial(seed: int) -> Trial:
    return trial(random_model(seed))


def _share(passed: pd.Series) -> str:
    return f"{passed.sum()} ({passed.mean():.1%})"


def _of_models(trials: pd.DataFrame) -> Rows:
    trials["wrong"] = (trials["error_to_estimate"] > 10) | (trials["worse_than_constant"] > TOL)
    return [
        ("The sweep converges", "99%", _share(trials["sweep_converged"])),
        ("Collocation converges", "99%", _share(trials["collocation_converged"])),
        ("The cross-check agrees", "99%", _share(trials["agree"])),
        ("A converged answer is wrong", "0", trials["wrong"].sum()),
        ("Largest true error over its estimate", "10", f"{trials['error_to_estimate'].max():.1f}"),
    ]


def _of_policies(trials: pd.DataFrame) -> Rows:
    return [
        ("The sweep converges", "98%", _share(trials["solved"])),
        ("The cross-check agrees", "98%", _share(trials["agree"])),
        ("It does so with IPOPT from its own start", "", _share(trials["alone"])),
        ("A converged answer is wrong on replay", "0", trials["wrong"].sum()),
    ]


SUITES: dict[str, tuple[Callable[[int], Any], Callable[[pd.DataFrame], Rows]]] = {
    "models": (_model_trial, _of_models),
    "policies": (policy_trial, _of_policies),
}


def run(suite: str, count: int) -> None:
    one, summary = SUITES[suite]
    with ProcessPoolExecutor() as pool:
        trials = pd.DataFrame(track(pool.map(one, range(count)), suite.title(), count))
    rows = [(f"Of {count} {suite}", "Target", "Measured"), ("---",) * 3, *summary(trials)]
    for seed, reason in trials.loc[~trials["agree"] | trials["wrong"], "reason"].items():
        print(f"seed {seed}: {reason}")
    publish(suite, rows, count >= FULL_COUNT)


def publish(suite: str, rows: Rows, in_full: bool) -> None:
    print(table := "\n".join(f"| {' | '.join(map(str, row))} |" for row in rows))
    if in_full:
        section = rf"(?s)(?<=<!-- {suite} -->).*(?=<!-- /{suite} -->)"
        MANUAL.write_text(re.sub(section, f"\n{table}\n", MANUAL.read_text("utf-8")), "utf-8")


if __name__ == "__main__":
    counts = [int(word) for word in sys.argv[1:] if word.isdigit()]
    for name in [word for word in sys.argv[1:] if not word.isdigit()] or [*SUITES, "intervals"]:
        if name == "intervals":
            count = counts[0] if counts else coverage.DATA_SETS
            publish(name, coverage.summary(count), count >= coverage.DATA_SETS)
        else:
            run(name, counts[0] if counts else FULL_COUNT)
