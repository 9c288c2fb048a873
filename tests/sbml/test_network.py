from math import exp

import pytest

import hcvopt
from tests.sbml import writing as w
from tests.sbml.writing import (
    compartment,
    parameter,
    rate,
    reaction,
    rule,
    species,
    starts,
    variable,
)


def at_end(problem, *formulas):
    found = hcvopt.simulate(problem, times=[problem.horizon])
    return pytest.approx([found.sample(formula).item() for formula in formulas], rel=1e-7)


def test_reactions_become_flows_in_the_models_own_words(read):
    sections = read(*w.SIR).to_dict()
    assert sections["states"] == {"S": "990/c", "I": "10/c", "R": 0}
    assert sections["flows"] == {
        "infection": {"from": "S", "to": "I", "amount": "beta*S*I/1000"},
        "recovery": {"from": "I", "to": "R", "amount": "gamma*I"},
    }
    assert "dynamics" not in sections
    assert sections["meanings"] == {"S": "susceptible"}


def test_ids_mean_what_they_mean_in_the_file(read):
    problem = read(
        *(compartment("c", 4), compartment("d", 2)),
        species("A", amount=8),
        species("B", concentration=0),
        species("C", concentration=3, compartment="d", hasOnlySubstanceUnits=True),
        species("D", amount=0, compartment="d"),
        species("E", amount=20, boundaryCondition=True),
        species("F", concentration=7, constant=True),
        reaction("within", "A + E -> B", "c*A"),
        reaction("across", "C -> 3 D", "C*E/10"),
    )
    a, c = 2 * exp(-2), 6 * exp(-1)
    assert at_end(problem, *"ABCDEF", "within", "d") == [a, 2 - a, c, 1.5 * (6 - c), 5, 7, 4 * a, 2]


def test_a_compartment_of_size_one_can_be_resized(read):
    problem = read(*w.DECAY, variable("lost", 0), rate("lost", "loss"))
    assert at_end(problem, "A", "lost") == [8 * exp(-1), 8 - 8 * exp(-1)]
    assert at_end(problem.with_values(c=2), "A", "lost") == [4 * exp(-0.5), 8 - 8 * exp(-0.5)]


@pytest.mark.parametrize("growth", [rate("c", "1"), rule("c", "2 + time")])
def test_a_growing_compartment_dilutes(read, growth):
    problem = read(
        *(compartment("c", 2, constant=False), growth),
        species("A", concentration=3),
        species("B", amount=10, boundaryCondition=True),
        *(species("C", concentration=1), rate("C", "1")),
        reaction("supply", "-> A", "1"),
    )
    assert at_end(problem, "A", "B", "C", "c") == [8 / 4, 10 / 4, 3, 4]


def test_a_compartment_may_start_from_a_concentration_in_it(read):
    size = compartment("c", None, constant=False), starts("c", "2*A"), rate("c", "3")
    assert at_end(read(*size, species("A", concentration=3)), "c", "A") == [12, 1.5]


def test_conversion_factors_and_stoichiometries_that_vary(read):
    problem = read(
        *(compartment(), parameter("all", 10), parameter("own", 100)),
        *(species("A", 0), species("B", 0, conversionFactor="own")),
        *(reaction("make", "-> n A + 2 B + 0.5 B", "1"), rule("n", "time")),
        conversionFactor="all",
    )
    assert at_end(problem, "A", "B", "n") == [20, 500, 2]


def test_level_2_has_defaults_and_stoichiometry_math(read):
    made = w.tag("speciesReference", w.tag("stoichiometryMath", w.math("2*k")), species="B")
    taken = w.tag("speciesReference", species="A")
    law = w.tag("kineticLaw", w.math("k*A"), w.tag("listOfParameters", parameter("k", 0.5)))
    sides = w.tag("listOfReactants", taken), w.tag("listOfProducts", made)
    problem = read(
        *(compartment(), species("A", 8), species("B", 0), parameter("k", 3)),
        w.tag("reaction", *sides, law, id="r"),
        level=(2, 4),
    )
    assert at_end(problem, "A", "B") == [8 * exp(-1), 48 * (1 - exp(-1))]


def test_a_local_parameter_is_renamed_only_if_its_id_is_shared(read):
    problem = read(
        *w.DECAY,
        reaction("r", "A ->", "k*m*A", local={"k": 2, "m": 3}),
        reaction("s", "A ->", "k*A"),
    )
    assert {"k": 0.5, "r_k": 2, "m": 3}.items() <= problem.parameters.items()
    assert [problem.flows[name]["amount"] for name in "rs"] == ["r_k*m*A/c", "k*A/c"]


def test_initial_assignments_hold_at_the_start_and_follow_their_inputs(read):
    problem = read(
        *(*w.DECAY, variable("late"), rule("late", "A + 1 + time")),
        *(parameter("first"), starts("first", "2*late + loss")),
        *(variable("x"), starts("x", "first + half"), rate("x", "first")),
        *(variable("half"), rule("half", "k/2")),
    )
    assert at_end(problem, "first", "x") == [22, 66.25]
    assert at_end(problem.with_values(A=1, k=2), "first", "x") == [6, 19]


def test_rate_of_counts_reactions_rules_and_dilution(read):
    problem = read(
        *(compartment("c", 2, constant=False), rate("c", "1"), species("A", 6), parameter("k", 1)),
        reaction("supply", "-> A", "1"),
        *(variable("x", 0), rate("x", "rateOf(A) + rateOf(k)")),
    )
    assert at_end(problem, "x") == [8 / 4 - 6 / 2]


def test_a_model_without_states_can_be_sampled(read):
    assert at_end(read(variable("y"), rule("y", "time^2")), "y") == [4]


@pytest.mark.parametrize(
    ("elements", "message"),
    [
        ([reaction("r", "A ->", None)], "reaction 'r': it has no kinetic law"),
        ([species("B")], "species 'B': it has no initial value"),
        ([variable("x"), rate("x", "1")], "parameter 'x': it has no initial value"),
        ([parameter("p"), reaction("r", "A ->", "p")], "parameter 'p', which has no initial value"),
        ([reaction("r", "A ->", "k", local={"k": None})], "local parameter 'k', which has no init"),
        ([reaction("r", "n A ->", "k")], "stoichiometry 'n', which has no initial value"),
        ([compartment("d", None), species("B", 1, compartment="d")], "compartment 'd', which has"),
        ([parameter("p", "INF")], "parameter 'p': its initial value is inf"),
        ([parameter("A", 1)], "parameter 'A': species 'A' has this id too"),
        ([reaction("r", "Z ->", "k")], "the species 'Z' is not defined"),
        ([species("B", 1, compartment="d")], "the compartment 'd' is not defined"),
        ([reaction("r", "A ->", "m", {"m": 1}), reaction("s", "A ->", "m")], "'m' is not defined"),
        ([rate("A", "1")], "it changes 'A', which is constant or has a rule"),
        ([rule("k", "1")], "rule for 'k': the model declares it constant"),
        ([rule("z", "1")], "no compartment, species or parameter has this id"),
        ([variable("x", 1), rule("x", "1"), rate("x", "1")], "another rule"),
        ([variable("x"), variable("y"), rule("x", "y"), rule("y", "x")], "circular definition"),
        ([variable("x"), variable("y"), rule("x", "A"), rule("y", "rateOf(x)")], "rateOf is not"),
    ],
)
def test_an_incomplete_or_contradictory_model_is_refused(read, elements, message):
    with pytest.raises(hcvopt.ProblemError, match=f"model.xml: .*{message}"):
        read(*w.DECAY, *elements)
