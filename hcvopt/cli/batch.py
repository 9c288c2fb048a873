"""hcvopt batch"""

import logging
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, CancelledError
from contextlib import closing, contextmanager
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from hcvopt.cli import options, solutions
from hcvopt.cli.chunks import ChunkFolder
from hcvopt.cli.fingerprint import fingerprint
from hcvopt.cli.options import option
from hcvopt.cli.printing import notice, print_facts, print_json, working
from hcvopt.errors import ProblemError, SolveError
from hcvopt.io.output import beside

if TYPE_CHECKING:
    import pandas as pd

    from hcvopt.solvers.batch.solving import SolveJob

_CONNECT_SECONDS, _LOG_SECONDS = 10, 10
_RESUME = "Finished chunks are kept. Run the same command again to resume."


def run(
    name: options.ProblemArgument,
    scenarios: Annotated[
        Path, typer.Argument(metavar="SCENARIOS", help="A CSV or xlsx table, a row for each solve.")
    ],
    out: Annotated[Path, option("--out", "The folder to write to, or to resume.", "DIR")],
    method: solutions.MethodOption = "auto",
    tol: options.TolOption = 1e-6,
    settings: options.SetOption = None,
    scenario: options.ScenarioOption = None,
    periods: solutions.PeriodsOption = None,
    gradient: Annotated[
        bool, option("--gradient", "Also give each optimum's derivative in each value.")
    ] = False,
    threads: Annotated[
        int | None, option("--threads", "Threads or processes. By default one to a core.", "N")
    ] = None,
    scheduler: Annotated[
        str | None, option("--scheduler", "Run on the Dask cluster at this address.", "ADDRESS")
    ] = None,
    chunk: Annotated[int | None, option("--chunk", "Rows to a task and to a file.", "N")] = None,
    as_json: options.JsonOption = False,
) -> None:
    """Solve for each row of a table. Run it again to resume."""
    from hcvopt.model.files import read_table
    from hcvopt.solvers.batch.batch import solve_job, solve_table
    from hcvopt.solvers.batch.workers import as_finished, chunk_size, worker_count
    from hcvopt.solvers.trajectories.options import Options, count

    problem = options.load_problem(name, settings, scenario)
    options.check_is_folder(out)
    table = read_table(scenarios, problem)
    table.index += 1
    division: Any = solutions.count_or_times(periods, "--periods")
    job = solve_job(problem, Options(method, tol, periods=division), gradient, False)
    chosen = {"method": method, "tol": tol, "periods": division, "gradient": gradient}
    inputs, slow = partial(fingerprint, problem, table, chosen), not job.in_lanes
    headers = _result_headers(job, table, scenarios)

    with working(as_json), _cluster(scheduler) as client:
        size = chunk_size(len(table), len(problem.states), worker_count(threads, client), slow)
        size = size if chunk is None else count(chunk, "--chunk")
        folder = ChunkFolder(out, inputs, len(table), size, headers["status"])
        missing = folder.missing()
        kept = len(table) - sum(map(len, missing))
        if folder.resumed:
            notice(f"Resuming: {kept:,} of {len(table):,} rows are done.")
        parts = [table.iloc[rows.start : rows.stop] for rows in missing]
        finished = as_finished(partial(solve_table, job), parts, threads, client, slow)
        with closing(finished), _progress(kept, len(table)) as advance:
            for i, (results, remarks) in finished:
                joined = parts[i].join(results[[*headers]].rename(columns=headers))
                noted = {remark[:]: results.index[at].tolist() for remark, at in remarks.items()}
                folder.write(missing[i], joined, noted)
                advance(len(results))
    _conclude(folder, len(table) - kept, as_json)


def _result_headers(job: "SolveJob", table: "pd.DataFrame", path: Path) -> dict[str, str]:
    """Each result's header beside the table. A bad column or cell is refused now, not later."""
    from hcvopt.solvers.batch.batch import solve_table
    from hcvopt.solvers.batch.scenarios import read_scenarios

    try:
        _, labels = read_scenarios(job.problem, table, ())
    except ProblemError as error:
        raise ProblemError(f"{path}: {str(error).removeprefix('scenarios: ')}") from None
    names = solve_table(job, table.iloc[:0])[0].columns[labels.shape[1] :]
    return dict(zip(names, beside(names, table.columns), strict=True))


def _conclude(folder: ChunkFolder, solved: int, as_json: bool) -> None:
    from hcvopt.solvers.results.remarks import Remark

    statuses, warnings = folder.finish()
    for remark, numbers in warnings.items():
        notice(f"warning: {Remark(*remark).about(numbers)}")
    rows, results, converged = statuses.total(), str(folder.results), set(statuses) == {"converged"}
    if as_json:
        summary = {"rows": rows, "solved": solved, "results": results}
        print_json(summary | {"converged": converged, "statuses": statuses})
    else:
        print_facts({"rows": rows, **statuses, "results": results})
    if not converged:
        raise typer.Exit(1)


@contextmanager
def _cluster(address: str | None) -> Iterator[Any]:
    """A Dask client, or None for this machine. The loss of either's workers is a failed solve."""
    if address is None:
        try:
            yield None
        except BrokenExecutor:
            raise SolveError("A worker process has died.", _RESUME) from None
        return
    try:
        from distributed import Client, KilledWorker
    except ImportError:
        raise ProblemError("--scheduler needs Dask: install the extra 'cluster'.") from None
    # Dask logs tracebacks of the failures that get one line here.
    logging.getLogger("distributed.client").setLevel(logging.CRITICAL)
    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ProblemError(f"--scheduler: no Dask scheduler at '{address}': {error}.") from None
    with client:
        if not client.nthreads():
            notice("The cluster has no workers yet. Waiting for them.")
        try:
            yield client
        except KilledWorker:
            raise SolveError("One chunk has killed several workers.", _RESUME) from None
        except CancelledError:
            raise SolveError("The scheduler was lost, or cancelled the work.", _RESUME) from None


@contextmanager
def _progress(done: int, total: int) -> Iterator[Callable[[int], None]]:
    """A bar on a terminal, and now and then a line in a log."""
    if sys.stderr.isatty():
        from rich.console import Console
        from rich.progress import MofNCompleteColumn, Progress

        columns = *Progress.get_default_columns(), MofNCompleteColumn()
        with Progress(*columns, console=Console(stderr=True), transient=True) as bar:
            yield partial(bar.advance, bar.add_task("Solving", total=total, completed=done))
        return
    due = 0.0

    def advance(rows: int) -> None:
        nonlocal done, due
        done += rows
        if done == total or time.monotonic() >= due:
            notice(f"{done:,} of {total:,} rows")
            due = time.monotonic() + _LOG_SECONDS

    yield advance
