"""The first screen: what to do, what that gains and costs, what limits it, and how sure it is."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from hcvopt.analysis.icer import icer
from hcvopt.documents.report.blocks import Block, Bullets, Columns, Heading, Table, Text
from hcvopt.documents.report.study import CONSTANT, IDLE, PLAN, Study
from hcvopt.io.quantities import headed, percent, quantity
from hcvopt.model.wording import in_a_row, meaning_of, stretch
from hcvopt.solvers.results.narrative import limit_in_words, what_binds, what_to_do

_MOST_NAMED = 2


def answer(study: Study) -> Iterator[Block]:
    if not study.optimised:
        yield Text(
            "The problem has no controls or no objective, so it was simulated, not optimised.",
            "verdict",
        )
        return
    yield _verdict(study)
    yield Text(" ".join(_headline(study)), "headline")
    doing = [Heading("What to do"), Bullets(what_to_do(study.plan))]
    gaining = [Heading("What it gains and costs"), *_comparison(study)]
    yield Columns([doing, gaining])
    if limits := what_binds(study.plan, study.standings[PLAN]):
        yield Heading("Which limits bind")
        yield Bullets(limits)


def _verdict(study: Study) -> Text:
    if rival := study.beaten_by:
        advice = "It is a local optimum, and multistart looks for others."
        return Text(f"NOT the best plan: '{rival}' does better. {advice}", "verdict failed")
    if study.check is None:
        return Text("Found by one method, and not checked by a second.", "verdict unchecked")
    if study.check.agree:
        return Text("Confirmed: a second method agrees that no nearby plan is better.", "verdict")
    return Text(f"NOT confirmed by a second method. {study.check.reason}", "verdict failed")


def _headline(study: Study) -> Iterator[str]:
    problem, plan = study.problem, study.plan
    # Where the plan chooses when to end, a rival that never arrives is no measure of it.
    if IDLE not in study.runs or (
        isinstance(problem.horizon, tuple) and not study.meets_limits(IDLE)
    ):
        unit = problem.units.get("objective", "")
        yield f"The plan's objective is {quantity(plan.objective, unit)}."
        if IDLE in study.runs:
            yield "Without intervention, the limits are not met."
    elif study.accounts is None:
        yield f"Against no intervention, the plan {_on_the_objective(study, IDLE)}."
    else:
        span = stretch(problem, problem.start_time, plan.horizon)
        gains = _in_money_and_health(study, IDLE)
        yield f"{span.capitalize()}, against no intervention, the plan {gains}."
        yield from _value_for_money(study, study.accounts)


def _on_the_objective(study: Study, over: str) -> str:
    own, other = study.plan.objective, study.runs[over].objective
    gain, unit = _improvement(study, over), study.problem.units.get("objective", "")
    if not gain:
        return "does equally well on the objective"
    share = f" ({percent(abs(gain / other))})" if own * other > 0 else ""
    way = "raises" if own > other else "lowers"
    price = ", which is the price of meeting the limits" * bool(
        gain < 0 and not study.meets_limits(over)
    )
    return f"{way} the objective by {quantity(abs(gain), unit)}{share}{price}"


def _improvement(study: Study, over: str) -> float:
    """One within the error of the solve is none."""
    gain = study.problem.graph.sign * (study.runs[over].objective - study.plan.objective)
    return gain if abs(gain) > 2 * study.tol * abs(study.plan.objective) else 0.0


def _in_money_and_health(study: Study, over: str) -> str:
    (cost, effect), units = study.gains(over), study.units
    what, averted, _ = (units.effect or "units of effect").partition(" averted")
    verbs = ("averts", "adds") if averted else ("gains", "gives up")
    money = quantity(abs(cost), units.cost)
    pays = f"costs {money} more" if cost > 0 else f"saves {money}" if cost else "costs the same"
    return f"{verbs[int(effect < 0)]} {quantity(abs(effect), what)} and {pays}"


def _value_for_money(study: Study, accounts: pd.DataFrame) -> Iterator[str]:
    """By the plan's ICER. Its average ratio hides a cheaper strategy that does nearly as well."""
    own, unit = icer(accounts).set_index("strategy").loc[PLAN], study.units.ratio
    if own["status"] != "frontier":
        yield "Other strategies give more health for their cost."
    elif np.isfinite(own["icer"]):
        ratio, over = quantity(own["icer"], unit or "per unit of effect"), own["comparator"]
        verdict = ""
        if study.wtp is not None:
            side = "within" if own["icer"] <= study.wtp else "above"
            verdict = f", {side} the willingness to pay of {quantity(study.wtp, unit)}"
        if over == IDLE:
            yield f"That is {ratio}{verdict}."
        else:
            over = f"the {over}" if over == CONSTANT else over
            yield f"What it adds to {over} costs {ratio}{verdict}."


def _comparison(study: Study) -> Iterator[Block]:
    problem, runs = study.problem, study.runs
    rows = {
        headed("objective", problem.units.get("objective", "")): [
            r.objective for r in runs.values()
        ]
    }
    if study.accounts is not None and IDLE in runs:
        gains = study.accounts.loc[list(runs)] - study.accounts.loc[IDLE]
        rows[headed("effect gained", study.units.effect)] = list(gains["effect"])
        rows[headed("extra cost", study.units.cost)] = list(gains["cost"])
    table = pd.DataFrame(rows, list(runs))
    if problem.graph.constraints:
        table["within the limits"] = [study.meets_limits(name) for name in runs]
    yield Table("", table.T)
    yield Text(" ".join(_against_constant(study)))
    yield Text(_objective_in_words(study), "note")


def _against_constant(study: Study) -> Iterator[str]:
    if study.constant is None:
        yield study.no_constant
        return
    missed = [
        f"“{limit_in_words(study.problem, s)}”"
        for s in study.standings[CONSTANT]
        if not s.met.all()
    ]
    if missed:
        more = [f"{len(missed) - _MOST_NAMED} more"] * (len(missed) > _MOST_NAMED)
        yield "No constant policy meets every target."
        yield f"The best within the other limits misses {in_a_row(missed[:_MOST_NAMED] + more)}."
    gain = _improvement(study, CONSTANT)
    both = gain and study.accounts is not None
    yield (
        f"Against {'it' if missed else 'the best constant policy'}, the plan "
        f"{_in_money_and_health(study, CONSTANT) + '. It ' if both else ''}"
        f"{_on_the_objective(study, CONSTANT)}."
    )


def _objective_in_words(study: Study) -> str:
    problem, objective = study.problem, study.problem.objective
    terms = [f"the total of {objective.get('running')} over time"] * ("running" in objective)
    terms += [f"the final {objective.get('terminal')}"] * ("terminal" in objective)
    named = "objective" in problem.meanings
    what = meaning_of(problem, "objective") if named else ", plus ".join(terms)
    return f"The objective is {what}. {'More' if problem.graph.sign < 0 else 'Less'} is better."
