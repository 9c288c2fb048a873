"""Each target, and how its measurement follows from the benchmarks of one run."""

import math
import operator
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from bench.cases import BATCHED_POLICIES, PAPERS, POLICIES
from bench.formats import figure
from bench.results import Results

_RELATIONS = {"≥": operator.ge, "≤": operator.le}


class Target(NamedTuple):
    measure: str
    relation: str
    limit: float
    measured: float
    unit: str = "×"

    def row(self) -> tuple[str, str, str, str]:
        limit = f"{self.relation} {figure(self.limit, self.unit)}"
        return self.measure, limit, figure(self.measured, self.unit), self.verdict

    @property
    def verdict(self) -> str:
        if math.isnan(self.measured):
            return "not measured"
        return "met" if _RELATIONS[self.relation](self.measured, self.limit) else "**missed**"


class Feature(NamedTuple):
    """Measured by a function that yields its own Targets."""

    label: str
    measure: str
    needs: tuple[str, ...] = ()


FEATURES = {
    "study_speed": Feature("The study", "bench.national:speed"),
    "study_start": Feature("The study", "bench.national:start"),
    "study_answers": Feature("The study", "bench.national:answers"),
    "fit_speed": Feature("Fits", "bench.fits:speed"),
    "fit_draws": Feature("Fits", "bench.fits:draws", ("arviz", "emcee")),
    "fit_study": Feature("Fits", "bench.fits:study"),
    "sbml": Feature("SBML", "bench.sbml:speed", ("libsbml", "roadrunner")),
}


def speedups(results: Results, slow: str, fast: str) -> np.ndarray:
    """For each paper, whose name fills the `{}` in these."""
    return np.array([results.ratio(slow.format(name), fast.format(name)) for name in PAPERS])


def geometric_mean(ratios: np.ndarray) -> float:
    return float(np.exp(np.log(ratios).mean()))


def mean_speedup(results: Results, slow: str, fast: str) -> float:
    return geometric_mean(speedups(results, slow, fast))


def speedup_over_best(results: Results, rivals: Sequence[str]) -> float:
    """The sweep against whichever rival is fastest on each paper."""
    return geometric_mean(np.fmin.reduce([speedups(results, key, "sweep[{}]") for key in rivals]))


def policy_speedup(results: Results, name: str) -> float:
    """The sweep against the faster of collocation and Fatrop, or the one that reaches the error."""
    rivals = results.seconds(f"collocation[{name}]"), results.seconds(f"peer[fatrop-{name}]")
    return float(np.fmin(*rivals)) / results.seconds(f"sweep[{name}]")


def targets(results: Results) -> Iterator[Target]:
    for part in _solves, _policies, _batches, _waits, _features, _scaling:
        yield from (Target(*row) for row in part(results))


def _solves(results: Results) -> Iterator[tuple]:
    pair = "baseline[{}]", "sweep[{}]"
    mean, least = mean_speedup(results, *pair), speedups(results, *pair).min()
    yield "Sweep against the baseline, geometric mean of four papers", "≥", 300, mean
    yield "Sweep against the baseline, least of the four", "≥", 100, least
    read = mean_speedup(results, "baseline[{}]", "tables[{}]")
    yield "Sweep and reading its three tables against the baseline, geometric mean", "≥", 50, read
    for rival, label in (
        ("baseline[{}]", "the baseline"),
        ("peer[yapss-{}]", "YAPSS"),
        ("peer[rockit_ipopt-{}]", "rockit with IPOPT"),
        ("peer[rockit_fatrop-{}]", "rockit with Fatrop"),
    ):
        mean = mean_speedup(results, rival, "collocation[{}]")
        yield f"Collocation against {label}, geometric mean", "≥", 1, mean
    singular = results.ratio("collocation[abdullahi]", "sweep[abdullahi]")
    yield "`abdullahi` (singular arc): sweep against collocation", "≥", 5, singular
    large = results.ratio("large_collocation", "large_sweep")
    yield "200 states and 10 controls: sweep against one iteration of collocation", "≥", 50, large


def _policies(results: Results) -> Iterator[tuple]:
    ratios = np.array([policy_speedup(results, name) for name in POLICIES])
    measure = "Policy problems: sweep against the faster of collocation and Fatrop"
    yield f"{measure}, geometric mean", "≥", 20, geometric_mean(ratios)
    yield f"{measure}, least", "≥", 3, ratios.min()
    for name in BATCHED_POLICIES:
        batch, singly = f"policy_batch[{name}]", f"policy_singly[{name}]"
        measure = f"1,000 scenarios of `{name}` on one thread"
        yield f"{measure} against single solves", "≥", 3, results.ratio(singly, batch)
        yield f"{measure}: converged", "≥", 99, 100 * results.fact(batch, "converged"), "%"


def _batches(results: Results) -> Iterator[tuple]:
    for measure, limit, slow, fast in (
        ("50,000 solves on two threads against the baseline", 2500, "batch_baseline", "batch[2]"),
        ("Two threads against one", 1.85, "batch[1]", "batch[2]"),
        ("A batch on one thread against single solves", 3, "batch_singly", "batch[1]"),
        ("`simulate_batch` against heyoka's batch mode", 2, "simulate_heyoka", "simulate_batch"),
        ("PRCC of 5,000 samples against a `solve_ivp` loop", 20, "prcc_loop", "prcc"),
    ):
        yield measure, "≥", limit, results.ratio(slow, fast)


def _waits(results: Results) -> Iterator[tuple]:
    for measure, limit, name in (
        ("`hcvopt solve tresna`, nothing cached", 8, "start_cold"),
        ("`hcvopt solve tresna`, cached", 2, "start_cached"),
        ("First solve of a new 5-state model", 4, "start_new_model"),
        ("First solve of 200 states and 10 controls", 60, "start_large_model"),
    ):
        yield f"{measure}: time over the import's", "≤", limit, results.ratio(name, "start_import")
    peak = results.fact("start_large_model", "peak") / 1e9
    yield "First solve of 200 states and 10 controls: memory", "≤", 2, peak, " GB"


def _features(results: Results) -> Iterator[tuple]:
    for key, feature in FEATURES.items():
        name = f"feature[{key}]"
        if name in results.absent:
            yield f"`{feature.measure}`: {results.absent[name]}", "", math.nan, math.nan
        for measure, *rest in results.facts.get(name, {}).get("targets", ()):
            yield f"{feature.label}. {measure}", *rest


def _scaling(results: Results) -> Iterator[tuple]:
    for what, name in (
        ("the sweep's steps", "sweep_steps"),
        ("collocation's cells", "collocation_cells"),
        ("the scenarios, to a million", "scenarios"),
    ):
        small, large = (f"scaling[{name}-{factor}]" for factor in (1, 10))
        yield (
            f"Ten times {what}: time",
            "≤",
            11 if name != "scenarios" else 12,
            results.ratio(large, small),
        )
        growth = results.fact(large, "growth") / results.fact(small, "growth")
        yield f"Ten times {what}: memory", "≤", 12, growth
    peak = results.fact("scaling[scenarios-10]", "peak") / 1e9
    yield "A million solves: memory of the whole process", "≤", 1, peak, " GB"
