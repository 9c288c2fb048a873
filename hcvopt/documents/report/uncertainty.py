"""What the draws say: bands, the chance of each target, acceptability, and what to learn next."""

from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from hcvopt.analysis.acceptability import acceptability
from hcvopt.analysis.economics import evaluate_strategies
from hcvopt.analysis.outlook import Outlook, outlook
from hcvopt.analysis.plots import plot_acceptability, plot_evpi, plot_plane
from hcvopt.documents.report.blocks import Block, Heading, Picture, Pictures, Table, Text
from hcvopt.documents.report.plan import pictures_of
from hcvopt.documents.report.study import IDLE, PLAN, Study, label_of
from hcvopt.errors import ProblemError
from hcvopt.evidence.evppi import evppi, evppi_of_each
from hcvopt.io.plots import new_axes
from hcvopt.io.quantities import headed, number, percent, quantity
from hcvopt.model.problem import Problem
from hcvopt.solvers.batch.batch import simulate_batch
from hcvopt.solvers.batch.scenarios import read_scenarios
from hcvopt.solvers.results.limits import period_dates
from hcvopt.solvers.results.narrative import limit_in_words
from hcvopt.solvers.results.panels import formula_panel

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_INPUTS = 20
_INTERVAL = (0.025, 0.975)


class Uncertainty:
    """The plan, replayed in each of the study's draws."""

    def __init__(self, study: Study, draws: pd.DataFrame) -> None:
        self.study, self.draws, problem = study, draws, study.fixed
        self.formulas = dict(_by_cell(study))
        followed = [*self.formulas.values()] or ["0"]
        policy = study.plan if study.optimised else None
        self.outlook: Outlook = outlook(problem, policy, draws, followed, period_dates(study.plan))
        self.accounts = None
        if study.accounts is not None:
            self.accounts = evaluate_strategies(problem, study.policies, draws)
        self.benefits, self.measure, self.unit = self._benefits()

    def _benefits(self) -> tuple[pd.DataFrame | None, str, str]:
        """(draw, policy), where more is better: the net benefit, or else the objective."""
        study, problem = self.study, self.study.fixed
        if self.accounts is not None and study.wtp is not None:
            by_draw = self.accounts.set_index(["draw", "strategy"])
            benefits = (study.wtp * by_draw["effect"] - by_draw["cost"]).unstack()
            return benefits, "net benefit", study.units.cost
        if not study.optimised or len(study.policies) < 2:
            return None, "", ""
        runs = {name: simulate_batch(problem, self.draws, p) for name, p in study.policies.items()}
        objectives = pd.DataFrame(
            {k: r["objective"].where(r["converged"]) for k, r in runs.items()}
        )
        return (
            -problem.graph.sign * objectives.dropna(),
            "objective",
            problem.units.get("objective", ""),
        )

    def in_brief(self) -> Iterator[str]:
        """For the first screen."""
        if self.benefits is not None and {PLAN, IDLE} <= set(self.benefits):
            better = (self.benefits[PLAN] > self.benefits[IDLE]).mean()
            yield (
                f"The plan has a better {self.measure} than no intervention in {percent(better)} "
                f"of {len(self.benefits):,} draws of the uncertain values."
            )
        if standings := self.outlook.standings:
            within = np.all([standing.met.all(axis=1) for standing in standings], axis=0).mean()
            yield f"It stays within every limit in {percent(within)} of the draws."

    def blocks(self) -> Iterator[Block]:
        count, lost = self.outlook.runs, len(self.draws) - self.outlook.runs
        held = " The plan is the same in each: it is not made anew." * self.study.optimised
        failed = f" {lost:,} more could not be run, and are left out." * bool(lost)
        yield Text(f"The model was run for {count:,} draws of the uncertain values.{failed}{held}")
        yield from self._bands()
        yield from self._chances()
        if self.accounts is not None:
            yield from self._acceptability(self.accounts)
        if self.benefits is not None:
            yield from self._information(self.benefits)

    def _bands(self) -> Iterator[Block]:
        study = self.study
        panels = [
            formula_panel(study.plan, study.idle, formula, study.standings[PLAN])._replace(
                label=label, band=self.outlook.bands[formula]
            )
            for label, formula in self.formulas.items()
        ]
        if panels:
            caption = "Outcomes at the stated values, in a band that holds 95% of the draws."
            yield Pictures(caption, pictures_of(study.problem, panels), small=True)

    def _chances(self) -> Iterator[Block]:
        rows = []
        for standing, stated in zip(
            self.outlook.standings, self.study.standings[PLAN], strict=True
        ):
            worst = np.take_along_axis(standing.value, standing.excess.argmax(axis=1)[:, None], 1)
            low, high = np.quantile(worst, _INTERVAL)
            span = headed(f"{number(low)} to {number(high)}", standing.unit)
            chance = percent(standing.met.all(axis=1).mean())
            rows.append((limit_in_words(self.study.problem, stated), chance, span))
        if rows:
            headers = ["limit", "chance that it is met", "where it is tightest, in 95% of draws"]
            yield Table("The chance of meeting each limit", pd.DataFrame(rows, columns=headers))
            yield Text(
                "A plan that only just meets a limit misses it in about half of the draws.",
                "note",
            )

    def _acceptability(self, accounts: pd.DataFrame) -> Iterator[Block]:
        study, units = self.study, self.study.units
        levels = None if not study.wtp else np.linspace(0, 2 * study.wtp, 201)
        choice = acceptability(accounts, levels)
        against = IDLE if IDLE in study.policies else None
        yield Heading("Acceptability")
        plane = partial(plot_plane, accounts, wtp=study.wtp, against=against)

        def curves() -> "Figure":
            return plot_acceptability(
                choice.curves, choice.frontier, new_axes(size=(6.4, 3.9)), units
            )

        yield Pictures(
            "Each draw on the cost-effectiveness plane, and the share of draws in which each "
            "strategy has the greatest net benefit, whether or not it stays within the limits.",
            [
                Picture("Cost against effect in each draw", plane),
                Picture("Acceptability curves", curves),
            ],
        )
        if against is not None:
            yield self._intervals(accounts)
        if choice.frontier["evpi"].any():
            worth = Picture(
                "The value of perfect information", partial(plot_evpi, choice.frontier, units)
            )
            yield Pictures("What it would be worth to know every value before choosing.", [worth])

    def _intervals(self, accounts: pd.DataFrame) -> Table:
        study, columns = self.study, {}
        for kind, name in ("cost", "extra cost"), ("effect", "effect gained"):
            totals = accounts.pivot(index="draw", columns="strategy", values=kind)[
                list(study.policies)
            ]
            gains = totals.sub(totals[IDLE], axis=0)
            low, high = (gains.quantile(share).map(number) for share in _INTERVAL)
            columns[headed(f"mean {name}", getattr(study.units, kind))] = gains.mean()
            columns[f"95% interval of {kind}"] = low + " to " + high
        if study.wtp is not None:
            chances = acceptability(accounts, [study.wtp]).curves.iloc[0]
            columns["chance of being best"] = chances.map(percent)
        table = pd.DataFrame(columns).loc[list(study.policies)].rename_axis("strategy")
        return Table("Strategies across the draws, against no intervention", table)

    def _information(self, benefits: pd.DataFrame) -> Iterator[Block]:
        inputs = self.draws.loc[benefits.index]
        inputs = inputs.loc[:, inputs.nunique() > 1]
        yield Heading("The value of information")
        if inputs.empty or not (everything := evppi(inputs, benefits)):
            best = benefits.mean().idxmax()
            yield Text(f"No knowledge would change the choice: '{best}' is best in every draw.")
            return
        yield Text(
            f"Knowing every value before choosing among these strategies would improve the "
            f"{self.measure} by {quantity(everything, self.unit)} on average. That is the most "
            "that research on this choice can be worth."
        )
        try:
            table = evppi_of_each(inputs, benefits)
        except ProblemError as error:
            yield Text(f"It cannot be split by parameter. {str(error).partition(': ')[2]}")
            return
        worth = headed("value of knowing it alone", self.unit)
        table = table.set_axis([worth, "standard error"], axis=1)
        table = table.rename(index=lambda name: label_of(self.study.problem, name))
        yield Table("", table[:_MOST_INPUTS], 2, whole=table)


def _by_cell(study: Study) -> Iterator[tuple[str, str]]:
    """The outcomes, with each cell of one that has indices on its own."""
    graph = study.problem.graph
    for label, formula in study.outcomes.items():
        if not (axes := graph.array(formula).axes):
            yield label, formula
        for cell in graph.strata.indices.cells(axes) if axes else ():
            yield f"{label}: {', '.join(cell)}", f"({formula})[{','.join(cell)}]"


def checked_draws(problem: Problem, given: object) -> pd.DataFrame:
    """A column of numbers for each uncertain parameter or initial state."""
    changes, _ = read_scenarios(problem, given, ())
    if "horizon" in changes.names:
        raise ProblemError("draws: the horizon cannot vary, as the plan is made for one.")
    if not changes.names or len(changes.numbers) < 2:
        raise ProblemError("draws: expected two rows or more, of parameters or initial states.")
    return pd.DataFrame(changes.numbers, columns=list(changes.names))
