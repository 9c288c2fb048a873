"""`python -m bench.reliability [COUNT]`: try random models, and put the rates in the manual."""

import re
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import pandas as pd
from rich.progress import track

from bench.random_models import TOL, Trial, random_model, trial

MANUAL = Path(__file__).parents[1] / "docs" / "benchmarks.md"
FULL_COUNT = 500


def _run(seed: int) -> Trial:
    return trial(random_model(seed))


def summary(trials: pd.DataFrame) -> str:
    def share(passed: pd.Series) -> str:
        return f"{passed.sum()} ({passed.mean():.1%})"

    wrong = (trials["error_to_estimate"] > 10) | (trials["worse_than_constant"] > TOL)
    rows = [
        ("The sweep converges", "99%", share(trials["sweep_converged"])),
        ("Collocation converges", "99%", share(trials["collocation_converged"])),
        ("The cross-check agrees", "99%", share(trials["agree"])),
        ("A converged answer is wrong", "0", wrong.sum()),
        ("Largest true error over its estimate", "10", f"{trials['error_to_estimate'].max():.1f}"),
    ]
    head = [(f"Of {len(trials)} models", "Target", "Measured"), ("---",) * 3]
    return "\n".join(f"| {' | '.join(map(str, row))} |" for row in head + rows)


def main(count: int = FULL_COUNT) -> None:
    with ProcessPoolExecutor() as pool:
        trials = pd.DataFrame(track(pool.map(_run, range(count)), "Models", count))
    for seed, row in trials[~trials["agree"] | (trials["error_to_estimate"] > 10)].iterrows():
        print(f"seed {seed}, error {row['error_to_estimate']:.1f} x estimate: {row['reason']}")
    print(table := summary(trials))
    if count >= FULL_COUNT:
        section = r"(?s)(?<=<!-- reliability -->).*(?=<!-- /reliability -->)"
        MANUAL.write_text(re.sub(section, f"\n{table}\n", MANUAL.read_text("utf-8")), "utf-8")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
