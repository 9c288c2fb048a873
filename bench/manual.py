"""Rewrite the tables in docs/benchmarks.md, each between its markers, and the plot."""

import os
import platform
import re
import subprocess
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

from bench.cases import BATCHED_POLICIES, CONSTRAINED, PAPERS, POLICIES
from bench.formats import duration, error, figure, table
from bench.peers.roster import PEERS, YAPSS_PYTHON
from bench.plot import work_precision
from bench.results import Results
from bench.targets import mean_speedup, policy_speedup, speedup_over_best, targets
from hcvopt.io.output import write_text
from hcvopt.io.plots import save_figure

PAGE = Path(__file__).parents[1] / "docs" / "benchmarks.md"
_LIBRARIES = "hcvopt numba casadi numpy pandas scipy heyoka rockit-meco libroadrunner emcee"
_SOLVERS = {
    "sweep[{}]": "hcvopt sweep",
    "tables[{}]": "hcvopt sweep, and reading its three tables",
    "collocation[{}]": "hcvopt collocation",
    "baseline[{}]": "baseline",
    **{f"peer[{key}-{{}}]": label for key, label in PEERS.items()},
}
_RIVALS = list(_SOLVERS)[3:]
_COMPARED = *PAPERS, CONSTRAINED
_OTHERS = {
    "sweep[abdullahi]": "`abdullahi`, sweep",
    "collocation[abdullahi]": "`abdullahi`, collocation",
    "large_sweep": "200 states, sweep",
    "large_collocation": "200 states, collocation's first iteration alone",
    "batch[1]": "`solve_batch` on one thread, a scenario",
    "batch[2]": "`solve_batch` on two threads, a scenario",
    "batch_singly": "`solve` on 500 of those scenarios, each",
    "batch_baseline": "The baseline on 40 of them, each",
    **{
        f"policy_{key}[{name}]": f"`{name}`, {label}"
        for name in BATCHED_POLICIES
        for key, label in (("batch", "a scenario of 1,000 in a batch"), ("singly", "singly"))
    },
    "simulate_batch": "`simulate_batch`, a scenario",
    "simulate_heyoka": "heyoka in batch mode, a scenario",
    "simulate_scipy": "`solve_ivp` on 100 of them, each",
    "prcc": "`sensitivity` of I and of U, a sample",
    "prcc_loop": "`solve_ivp` on 100 of those samples, each",
    "allocate": "`allocate` across 20 regions",
    "allocate_differences": "The same by finite differences over the baseline",
    "start_import": "The import of Numba, CasADi and pandas",
    "start_cold": "`hcvopt solve tresna`, nothing cached",
    "start_cached": "`hcvopt solve tresna`, cached",
    "start_new_model": "`hcvopt solve` on a new 5-state model",
    "start_large_model": "A first solve of 200 states",
}
_SCALING = {
    "sweep_steps": "Sweep, steps",
    "collocation_cells": "Collocation, cells",
    "scenarios": "`solve_batch` on two threads, scenarios",
}


def rewrite(results: Results, page: Path = PAGE) -> None:
    text = page.read_text("utf-8")
    for section in _machine, _targets, _solves, _settings, _constrained, _others, _scaling, _kernel:
        name = section.__name__.lstrip("_")
        before, _, after = re.split(
            f"(?<=<!-- {name} -->)(.*)(?=<!-- /{name} -->)", text, flags=re.S
        )
        text = f"{before}\n{section(results)}\n{after}"
    write_text(page, text, overwrite=True)
    save_figure(work_precision(results), page.with_name("work-precision.png"), overwrite=True)


def _version(library: str) -> str:
    try:
        return f"{library} {version(library)}"
    except PackageNotFoundError:
        return f"no {library}"


def _machine(results: Results) -> str:
    text = f"{results.processor}, {os.cpu_count()} cores, {platform.system()}. "
    text += f"Python {platform.python_version()}, {', '.join(map(_version, _LIBRARIES.split()))}"
    if not YAPSS_PYTHON.exists():
        return f"{text}, no YAPSS."
    script = "from importlib.metadata import version as v; print(v('yapss'), v('casadi'))"
    yapss, casadi = subprocess.check_output([YAPSS_PYTHON, "-c", script], text=True).split()
    return f"{text}, yapss {yapss} on casadi {casadi}."


def _targets(results: Results) -> str:
    return table(("Measure", "Target", "Measured", ""), (t.row() for t in targets(results)))


def _timed(results: Results, name: str) -> str:
    return results.absent.get(name) or duration(results.seconds(name))


