"""The optimality system of a model with many strata, in its own words and not cell by cell."""

from collections.abc import Iterator, Sequence

from hcvopt.analysis.reproduction_number import r0
from hcvopt.documents.notation import Block, Heading, Sentence
from hcvopt.errors import ProblemError
from hcvopt.model.constraints import lists_of
from hcvopt.model.description import flow_formula
from hcvopt.model.flows import sources_of
from hcvopt.model.indices import stem_of
from hcvopt.model.problem import Problem

# With more states than this, the equations of the cells fill more pages than anyone reads.
MAX_CELLS = 24

_MULTIPLIERS = {
    "path": "adds nu*(left - right) to H, where nu is a function of time",
    "integral": "adds nu*left to H, where nu is a constant",
    "per_period": "adds nu*left to H, where nu is a constant in each period",
    "terminal": "adds nu times the derivative of left - right to each final costate",
    "at": "makes each costate fall then, by nu times the derivative of left - right",
}


def outline(problem: Problem) -> Iterator[Block]:
    yield from _model(problem)
    if problem.objective:
        yield from _hamiltonian(problem)
        yield from _conditions(problem)
    if problem.epidemic.get("new_infections"):
        yield Heading("Next-generation matrices")
        yield _said("Counted as infected: " + ", ".join(problem.epidemic["infected"]) + ".")
        try:
            yield _said(f"With the problem's values and no intervention, R0 is {r0(problem):.7g}.")
        except ProblemError as error:
            yield _said(f"R0 has no value for this problem. {error}")


def _said(text: str) -> Sentence:
    return Sentence("{}", [text])


def _model(problem: Problem) -> Iterator[Block]:
    graph = problem.graph
    yield Heading("Model")
    states = ", ".join(graph.strata.heading(state.name) for state in graph.compartments.values())
    yield _said(f"The {len(problem.states):,} states are {states}. Each line holds in every cell.")
    for name, flow in problem.flows.items():
        ends = [f"from {', '.join(sources_of(flow))}"] * bool(sources_of(flow))
        ends += [f"to {flow['to']}"] if "to" in flow else []
        yield _said(f"{name}: {' '.join(ends)}, {flow_formula(flow)}")
    for key, text in problem.dynamics.items():
        yield _said(f"d{key}/dt = {text}" + ", and its flows" * bool(problem.flows))
    yield from (_said(f"{name} = {text}") for name, text in problem.definitions.items())


def _hamiltonian(problem: Problem) -> Iterator[Block]:
    yield Heading("Hamiltonian")
    terms = [problem.objective.get("running", "0")]
    for name, flow in problem.flows.items():
        entered = _costate([flow["to"]] if "to" in flow else [], "target")
        left = _costate(sources_of(flow), "source")
        worth = f"({entered} - {left})" if entered and left else entered or f"(-{left})"
        terms.append(f"sum({name}*{worth})")
    terms += [f"sum(lambda_{key}*({text}))" for key, text in problem.dynamics.items()]
    yield _said("H = " + " + ".join(terms))
    yield _said(
        "Each cell of a state has a costate, lambda: the derivative of the objective with respect "
        "to it. A flow is worth the costate of the cell that it enters, less that of the cell it "
        "leaves."
    )
    for key, texts in lists_of(problem.constraints):
        for text in texts:
            effect = _MULTIPLIERS[key.partition(".")[0]]
            yield _said(f"The constraint {key.replace('.', ' ', 1)}: {text} {effect}.")


def _costate(ends: Sequence[str], role: str) -> str:
    return f"lambda_{role if len(ends) > 1 or '*' in ends[0] else ends[0]}" if ends else ""


def _conditions(problem: Problem) -> Iterator[Block]:
    yield Heading("Costate equations")
    final = problem.objective.get("terminal")
    for state in problem.graph.compartments.values():
        x = problem.graph.strata.heading(state.name)
        end = f"the derivative of {final}" if final else "0"
        yield _said(f"dlambda_{x}/dt = -dH/d{x}, ending at {end}")
    yield Heading("Control laws")
    best = "maximise" if problem.graph.sign < 0 else "minimise"
    for names, law in (
        (problem.controls, f"At each time, {{}} {best} H within their bounds."),
        (problem.decisions, f"The decisions {{}} {best} the Lagrangian within their bounds."),
    ):
        if stems := dict.fromkeys(map(stem_of, names)):
            yield _said(law.format(", ".join(map(problem.graph.strata.heading, stems))))
    yield _said(f"With at most {MAX_CELLS} states, these conditions are derived cell by cell.")
