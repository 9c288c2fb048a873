"""hcvopt analyze"""

from typing import TYPE_CHECKING, Annotated, Any

from hcvopt.cli import options, uncertainty
from hcvopt.cli.options import option
from hcvopt.cli.printing import print_facts, print_json, print_table, say, working
from hcvopt.cli.solutions import given
from hcvopt.errors import ProblemError

if TYPE_CHECKING:
    import pandas as pd

    from hcvopt.model.problem import Problem

_SCAN_POINTS = 41
_MAX_SCAN_POINTS = 10_000
_LEADING_EIGENVALUES = 5  # printed for a model with strata; --json and --out hold all


def run(
    name: options.ProblemArgument,
    levels: Annotated[
        list[str] | None, option("--control", "Hold a control at this level.", "NAME=VALUE")
    ] = None,
    strategy: Annotated[
        str | None, option("--strategy", "Hold the controls as this strategy does.", "NAME")
    ] = None,
    disease_free: Annotated[
        list[str] | None,
        option(
            "--disease-free", "Compute R0 with a state at this number or formula.", "NAME=VALUE"
        ),
    ] = None,
    time: Annotated[
        float | None, option("--time", "Hold a model that changes with time at this one.", "T")
    ] = None,
    effective: Annotated[
        bool, option("--effective", "Follow the effective number over the horizon.")
    ] = False,
    scan: Annotated[
        str | None,
        option("--scan", "Follow the equilibria along a parameter.", "NAME=LOW,HIGH[,N]"),
    ] = None,
    output: Annotated[
        str | None,
        option("--prcc", "Sensitivity of a state, expression, R0, objective or optimum.", "OUTPUT"),
    ] = None,
    vary: uncertainty.VaryOption = None,
    spread: uncertainty.SpreadOption = None,
    samples: uncertainty.SamplesOption = None,
    seed: uncertainty.SeedOption = 0,
    threads: uncertainty.ThreadsOption = None,
    settings: options.SetOption = None,
    scenario: options.ScenarioOption = None,
    as_json: options.JsonOption = False,
    out: options.OutOption = None,
    format: options.FormatOption = "png",
    overwrite: options.OverwriteOption = False,
) -> None:
    """Find R0, its elasticities and the equilibria. On request, scan a parameter or take PRCCs."""
    from hcvopt.analysis import plots
    from hcvopt.analysis.equilibria import bifurcation, equilibria
    from hcvopt.model.description import time_label

    problem = options.load_problem(name, settings, scenario)
    if chosen := options.texts(problem, disease_free, "--disease-free"):
        stated = {**problem.epidemic.get("disease_free", {}), **chosen}
        problem = problem.replace(epidemic={**problem.epidemic, "disease_free": stated})
    named = {} if strategy is None else options.choose(strategy, problem.strategies, "--strategy")
    controls = {**named, **options.assignments(problem, levels, "--control")} or None
    if output is None and (vary or spread is not None or samples is not None):
        raise ProblemError("--vary, --spread and --samples need --prcc, to say of which output.")
    stems = ["elasticities"] + ["effective-number"] * effective
    stems += ["bifurcation"] * bool(scan) + ["prcc", "prcc-over-time"] * bool(output)
    plot = {stem: options.plot_name(stem, format) for stem in stems}
    tables = [f"{stem}.csv" for stem in ("strains", "equilibria", *stems)]
    folder = options.Output(out, overwrite, [*tables, *plot.values()])

    result: dict[str, Any] = {"problem": problem.name, "r0": None}
    figures: dict[str, Any] = {}
    with working(as_json):
        if effective:
            result["effective_number"] = number = _effective(problem, controls)
            figures["effective-number"] = lambda: plots.plot_effective(number, time_label(problem))
        if scan:
            result["bifurcation"] = bifurcation(problem, *_scan(problem, scan), controls, time=time)
            figures["bifurcation"] = lambda: plots.plot_bifurcation(result["bifurcation"])
        if output:
            from hcvopt.analysis.sensitivity import sensitivity

            ranges = uncertainty.ranges(problem, vary, spread) if vary else None
            sampling = given(spread=spread, samples=samples, seed=seed)
            sampling |= {"time": time} if output == "R0" else {}
            study = sensitivity(
                problem, output, ranges, controls=controls, threads=threads, **sampling
            )
            result["prcc"], figures["prcc"] = study.prcc, study.plot_tornado
            if study.over_time is not None:
                result["prcc_over_time"] = study.over_time
                figures["prcc-over-time"] = study.plot_over_time
    try:
        result["equilibria"] = equilibria(problem, controls, time=time)
    except ProblemError as error:
        if not (effective or output):
            raise
        result["note"] = str(error)  # A seasonal model still has what was asked for.
    else:
        result |= _thresholds(problem, controls, time)
    if "elasticities" in result:
        slopes = result["elasticities"].loc[lambda values: values != 0]
        figures["elasticities"] = lambda: plots.plot_tornado(slopes, "elasticity of R0")
    if as_json:
        print_json(result)
    else:
        _print(problem, result, controls, output)
    if folder:
        folder.write(_tables(result) | {plot[stem]: draw() for stem, draw in figures.items()})


