"""report: check what is asked, run the study, and write its sections."""

import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hcvopt.analysis.icer import threshold
from hcvopt.documents.report import appendix, plan, value
from hcvopt.documents.report.answer import answer
from hcvopt.documents.report.blocks import Block, Heading, Section, Table, Text
from hcvopt.documents.report.fitted import Evidence, checked_fit, fit_to_data
from hcvopt.documents.report.page import page
from hcvopt.documents.report.study import Study, checked_outcomes, find_plan
from hcvopt.documents.report.uncertainty import Uncertainty, checked_draws
from hcvopt.documents.report.workbook import workbook as as_workbook
from hcvopt.errors import ModelWarning, ProblemError, SolveError
from hcvopt.io.output import PathLike, check_writable, write_bytes, write_text
from hcvopt.model.problem import Problem, doubts


class Findings(NamedTuple):
    sound: bool
    first: Sequence[Block]  # the first screen
    body: Sequence[Section] = ()
    technical: Sequence[Block] = ()


def report(
    problem: Problem,
    path: PathLike,
    *,
    tol: float = 1e-6,
    periods: Any = None,
    overwrite: bool = False,
    workbook: PathLike | None = None,
    outcomes: Any = None,
    wtp: float | None = None,
    draws: Any = None,
    fit: Any = None,
    confirm: bool = True,
) -> bool:
    """Write the page, and return whether its result is sound. If not, the page says why.

    A problem without controls or an objective is simulated instead of solved.

    workbook: where to write the same tables, and the inputs, as xlsx.
    outcomes: the formulas to tabulate and draw, in a list or by label.
    wtp: the willingness to pay, in place of that under [economics].
    draws: a table or file of uncertain values, in each row of which the plan is replayed.
    fit: the result of `fit`, or the folder of `hcvopt fit --out`, to show beside the plan.
    confirm: whether a second method checks the optimum, which takes long in a large model.
    """
    if not isinstance(problem, Problem):
        raise ProblemError(f"problem: expected a Problem, not {type(problem).__name__}.")
    _check_paths(path, workbook, overwrite)
    chosen, wtp = (
        checked_outcomes(problem, outcomes),
        None if wtp is None else threshold(wtp, "wtp"),
    )
    draws = None if draws is None else checked_draws(problem, draws)
    evidence = None if fit is None else checked_fit(fit)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ModelWarning)
        try:
            study = Study(*find_plan(problem, tol, periods, confirm), tol, chosen, draws, wtp)
        except SolveError as error:
            found = Findings(False, [Text(f"No result was found. {error}", "verdict failed")])
        else:
            found = _findings(study, evidence)
    for warning in caught:
        warnings.warn(warning.message, stacklevel=2)
    noticed = [str(w.message) for w in caught if w.category is ModelWarning]
    cautions = [Text(text) for text in dict.fromkeys([*doubts(problem), *noticed])]
    flags = list(_flags(tol, periods, chosen, wtp, confirm))
    model = list(appendix.model(problem))
    recipe = list(appendix.recipe(problem, flags, draws is not None, fit is not None))
    sections = [
        Section("", found.first, "Summary"),
        Section("Warnings", cautions, "Warnings"),
        *found.body,
        Section("Appendix: model and assumptions", model),
        Section("Appendix: how it was solved", found.technical, "Technical"),
        Section("Appendix: how to repeat this", recipe),
    ]
    sections = [section for section in sections if section.blocks]
    text = page(problem.name or "Problem", problem.description, sections)
    write_text(path, text, overwrite=overwrite)
    if workbook is not None:
        write_bytes(workbook, _workbook(problem, sections, model, draws), overwrite=overwrite)
    return found.sound


def _workbook(problem: Problem, sections: list[Section], model: list[Block], draws: Any) -> bytes:
    first, *others = sections
    first = first._replace(blocks=[Text(problem.name), Text(problem.description), *first.blocks])
    others.append(Section("", [*model, *appendix.input_tables(problem)], "Inputs"))
    if draws is not None:
        others.append(Section("", [Table("", draws)], "Draws"))
    return as_workbook([first, *others])


def _check_paths(path: PathLike, workbook: PathLike | None, overwrite: bool) -> None:
    if Path(path).suffix.lower() == ".xlsx":
        raise ProblemError(f"{path}: the page is HTML. Give this name as workbook (--workbook).")
    if workbook is not None and Path(workbook).suffix.lower() != ".xlsx":
        raise ProblemError(f"{workbook}: the name of a workbook must end in .xlsx.")
    check_writable([path] if workbook is None else [path, workbook], overwrite=overwrite)


def _findings(study: Study, evidence: Evidence | None) -> Findings:
    first, spread = list(answer(study)), []
    if study.draws is not None:
        try:
            uncertainty = Uncertainty(study, study.draws)
            spread = list(uncertainty.blocks())
            if study.optimised and (brief := " ".join(uncertainty.in_brief())):
                first += [Heading("How sure this is"), Text(brief)]
        except SolveError as error:
            warnings.warn(f"Uncertainty is left out. {error.cause}", ModelWarning, stacklevel=2)
    fitted = (
        [] if evidence is None else fit_to_data(study.problem, evidence, study.draws is not None)
    )
    body = [
        Section(plan.title(study), list(plan.plan(study)), "Plan"),
        Section("Cost-effectiveness", list(value.cost_effectiveness(study)), "Cost-effectiveness"),
        Section("Other budgets", list(value.other_budgets(study)), "Budgets"),
        Section("Uncertainty", spread, "Uncertainty"),
        Section("What matters most", list(value.what_matters(study)), "Sensitivity"),
        Section("Fit to data", list(fitted), "Fit"),
    ]
    return Findings(study.sound, first, body, list(appendix.technical(study)))


def _flags(
    tol: float, periods: Any, outcomes: dict[str, str] | None, wtp: float | None, confirm: bool
) -> Iterator[str]:
    """The command's options that ask for the same."""
    yield from ("--tol", repr(tol))
    if periods is not None:
        times = "".join(f"{time!r}," for time in np.ravel(periods).tolist())
        yield from ("--periods", times if np.ndim(periods) else str(periods))
    for label, formula in (outcomes or {}).items():
        yield from ("--outcome", formula if label == formula else f"{label}={formula}")
    if wtp is not None:
        yield from ("--wtp", repr(wtp))
    if not confirm:
        yield "--no-crosscheck"
