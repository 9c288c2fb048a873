"""Turn compartments, species, reactions and rules into equations.

An id means what it means in the file's formulas, so a species is a concentration unless it
`hasOnlySubstanceUnits`, and a reaction is an amount for each unit of time.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import Any

from hcvopt.errors import ProblemError
from hcvopt.sbml.equations import Equations, Flow
from hcvopt.sbml.events import add_events, read_events
from hcvopt.sbml.mathml import RATE_OF, MathReader
from hcvopt.sbml.terms import (
    ONE,
    ZERO,
    Term,
    apply,
    difference,
    number,
    quotient,
    substitute,
    symbol,
    within,
)


def equations_of(model: Any) -> Equations:
    network = _Network(model)
    network.declare()
    network.read_rules()
    for species in model.getListOfSpecies():
        with within(f"species '{species.getId()}'"):
            network.add_species(species)
    network.add_reactions()
    network.finish()
    add_events(network.equations, list(read_events(model, network.read_later)))
    return network.equations


class _Network:
    def __init__(self, model: Any) -> None:
        self.model, self.equations = model, Equations()
        self.elements: dict[str, Any] = {}
        self.math = MathReader(model, self.elements)
        # For each species that reactions change: its state, and what divides an amount to give it.
        self.pools: dict[str, tuple[str, Term]] = {}
        # For each concentration in a compartment that changes: its amount, and the compartment.
        self.diluted: dict[str, tuple[str, str]] = {}
        # The change of each state: by the reactions that are not flows, and by all.
        self.others: dict[str, list[Term]] = defaultdict(list)
        self.changes: dict[str, list[Term]] = defaultdict(list)
        self.replacements: dict[str, Term] = {}

    def declare(self) -> None:
        equations = self.equations
        for kind, element, value in _quantities(self.model):
            name = element.getId()
            if name in equations.places:
                raise ProblemError(f"{kind} '{name}': {equations.places[name]} has this id too.")
            equations.places[name], self.elements[name] = f"{kind} '{name}'", element
            equations.meanings[name] = element.getName()
            if value is not None:
                equations.starts[name] = number(value)

    def read_rules(self) -> None:
        equations, assigned = self.equations, set()
        for each in self.model.getListOfInitialAssignments():
            with within(f"initial assignment to '{(name := each.getSymbol())}'"):
                if each.isSetMath():
                    self._check_target(name, name in assigned)
                    equations.starts[name] = self.math.read(each.getMath())
                    assigned.add(name)
        for rule in self.model.getListOfRules():
            with within(f"rule for '{(name := rule.getVariable())}'"):
                if not rule.isSetMath():
                    continue
                twice = name in equations.rules or name in equations.rates
                self._check_target(name, twice or (name in assigned and not rule.isRate()))
                if self.elements[name].getConstant():
                    raise ProblemError("the model declares it constant.")
                if rule.isRate():
                    equations.rates[name] = self.math.read(rule.getMath())
                else:
                    equations.rules[name] = self.math.read(rule.getMath())
                    equations.starts.pop(name, None)

    def _check_target(self, name: str, twice: bool) -> None:
        if name not in self.elements or self.elements[name].getElementName() == "reaction":
            raise ProblemError("no compartment, species or parameter has this id.")
        if twice:
            raise ProblemError("another rule or initial assignment sets it too.")

    def _element(self, kind: str, name: str) -> Any:
        if name not in self.elements or self.elements[name].getElementName() != kind:
            raise ProblemError(f"the {kind} '{name}' is not defined.")
        return self.elements[name]

    def add_species(self, species: Any) -> None:
        equations, name, home = self.equations, species.getId(), species.getCompartment()
        compartment = self._element("compartment", home)
        sized = home in equations.starts or home in equations.rules
        pointlike = compartment.getSpatialDimensionsAsDouble() == 0 and not sized
        size = ONE if species.getHasOnlySubstanceUnits() or pointlike else symbol(home)
        if name in equations.rules:
            return
        if name not in equations.starts:
            equations.starts[name] = _start(species, size)
        if name in equations.rates:
            return
        state = name
        if size != ONE and (home in equations.rates or home in equations.rules):
            state, size = self._track_amount(species), ONE
        if not (species.getBoundaryCondition() or species.getConstant()):
            self.pools[name] = state, size
            equations.rates[state] = ZERO

    def _track_amount(self, species: Any) -> str:
        """As a compartment grows it keeps the amount, so the concentration is derived from that."""
        equations, name, home = self.equations, species.getId(), species.getCompartment()
        amount = equations.fresh(f"{name}_amount", f"the amount of {name}", equations.places[name])
        start, size = equations.starts.pop(name), symbol(home)
        if start.operation == "/" and start.arguments[1] == size:
            equations.starts[amount] = start.arguments[0]
        else:
            equations.starts[amount] = apply("*", equations.open_with(name, start), size)
        equations.rules[name] = apply("/", symbol(amount), size)
        self.diluted[name] = amount, home
        return amount

    def add_reactions(self) -> None:
        reactions = self.model.getListOfReactions()
        uses = Counter(each.getId() for reaction in reactions for each in _locals(reaction))
        for reaction in reactions:
            with within(f"reaction '{(name := reaction.getId())}'"):
                law = reaction.getKineticLaw()
                if law is None or not law.isSetMath():
                    raise ProblemError("it has no kinetic law, so its rate is unknown.")
                local = {p.getId(): self._add_local(name, p, uses) for p in _locals(reaction)}
                self.equations.rules[name] = self.math.read(law.getMath(), local)
                self._add_changes(name, self._net_changes(reaction))

    def _add_local(self, reaction: str, parameter: Any, uses: Counter[str]) -> str:
        """A local parameter keeps its id, unless that would stand for two things."""
        own = parameter.getId()
        shared = uses[own] > 1 or own in self.equations.places or own in ("t", "pi")
        wish, place = f"{reaction}_{own}" if shared else own, f"the local parameter '{own}'"
        name = self.equations.fresh(wish, parameter.getName(), place)
        if parameter.isSetValue():
            self.equations.starts[name] = number(parameter.getValue())
        return name

    def _net_changes(self, reaction: Any) -> dict[str, Term]:
        """By how much one unit of the reaction changes the amount of each species."""
        counts: dict[str, list[Term]] = defaultdict(list)
        for taken, reference in _participants(reaction):
            species = self._element("species", name := reference.getSpecies())
            if name in self.pools:
                count = self._stoichiometry(reference)
                counts[name].append(apply("negate", count) if taken else count)
            elif not species.getBoundaryCondition():
                raise ProblemError(
                    f"it changes '{name}', which is constant or has a rule, "
                    "but is no boundary species."
                )
        net = {}
        for name, parts in counts.items():
            total = apply("+", *parts)
            factor = self.elements[name].getConversionFactor() or self.model.getConversionFactor()
            if total.value != 0:
                scale = symbol(self._element("parameter", factor).getId()) if factor else ONE
                total = total if total.value is None else number(total.value)
                net[name] = apply("*", total, scale)
        return net

    def _stoichiometry(self, reference: Any) -> Term:
        if reference.isSetStoichiometryMath() and reference.getStoichiometryMath().isSetMath():
            return self.math.read(reference.getStoichiometryMath().getMath())
        if reference.getLevel() == 2:
            return number(reference.getStoichiometry() / reference.getDenominator())
        if reference.isSetId():
            return symbol(reference.getId())
        if not reference.isSetStoichiometry():
            raise ProblemError(f"the stoichiometry of '{reference.getSpecies()}' is missing.")
        return number(reference.getStoichiometry())

    def _add_changes(self, reaction: str, net: dict[str, Term]) -> None:
        ends = {count.value: self.pools[name][0] for name, count in net.items()}
        sizes = {self.pools[name][1] for name in net}
        is_flow = len(ends) == len(net) and set(ends) <= {-1, 1} and len(sizes) == 1
        if is_flow:
            self._add_flow(reaction, Flow(ends.get(-1), ends.get(1)), *sizes)
        for name, count in net.items():
            state, size = self.pools[name]
            taken = count.operation == "negate" or (count.value or 0) < 0
            count = apply("negate", count) if taken else count
            change = apply("/", apply("*", count, symbol(reaction)), size)
            change = apply("negate", change) if taken else change
            self.changes[state].append(change)
            self.others[state] += [] if is_flow else [change]

    def _add_flow(self, reaction: str, flow: Flow, size: Term) -> None:
        """A flow moves concentration, so it can bear the reaction's id only if the size is 1."""
        equations, name = self.equations, reaction
        if size == ONE or equations.starts.get(size.name or "") == ONE:
            equations.rules[name] = quotient(equations.rules[name], size)
            self.replacements[name] = apply("*", symbol(name), size)
        else:
            meaning = equations.meanings[reaction]
            name = equations.fresh(f"{reaction}_flow", meaning, equations.places[reaction])
            equations.rules[name] = apply("/", symbol(reaction), size)
        equations.flows[name] = flow

    def finish(self) -> None:
        equations = self.equations
        for state, _ in self.pools.values():
            equations.rates[state] = apply("+", *self.others[state])
        sections = equations.starts, equations.rates, equations.rules
        used = {name for section in sections for term in section.values() for name in term.names}
        for name in sorted(name for name in used if name.startswith(RATE_OF)):
            self._define_rate(name.removeprefix(RATE_OF))
        for section in sections:
            for name, term in section.items():
                with within(equations.places[name]):
                    section[name] = substitute(term, self.replacements)
                    equations.check(section[name])
        for name in equations.rates.keys() - equations.starts.keys():
            raise ProblemError(f"{equations.places[name]}: it has no initial value.")

    def read_later(self, math: Any) -> Term:
        """A formula from outside the network, once that is finished."""
        term = self.math.read(math)
        if any(name.startswith(RATE_OF) for name in term.names):
            raise ProblemError("rateOf in an event is not supported.")
        return substitute(term, self.replacements)

    def _define_rate(self, name: str) -> None:
        equations = self.equations
        with within(f"rateOf({name})"):
            equations.check(symbol(name))
            rate = self._rate(name)
        own = equations.fresh(f"{name}_rate", f"the rate of change of {name}", f"rateOf({name})")
        equations.rules[own], self.replacements[RATE_OF + name] = rate, symbol(own)

    def _rate(self, name: str) -> Term:
        if name in self.diluted:
            amount, home = self.diluted[name]
            dilution = apply("*", symbol(name), self._rate(home))
            return apply("/", difference(self._rate(amount), dilution), symbol(home))
        if name in self.equations.rules:
            raise ProblemError(f"rateOf is not supported where a rule assigns '{name}'.")
        if name in self.changes:
            return apply("+", *self.changes[name])
        return self.equations.rates.get(name, ZERO)


