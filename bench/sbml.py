"""`python -m bench.sbml FOLDER [models] [suite] [speed]`: other people's SBML, where it lies.

FOLDER holds models, their values at a horizon in `expected.csv`, and cases of the SBML Test Suite
in `test-suite.zip`. The speed is measured against libRoadRunner, in CPU time on one thread.
"""

import re
import sys
import warnings
import zipfile
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from statistics import geometric_mean
from tempfile import TemporaryDirectory
from typing import Any

import libsbml
import numpy as np
import pandas as pd

import hcvopt
from bench.targets import Target
from bench.timing import cpu_seconds
from hcvopt.cli import main as command
from hcvopt.cli.printing import print_rows

EXPECTED_WITHIN = 1e-5
# Each tool is timed at the loosest few tolerances that keep every state's error, against its
# peak, within the equal error. Its fastest counts.
TOLERANCES, TOLERANCES_TIMED = 10.0 ** -np.arange(3, 12.5, 0.5), 7
EQUAL_ERROR = 1e-6
REFERENCE_TOLERANCE = 1e-13
TIMES, SCENARIOS, CHECKED_SCENARIOS = 101, 1024, 16


def read_both_ways(path: Path, horizon: float) -> hcvopt.Problem:
    """The model, once it is known that its written file holds the very same problem."""
    problem = hcvopt.read_sbml(path, horizon)
    with TemporaryDirectory() as folder:
        written = Path(folder, "model.toml")
        try:
            command(["import", str(path), str(written), "--horizon", repr(horizon)])
        except SystemExit as stop:
            if stop.code or hcvopt.load(written) != problem:
                raise AssertionError(f"{path}: the written file differs.") from None
    return problem


def check_models(folder: Path) -> bool:
    rows = []
    for (file, horizon), known in pd.read_csv(folder / "expected.csv").groupby(["file", "horizon"]):
        problem = read_both_ways(folder / file, float(horizon))
        found = hcvopt.simulate(problem)
        values = [found.sample(name).iloc[-1] for name in known["variable"]]
        error = np.abs(values / known["value"].to_numpy() - 1).max()
        rows.append((file, len(problem.states), found.method, error))
    passed = sum(error <= EXPECTED_WITHIN for *_, error in rows)
    print_rows(("model", "states", "method", "error"), rows, f"{passed} of {len(rows)} pass")
    return passed == len(rows)


def check_suite(folder: Path) -> bool:
    with TemporaryDirectory() as cases, zipfile.ZipFile(folder / "test-suite.zip") as archive:
        archive.extractall(cases)
        outcomes = {path.parent.name: run_case(path) for path in sorted(Path(cases).rglob("*.xml"))}
    counts = Counter(verdict for verdict, _ in outcomes.values())
    rows = [(case, *outcome) for case, outcome in outcomes.items() if outcome[0] != "pass"]
    print_rows(("case", "outcome", "why"), rows, "The cases that do not pass")
    print(f"Of {len(outcomes)} cases:", ", ".join(f"{n} {word}" for word, n in counts.items()))
    return set(counts) <= {"pass", "refused"}


def run_case(path: Path) -> tuple[str, str]:
    case = path.parent
    lines = (case / f"{case.name}-settings.txt").read_text().splitlines()
    settings = {key: text.strip() for key, _, text in (line.partition(":") for line in lines)}
    times, *known = np.loadtxt(case / f"{case.name}-results.csv", delimiter=",", skiprows=1).T
    try:
        problem = read_both_ways(path, float(times[-1]))
    except hcvopt.ProblemError as error:
        return "refused", str(error).removeprefix(f"{path}: ")
    try:
        found = hcvopt.simulate(problem, times=times)
    except hcvopt.SolveError as error:
        return "failed", error.cause
    for (name, formula), wanted in zip(_reported(path, settings).items(), known, strict=True):
        values = found.sample(formula)
        slack = float(settings["relative"]), float(settings["absolute"])
        if not np.allclose(values, wanted, *slack, equal_nan=True):
            return "wrong", f"{name} is off by {np.abs(values - wanted).max():.1e}"
    return "pass", ""


def _reported(path: Path, settings: dict[str, str]) -> dict[str, str]:
    """A formula for each variable, as the amount or the concentration that the case asks for."""
    document = libsbml.readSBMLFromFile(str(path))
    names, amounts, concentrations = (
        re.findall(r"\w+", settings.get(key, ""))
        for key in ("variables", "amount", "concentration")
    )
    formulas = {name: name for name in names}
    for species in document.getModel().getListOfSpecies():
        name, home = species.getId(), document.getModel().getCompartment(species.getCompartment())
        if name not in formulas or (home.getSpatialDimensions() == 0 and not home.isSetSize()):
            continue
        if name in (concentrations if species.getHasOnlySubstanceUnits() else amounts):
            formulas[name] += f"{'/' if name in concentrations else '*'}{home.getId()}"
    return formulas


def fastest(
    run: Callable[[float], Any], states: Callable[[Any], Any], known: np.ndarray, peaks: np.ndarray
) -> tuple[float, float]:
    """The seconds and the tolerance of the fastest run that is close enough to what is known."""
    timed = []
    for tolerance in map(float, TOLERANCES):
        with suppress(RuntimeError):
            if (np.abs(states(run(tolerance)) - known) <= EQUAL_ERROR * peaks).all():
                timed.append((cpu_seconds(partial(run, tolerance)), tolerance))
        if len(timed) == TOLERANCES_TIMED:
            break
    return min(timed)


