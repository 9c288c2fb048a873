"""Small SBML, with its formulas in libSBML's infix notation."""

import libsbml

MATHML = 'xmlns="http://www.w3.org/1998/Math/MathML"'
_LISTS = {
    "functionDefinition": "listOfFunctionDefinitions",
    "compartment": "listOfCompartments",
    "species": "listOfSpecies",
    "parameter": "listOfParameters",
    "initialAssignment": "listOfInitialAssignments",
    "assignmentRule": "listOfRules",
    "rateRule": "listOfRules",
    "algebraicRule": "listOfRules",
    "reaction": "listOfReactions",
    "event": "listOfEvents",
}


def math(formula):
    if formula.startswith("<"):
        return f"<math {MATHML}>{formula}</math>"
    tree = libsbml.parseL3Formula(formula)
    assert tree is not None, libsbml.getLastParseL3Error()
    return libsbml.writeMathMLToString(tree).partition("?>")[2]


def tag(kind, *content, **attributes):
    texts = {k: str(v).lower() if isinstance(v, bool) else v for k, v in attributes.items()}
    stated = "".join(f' {key}="{text}"' for key, text in texts.items() if text is not None)
    return f"<{kind}{stated}>{''.join(content)}</{kind}>"


def listed(kind, items):
    return tag(kind, *items) if items else ""


def document(*elements, level=(3, 2), root="", head="", **attributes):
    lists = {name: [] for name in _LISTS.values()}
    for element in elements:
        lists[_LISTS[element[1:].replace(">", " ").split()[0]]].append(element)
    model = tag("model", head, *(listed(*item) for item in lists.items()), **attributes)
    space = "http://www.sbml.org/sbml/level{}/version{}".format(*level) + "/core" * (level[0] == 3)
    return (
        '<?xml version="1.0" encoding="UTF-8"?>\n'
        f'<sbml xmlns="{space}" level="{level[0]}" version="{level[1]}" {root}>\n{model}\n</sbml>\n'
    )


def compartment(id="c", size=1, constant=True):
    return tag("compartment", id=id, size=size, constant=constant)


def species(id, amount=None, concentration=None, **more):
    usual = {"hasOnlySubstanceUnits": False, "boundaryCondition": False, "constant": False}
    start = {"initialAmount": amount, "initialConcentration": concentration}
    return tag("species", id=id, **{"compartment": "c"} | start | usual | more)


def parameter(id, value=None, constant=True, **more):
    return tag("parameter", id=id, value=value, constant=constant, **more)


def variable(id, value=None):
    return parameter(id, value, constant=False)


def function(id, formula):
    return tag("functionDefinition", math(formula), id=id)


def starts(id, formula):
    return tag("initialAssignment", math(formula), symbol=id)


def rule(id, formula):
    return tag("assignmentRule", math(formula), variable=id)


def rate(id, formula):
    return tag("rateRule", math(formula), variable=id)


def reaction(id, equation, law, local=(), **more):
    """A side of the equation is as 'S + 2 I'. A count that is a name is the reference's id."""

    def reference(text):
        count, _, name = text.strip().rpartition(" ")
        own = {"id": count} if count.isidentifier() else {"stoichiometry": count or 1}
        return tag("speciesReference", species=name, constant=False, **own)

    taken, made = ([reference(t) for t in s.split("+") if t.strip()] for s in equation.split("->"))
    values = [tag("localParameter", id=k, value=v) for k, v in dict(local).items()]
    kinetics = tag("kineticLaw", math(law), listed("listOfLocalParameters", values)) if law else ""
    sides = listed("listOfReactants", taken), listed("listOfProducts", made)
    return tag("reaction", *sides, kinetics, id=id, reversible=False, **more)


def event(id, trigger, delay=None, initially=True, **values):
    sets = [tag("eventAssignment", math(text), variable=name) for name, text in values.items()]
    return tag(
        "event",
        tag("trigger", math(trigger), initialValue=initially, persistent=True),
        tag("delay", math(delay)) if delay else "",
        listed("listOfEventAssignments", sets),
        id=id,
        useValuesFromTriggerTime=True,
    )


DECAY = compartment(), species("A", 8), parameter("k", 0.5), reaction("loss", "A ->", "k*A")
SIR = (
    compartment(),
    species("S", 990, name="susceptible"),
    species("I", 10),
    species("R", 0),
    parameter("beta", 0.3),
    parameter("gamma", 0.1),
    reaction("infection", "S + I -> 2 I", "c*beta*S*I/1000"),
    reaction("recovery", "I -> R", "c*gamma*I"),
)