def _quantities(model: Any) -> Iterator[tuple[str, Any, float | None]]:
    """Each element whose id may stand in a formula: its kind, and the value that it states."""
    for each in model.getListOfSpecies():
        yield "species", each, None
    for each in model.getListOfParameters():
        yield "parameter", each, each.getValue() if each.isSetValue() else None
    for each in model.getListOfCompartments():
        yield "compartment", each, each.getSize() if each.isSetSize() else None
    for reaction in model.getListOfReactions():
        yield "reaction", reaction, None
        for _, each in _participants(reaction):
            if each.isSetId() and each.getLevel() > 2:
                stated = each.getStoichiometry() if each.isSetStoichiometry() else None
                yield "stoichiometry", each, stated


def _participants(reaction: Any) -> Iterator[tuple[bool, Any]]:
    """Each reference to a species, and whether the reaction takes it."""
    yield from ((True, each) for each in reaction.getListOfReactants())
    yield from ((False, each) for each in reaction.getListOfProducts())


def _locals(reaction: Any) -> list[Any]:
    law = reaction.getKineticLaw()
    return [law.getParameter(i) for i in range(law.getNumParameters())] if law else []


def _start(species: Any, size: Term) -> Term:
    """The stated start, in the units of the species's id."""
    if species.isSetInitialAmount():
        amount = number(species.getInitialAmount())
        return amount if amount == ZERO else apply("/", amount, size)
    if not species.isSetInitialConcentration():
        raise ProblemError("it has no initial value: no amount, concentration or assignment.")
    concentration = number(species.getInitialConcentration())
    if size != ONE or concentration == ZERO:
        return concentration
    return apply("*", concentration, symbol(species.getCompartment()))