def _achieved(results: Results, name: str) -> str:
    achieved = f" ({error(results.fact(name, 'error'))})" * (name not in results.absent)
    return _timed(results, name) + achieved


def _setting(results: Results, name: str) -> str:
    if name in results.absent or name not in results.facts:
        return "–"
    return f"{results.fact(name, 'setting')}; {duration(results.fact(name, 'build'))}"


def _solves(results: Results) -> str:
    def row(pattern: str, label: str) -> tuple[str, ...]:
        ratio = figure(mean_speedup(results, pattern, "sweep[{}]"), "×")
        return label, *(_achieved(results, pattern.format(name)) for name in _COMPARED), ratio

    header = "Time (achieved error)", *(f"`{name}`" for name in _COMPARED), "Over the sweep's"
    best = figure(speedup_over_best(results, _RIVALS))
    return (
        f"{table(header, (row(*solver) for solver in _SOLVERS.items()))}\n\n"
        f"Against whichever rival is fastest on each paper, the sweep is {best} times as fast."
    )


def _settings(results: Results) -> str:
    rows = (
        (_SOLVERS[key], *(_setting(results, key.format(name)) for name in _COMPARED))
        for key in _RIVALS
    )
    return table(("Mesh, tolerance; build time", *(f"`{name}`" for name in _COMPARED)), rows)


def _constrained(results: Results) -> str:
    def row(name: str) -> tuple[str, ...]:
        fatrop, ratio = f"peer[fatrop-{name}]", figure(policy_speedup(results, name), "×")
        keys = f"sweep[{name}]", f"collocation[{name}]", fatrop
        times = (_achieved(results, key) for key in keys)
        return f"`{name}`", *times, ratio, _setting(results, fatrop)

    header = "Time (achieved error)", "Sweep", "Collocation", "Fatrop", "Sweep against the faster"
    return table((*header, "Fatrop's mesh, tolerance; build time"), map(row, POLICIES))


def _others(results: Results) -> str:
    def row(name: str, label: str) -> tuple[str, ...]:
        setting = results.facts.get(name, {}).get("setting", "")
        achieved, build = error(results.fact(name, "error")), results.fact(name, "build")
        return label, _timed(results, name), achieved, duration(build), setting

    split = figure(results.ratio("allocate_differences", "allocate"))
    header = "Work", "Time", "Achieved error", "Build", "Setting"
    rows = (row(*other) for other in _OTHERS.items())
    return f"{table(header, rows)}\n\n`allocate` is {split} times as fast as finite differences."


def _scaling(results: Results) -> str:
    def row(name: str, label: str) -> tuple[str, ...]:
        size, growth = results.fact(name, "size"), results.fact(name, "growth")
        return label, figure(size), _timed(results, name), figure(growth / 1e6, " MB")

    rows = (row(f"scaling[{key}-{k}]", label) for key, label in _SCALING.items() for k in (1, 10))
    return table(("`tresna`", "Count", "Time", "Rise in resident memory"), rows)


def _kernel(results: Results) -> str:
    fact, peak = results.fact, 1 / min(results.seconds(f"peak[{width}]") for width in (32, 64))

    def rate(flops: float) -> str:
        return f"{figure(flops / 1e9)} GFLOP/s, {flops / peak:.0%} of the peak"

    def instructions(part: str) -> str:
        return (
            (
                "{packed} packed ({fused} multiply-adds, {divisions} divisions) in {bits}-bit "
                "registers, {scalar} scalar; {accesses} vector loads and stores"
            ).format(**results.facts[part])
            if part in results.facts
            else results.absent.get(part, "–")
        )

    executed, needed = fact("operations", "executed"), fact("operations", "needed")
    rows = {
        "Arithmetic instructions in the model's step and its adjoint": instructions(
            "assembly[model]"
        ),
        "Arithmetic instructions in the general sweep kernel": instructions("assembly[kernel]"),
        "Operations in one RK4 step": (
            f"{figure(fact('passes', 'forward'))} forward, "
            f"{figure(fact('passes', 'backward'))} backward"
        ),
        "Peak of one core, measured": f"{figure(peak / 1e9)} GFLOP/s",
        "Forward and backward passes alone": rate(1 / results.seconds("passes")),
        "Operations for a scenario": f"{figure(needed)} alone, {figure(executed)} in a batch",
        "A whole `solve_batch`": rate(executed / results.seconds("operations")),
        "The same, less the work of lanes that wait": rate(needed / results.seconds("operations")),
    }
    return table(("`tresna`, one thread", ""), rows.items())