class RoadRunner:
    """The same states, from libRoadRunner's CVODE."""

    def __init__(self, path: Path, problem: hcvopt.Problem) -> None:
        import roadrunner

        roadrunner.Logger.setLevel(roadrunner.Logger.LOG_FATAL)
        self.runner, self.horizon = roadrunner.RoadRunner(str(path)), problem.horizon
        self.runner.integrator.maximum_num_steps = 1_000_000
        document = libsbml.readSBMLFromFile(str(path))
        self.spelt = {name: name for name in self.runner.model.getGlobalParameterIds()}
        for each in document.getModel().getListOfSpecies():
            name = each.getId()
            self.spelt[name] = name if each.getHasOnlySubstanceUnits() else f"[{name}]"
        self.runner.timeCourseSelections = [self.spelt[name] for name in problem.states]
        self.floor, self.tolerance = (
            1e-3 * min(filter(None, problem.states.values()), default=1),
            0.0,
        )

    def course(self, tolerance: float, points: int = TIMES, **values: float) -> np.ndarray:
        runner = self.runner
        if tolerance != self.tolerance:
            runner.integrator.relative_tolerance = self.tolerance = tolerance
            runner.integrator.absolute_tolerance = tolerance * min(self.floor, 1.0)
        runner.resetAll()
        for name, value in values.items():
            runner[self.spelt[name]] = value
        return runner.simulate(0, self.horizon, points)

    def ends(self, table: pd.DataFrame, tolerance: float) -> np.ndarray:
        rows = table.to_dict("records")
        return np.array([self.course(tolerance, 2, **row)[-1] for row in rows])


def scenarios(problem: hcvopt.Problem, peer: RoadRunner) -> pd.DataFrame:
    """Within 10% of a number that no start or date depends on, as libRoadRunner resets those."""
    sections = problem.to_dict()
    stated = sections.get("parameters", {}) | sections["states"]
    texts = [value for value in stated.values() if isinstance(value, str)]
    texts += [
        text for text in problem.definitions.values() if re.search(r"(switch|initial)\(", text)
    ]
    texts += [text for text in problem.dynamics.values() if "switch(" in text]
    tied = set(re.findall(r"\w+", " ".join(texts))).union(problem.graph.unused)
    stated = {k: v for k, v in stated.items() if k not in peer.runner.getAssignmentRuleIds()}
    stated |= problem.states
    free = [k for k, v in stated.items() if isinstance(v, float) and v and k in peer.spelt]
    name = next((name for name in free if name not in tied), free[0])
    return pd.DataFrame(
        {name: stated[name] * np.random.default_rng(0).uniform(0.9, 1.1, SCENARIOS)}
    )


def time_model(path: Path, horizon: float) -> tuple[float, float, float, float]:
    """Our seconds and the peer's for one simulation, and then for one scenario of a batch."""
    problem = hcvopt.read_sbml(path, horizon)
    peer, times = RoadRunner(path, problem), np.linspace(0, horizon, TIMES)
    table = scenarios(problem, peer)
    few = table[:CHECKED_SCENARIOS]

    def single(tol: float) -> hcvopt.Solution:
        return hcvopt.simulate(problem, times=times, tol=tol)

    def batch(rows: pd.DataFrame, tol: float) -> pd.DataFrame:
        return hcvopt.simulate_batch(problem, rows, threads=1, tol=tol)

    course = np.array(peer.course(REFERENCE_TOLERANCE))
    peaks, ends = np.abs(course).max(axis=0) + 1e-12, peer.ends(few, REFERENCE_TOLERANCE)
    _, tol = fastest(
        partial(batch, few), lambda rows: rows[list(problem.states)].values, ends, peaks
    )
    return (
        fastest(single, lambda found: found.states.to_numpy(), course, peaks)[0],
        fastest(peer.course, np.array, course, peaks)[0],
        cpu_seconds(partial(batch, table, tol)) / len(table),
        fastest(partial(peer.ends, few), np.array, ends, peaks)[0] / len(few),
    )


def speed(folder: Path) -> Iterator[Target]:
    models = pd.read_csv(folder / "expected.csv").groupby("file")["horizon"].first()
    rows = []
    for file, horizon in models.items():
        ours, theirs, ours_each, theirs_each = time_model(folder / file, float(horizon))
        rows.append((file, 1e6 * ours, theirs / ours, 1e6 * ours_each, theirs_each / ours_each))
    single, batched = (geometric_mean(row[column] for row in rows) for column in (2, 4))
    head = "model", "one, µs", "times faster", "in a batch, µs", "times faster"
    print_rows(head, [(file, *(float(f"{x:.3g}") for x in rest)) for file, *rest in rows], "Speed")
    yield Target("A warm `simulate` against libRoadRunner, geometric mean", "≥", 1, single)
    yield Target("`simulate_batch` against libRoadRunner, geometric mean", "≥", 10, batched)


def check_speed(folder: Path) -> bool:
    found = list(speed(folder))
    print_rows(None, [target.row() for target in found], "Targets")
    return all(target.verdict == "met" for target in found)


CHECKS = {"models": check_models, "suite": check_suite, "speed": check_speed}

if __name__ == "__main__":
    if len(sys.argv) < 2 or not CHECKS.keys() >= set(sys.argv[2:]):
        sys.exit(__doc__)
    warnings.simplefilter("ignore", hcvopt.ModelWarning)
    met = [CHECKS[name](Path(sys.argv[1])) for name in sys.argv[2:] or CHECKS]
    sys.exit(not all(met))
