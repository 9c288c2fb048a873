"""hcvopt reproduce"""

from typing import TYPE_CHECKING, Annotated, Any

import typer

from hcvopt.cli import options
from hcvopt.cli.printing import print_json, print_table, say, working

if TYPE_CHECKING:
    from hcvopt.papers.claims import Reproduction


def run(
    paper: Annotated[
        str, typer.Argument(metavar="PAPER", help="tresna, shah, sunday, abdullahi, moneim or all.")
    ],
    as_json: options.JsonOption = False,
    out: options.OutOption = None,
    format: options.FormatOption = "png",
    overwrite: options.OverwriteOption = False,
) -> None:
    """Redo a paper's studies and check its claims. A contradicted claim is not a failure."""
    from hcvopt.papers.catalogue import PAPERS, reproduce

    choices = {name: [name] for name in PAPERS} | {"all": list(PAPERS)}
    names = options.choose(paper, choices, "PAPER")
    folders = {name: f"{name}/" * (paper == "all") for name in names}
    options.plot_name("figure", format)
    # The names of the other files are known only afterwards.
    options.Output(out, overwrite, [f"{folder}claims.csv" for folder in folders.values()])
    with working(as_json):
        results = []
        for name in names:
            results.append(reproduce(name))
            if not as_json:
                _print(results[-1], first=name == names[0])
        files = {
            folders[result.paper] + name: content
            for result in results
            for name, content in (_files(result, format) if out else {}).items()
        }
    if as_json:
        rows = [
            {"paper": result.paper} | claim
            for result in results
            for claim in result.claims.to_dict("records")
        ]
        print_json({"citations": {r.paper: r.citation for r in results}, "claims": rows})
    options.Output(out, overwrite, files).write(files)


def _print(result: "Reproduction", first: bool) -> None:
    from hcvopt.papers.claims import DEPENDS

    claims = result.claims
    counts = claims["verdict"].value_counts()
    here = claims["holds"].map({True: "depends (holds here)", False: "depends (not here)"})
    claims["verdict"] = claims["verdict"].mask(claims["verdict"] == DEPENDS, here)
    say("\n" * (not first) + result.citation)
    print_table(claims.drop(columns="holds"), "Claims")
    say("\n" + "; ".join(f"{verdict}: {count}" for verdict, count in counts.sort_index().items()))


def _files(result: "Reproduction", format: str) -> dict[str, Any]:
    tables = {f"{name}.csv": table for name, table in result.tables.items()}
    figures = {options.plot_name(name, format): figure for name, figure in result.figures.items()}
    return {"claims.csv": result.claims} | tables | figures