def _thresholds(problem: "Problem", controls: Any, time: float | None) -> dict[str, Any]:
    from hcvopt.analysis.disease_free import NoDiseaseFreeState
    from hcvopt.analysis.reproduction_number import next_generation

    try:
        found = next_generation(problem, controls, time=time)
    except ProblemError as error:
        # That a model has no R0 is a finding. That its [epidemic] section is wrong is not.
        if problem.epidemic.get("new_infections") and not isinstance(error, NoDiseaseFreeState):
            raise
        return {"note": str(error)}
    return {key: getattr(found, key) for key in ("r0", "strains", "disease_free", "elasticities")}


def _effective(problem: "Problem", controls: Any) -> "pd.DataFrame":
    from hcvopt.analysis.effective import effective_number
    from hcvopt.solvers.entry.simulate import simulate

    return effective_number(simulate(problem, controls)).to_frame()


def _scan(problem: "Problem", text: str) -> tuple[str, Any]:
    import numpy as np

    ((name, ends),) = options.texts(problem, [text], "--scan").items()
    values = options.numbers(ends, "--scan")
    count = values[2] if len(values) == 3 else _SCAN_POINTS
    if len(values) not in (2, 3) or count % 1 or not 2 <= count <= _MAX_SCAN_POINTS:
        raise ProblemError(
            f"--scan: expected NAME=LOW,HIGH, or NAME=LOW,HIGH,N for 2 to {_MAX_SCAN_POINTS:,} "
            f"values, but found '{text}'."
        )
    return name, np.linspace(values[0], values[1], int(count))


def _print(problem: "Problem", result: dict[str, Any], controls: Any, output: str | None) -> None:
    from hcvopt.analysis.frozen import constant_levels
    from hcvopt.model.indices import stem_of

    levels = zip(
        [*problem.controls, *problem.decisions], constant_levels(problem, controls), strict=True
    )
    held = ", ".join(f"{name} = {level:g}" for name, level in levels)
    print_facts({"problem": problem.name, "controls": held, "R0": result["r0"]})
    if "note" in result:
        say(f"\n{result['note']}")
    if result["r0"] is not None:
        if len(result["strains"]) > 1:
            print_table(result["strains"].to_frame(), "Strains")
        present = result["disease_free"].loc[lambda values: values != 0]
        title = f"Disease-free state{_summed(problem)} (the others are 0)"
        print_table(
            present.groupby(stem_of, sort=False).sum().rename_axis("state").to_frame(), title
        )
        slopes = result["elasticities"].loc[lambda values: values != 0].round(6)
        slopes = slopes.sort_values(key=abs, ascending=False, kind="stable")
        print_table(slopes.to_frame(), "Elasticities of R0")
    if "equilibria" in result:
        _print_equilibria(problem, result["equilibria"])
    if "effective_number" in result:
        print_table(result["effective_number"].iloc[::20], "Effective number")
    if "bifurcation" in result:
        print_table(_stretches(result["bifurcation"]), "Branches of equilibria")
    if "prcc" in result:
        table = result["prcc"].round({"prcc": 3, "low": 3, "high": 3})
        table["p_value"] = [float(f"{p:.2g}") for p in table["p_value"]]
        when = " at the horizon" * ("prcc_over_time" in result)
        print_table(
            table.sort_values("prcc", key=abs, ascending=False), f"PRCC with {output}{when}"
        )


def _summed(problem: "Problem") -> str:
    return ", summed over strata" * bool(problem.indices)


def _print_equilibria(problem: "Problem", table: "pd.DataFrame") -> None:
    import pandas as pd

    from hcvopt.model.indices import stem_of

    if table.empty:
        say("\nNo non-negative equilibrium was found.")
        return
    columns, shown = table.drop(columns="eigenvalues").T, None
    if problem.indices:
        sums = table[list(problem.states)].T.groupby(stem_of, sort=False).sum(min_count=1)
        columns, shown = pd.concat([sums, columns.drop(list(problem.states))]), _LEADING_EIGENVALUES
    spectra = [list(map(_complex_text, values[:shown])) for values in table["eigenvalues"]]
    eigenvalues = pd.DataFrame(spectra).T.rename(index=lambda i: "" if i else "eigenvalues")
    print_table(
        pd.concat([columns, eigenvalues]).rename(columns=lambda i: str(i + 1)),
        f"Equilibria{_summed(problem)}",
    )


def _complex_text(value: complex) -> str:
    return f"{value.real + 0:.5g}" + f"{value.imag:+.5g}i" * bool(value.imag)


def _stretches(table: "pd.DataFrame") -> "pd.DataFrame":
    """Each branch's stretches of one stability."""
    table = table[["branch", "kind", "stability"]].sort_values("branch", kind="stable")
    changes = (table != table.shift()).any(axis=1).cumsum().to_numpy()
    groups = table.assign(value=table.index).reset_index(drop=True).groupby(changes)
    ends = {f"{table.index.name} from": groups["value"].first(), "to": groups["value"].last()}
    return groups.first().drop(columns="value").assign(**ends)


def _tables(result: dict[str, Any]) -> dict[str, Any]:
    import pandas as pd

    files = {}
    for key, table in result.items():
        if isinstance(table, pd.Series | pd.DataFrame) and key != "disease_free":
            table = pd.DataFrame(table)
            if "eigenvalues" in table:
                texts = [" ".join(map(_complex_text, values)) for values in table["eigenvalues"]]
                table = table.assign(eigenvalues=texts)
            files[f"{key.replace('_', '-')}.csv"] = table
    return files
