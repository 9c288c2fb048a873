"""R0 against closed forms."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import hcvopt
from hcvopt import ProblemError
from hcvopt.analysis.reproduction_number import r0_batch
from tests.models import CASES

pytestmark = pytest.mark.filterwarnings("ignore:.*no expression uses it")

SIR = {"S": "-force*S", "I": "force*S - gamma*I", "R": "gamma*I"}


def model(dynamics, states, new=None, infected=None, force="beta*I/N", sections=(), **parameters):
    new = new or {"I": "force*S"}
    defaults = {"beta": 0.5, "gamma": 0.25, "N": 1000}
    return hcvopt.Problem(
        horizon=100,
        states=states,
        parameters={k: v for k, v in (defaults | parameters).items() if k not in states},
        definitions={"force": force},
        dynamics=dynamics,
        epidemic={"infected": infected or list(new), "new_infections": new},
        **dict(sections),
    )


def sir(size=1000, **options):
    return model(SIR, {"S": 0.99 * size, "I": 0.01 * size, "R": 0}, N=size, **options)


@pytest.mark.parametrize("size", [1e-3, 1, 1000, 1e8, 8e9])
@pytest.mark.parametrize("force", ["beta*I/N", "beta*I/(S + I + R)", "beta*max(I, 0)/N"])
def test_the_initially_infected_count_as_susceptible(size, force):
    assert hcvopt.r0(sir(size, force=force)) == approx(2, rel=1e-12)


def test_r0_is_a_plain_float():
    assert type(hcvopt.r0(sir())) is float


def test_the_initially_immune_stay_immune_unless_the_state_is_given():
    problem = sir().with_values(S=900, R=90)
    assert hcvopt.r0(problem) == approx(1.82)
    assert hcvopt.r0(problem, disease_free={"S": "S + I + R", "R": 0}) == approx(2)


CLOSED_FORMS = {
    "untracked recovered": (model({k: SIR[k] for k in "SI"}, {"S": 990, "I": 10}), 2),
    "everyone infected": (model(SIR, {"S": 0, "I": 1000, "R": 0}), 2),
    "nobody infected": (model(SIR, {"S": 1000, "I": 0, "R": 0}), 2),
    "one state": (
        model({"I": "force*(N - I) - gamma*I"}, {"I": 10}, {"I": "force*(N - I)"}),
        2,
    ),
    "SIS below threshold": (
        model({"S": "gamma*I - force*S", "I": SIR["I"]}, {"S": 600, "I": 400}, beta=0.1),
        0.4,
    ),
    "slow waning": (
        model(
            SIR | {"S": "w*R - force*S", "R": "gamma*I - w*R"},
            {"S": 500, "I": 10, "R": 490},
            w=1e-7,
        ),
        2,
    ),
    "SEIR with a count of cases": (
        model(
            SIR | {"E": "force*S - 0.2*E", "I": "0.2*E - gamma*I", "cases": "force*S"},
            {"S": 900, "E": 60, "I": 40, "R": 0, "cases": 100},
            {"E": "force*S"},
            ["E", "I"],
        ),
        2,
    ),
    "births, vaccination and a count of doses": (
        model(
            {
                "S": "mu*(S + V + I) - force*S - (v + mu)*S + gamma*I",
                "V": "v*S - 0.2*force*V - mu*V",
                "I": "force*(S + 0.2*V) - (gamma + mu)*I",
                "doses": "v*S",
            },
            {"S": 1e8 - 10, "V": 0, "I": 10, "doses": 0},
            {"I": "force*(S + 0.2*V)"},
            N=1e8,
            mu=4e-5,
            v=1.2e-4,
        ),
        0.5 * (0.25 + 0.2 * 0.75) / 0.25004,
    ),
    "logistic hosts": (
        model(SIR | {"S": "0.1*S*(1 - S/5000) - force*S"}, {"S": 1, "I": 1, "R": 0}),
        10,
    ),
    "recruitment into nothing": (
        model(SIR | {"S": "2e6 - 0.02*S - force*S"}, {"S": 0, "I": 0, "R": 0}, N=1e8),
        2,
    ),
    "population as a state": (
        model(SIR | {"N": "-0.0*I"}, {"S": 990, "I": 10, "R": 0, "N": 1000}),
        2,
    ),
    "a reservoir holds no people": (
        model(
            SIR | {"W": "xi*I - 0.5*W"},
            {"S": 990, "I": 10, "R": 0, "W": 5000},
            infected=["I", "W"],
            force="beta*W/N",
            xi=0.1,
        ),
        0.4,
    ),
    "a reservoir fed at a literal rate": (
        model(
            SIR | {"W": "0.1*I - 0.5*W"},
            {"S": 990, "I": 10, "R": 0, "W": 5000},
            infected=["I", "W"],
            force="beta*W/N",
        ),
        0.4,
    ),
    "a split by a parameter, and a count of onsets": (
        model(
            {
                "S": "-force*S",
                "E": "force*S - 0.2*E",
                "I": "p*0.2*E - gamma*I",
                "A": "(1 - p)*0.2*E - gamma*A",
                "onsets": "p*0.2*E",
            },
            {"S": 700, "E": 100, "I": 100, "A": 100, "onsets": 0},
            {"E": "force*S"},
            ["E", "I", "A"],
            force="beta*(I + A/2)/N",
            p=0.6,
        ),
        1.6,
    ),
    "two strains with reinfection": (
        model(
            {
                "S": "-force*S - 0.75*S*J/N",
                "I": "force*S - gamma*I",
                "J": "0.75*(S + R/2)*J/N - gamma*J",
                "R": "gamma*(I + J) - 0.75*R/2*J/N",
            },
            {"S": 800, "I": 100, "J": 100, "R": 0},
            {"I": "force*S", "J": "0.75*(S + R/2)*J/N"},
        ),
        3,
    ),
    "host and vector": (
        model(
            {
                "S": "-beta*S*Y/N",
                "I": "beta*S*Y/N - gamma*I",
                "X": "0.1*Y - 0.3*X*I/N",
                "Y": "0.3*X*I/N - 0.1*Y",
            },
            {"S": 900, "I": 100, "X": 4000, "Y": 1000},
            {"I": "beta*S*Y/N", "Y": "0.3*X*I/N"},
        ),
        np.sqrt(0.5 / 0.1 * 0.3 * 5 / 0.25),
    ),
    "an infected class that nobody leaves": (
        model(SIR, {"S": 990, "I": 10, "R": 0}, infected=["I", "R"]),
        2,
    ),
    "no transmission": (model(SIR, {"S": 990, "I": 10, "R": 0}, beta=0), 0),
}


@pytest.mark.parametrize("name", CLOSED_FORMS)
def test_closed_forms(name):
    problem, expected = CLOSED_FORMS[name]
    assert hcvopt.r0(problem) == approx(expected, rel=1e-9)


def test_groups_with_random_mixing_and_infection_in_every_stage():
    random = np.random.default_rng(1)
    contact, sizes = random.uniform(0, 1, (5, 5)), 10 ** random.uniform(3, 8, 5)
    states, dynamics, new = {}, {}, {}
    for i, size in enumerate(sizes):
        new[f"E{i}"] = f"S{i}*({' + '.join(f'{contact[i, j]}*I{j}/{sizes[j]}' for j in range(5))})"
        states |= dict(
            zip([f"S{i}", f"E{i}", f"I{i}"], size * random.dirichlet([1] * 3), strict=True)
        )
        dynamics[f"S{i}"] = f"-{new[f'E{i}']}"
        dynamics[f"E{i}"] = f"{new[f'E{i}']} - 0.3*E{i}"
        dynamics[f"I{i}"] = f"0.3*E{i} - gamma*I{i}"
    problem = model(dynamics, states, new, [name for name in states if name[0] != "S"], force="0")
    assert hcvopt.r0(problem) == approx(max(abs(np.linalg.eigvals(contact))) / 0.25, rel=1e-10)


def test_strains_of_tuberculosis():
    problem = hcvopt.load(CASES / "two-strain-tb.toml").replace(
        epidemic={
            "infected": ["L1", "I1", "L2", "I2"],
            "new_infections": {"L1": "(b1*S + b2*T)*I1/N", "L2": "bs*(S + L1 + T)*I2/N"},
        }
    )
    mu, relapse = 0.0143, 0.95 * 0.4  # The controls rest at their lower bound, 0.05.
    sensitive = 13 * 0.5 / ((mu + 0.5 + 0.05 * 2) * (mu + 1) - 0.5 * relapse)
    resistant = 0.029 / ((mu + 1) * mu)
    strains = hcvopt.next_generation(problem).strains
    assert strains.to_dict() == approx({"L1 + I1": sensitive, "L2 + I2": resistant})


def test_elasticities_follow_the_disease_free_state():
    elasticities = hcvopt.next_generation(hcvopt.load("tresna"), "full").elasticities
    exits = 0.085 + 0.082 + 0.035
    expected = dict.fromkeys("ABCD", 0) | dict.fromkeys(["Lambda", "alpha", "gamma"], 1)
    expected |= {"lambda1": 1 / 3, "lambda2": -1 / 3, "mu": -9 / 11.5, "eta": -2.5 / 11.5}
    expected |= {"zeta": -0.085 / exits, "r": -0.082 / exits, "mu_H": -0.035 / exits}
    assert elasticities.to_dict() == approx(expected, abs=1e-8)


def test_a_batch_equals_single_values_and_marks_those_without_an_equilibrium():
    shah = hcvopt.load("shah")
    scenarios = pd.DataFrame({"nu": [0, 0.005, 0.01, 0.02], "u1": [0, 1, 0, 0]})
    singles = [hcvopt.r0(shah.with_values(nu=0)), hcvopt.r0(shah.with_values(nu=0.005), {"u1": 1})]
    assert r0_batch(shah, scenarios) == approx([*singles, np.nan, np.nan], nan_ok=True)


def test_without_a_disease_free_state_the_message_says_how_to_give_one():
    shah = hcvopt.load("shah")
    with pytest.raises(
        ProblemError, match=r"No disease-free.*S grows without bound.*disease_free="
    ):
        hcvopt.r0(shah)
    declared = shah.replace(epidemic=shah.epidemic | {"disease_free": {"S": "B/mu"}})
    assert hcvopt.r0(declared) == approx(hcvopt.r0(shah, disease_free={"S": 120}))
    assert hcvopt.next_generation(declared).elasticities["B"] == approx(1)


def test_a_model_that_changes_with_time_needs_a_time():
    seasonal = sir(force="beta*(1 + a*cos(t))*I/N", a=0.5)
    with pytest.raises(ProblemError, match="changes with time"):
        hcvopt.r0(seasonal)
    assert hcvopt.r0(seasonal, time=np.pi) == approx(1)
    assert hcvopt.r0(seasonal.with_values(a=0)) == approx(2)
    inputs = {"inputs": {"mixing": {"times": [0, 10], "values": [1, 2]}}}
    assert hcvopt.r0(sir(force="mixing*beta*I/N", sections=inputs), time=5) == approx(3)


def test_controls_are_levels_or_a_strategy():
    sections = {"controls": {"u": [0, 1]}, "strategies": {"half": {"u": 0.5}}}
    problem = sir(force="(1 - u)*beta*I/N", sections=sections)
    values = [hcvopt.r0(problem, controls) for controls in (None, "half", pd.Series({"u": 0.25}))]
    assert values == approx([2, 1, 1.5])
    assert hcvopt.next_generation(problem, {"u": 1}).disease_free["S"] == 1000


START = {"S": 990, "I": 10, "R": 0}


@pytest.mark.parametrize(
    ("problem", "options", "message"),
    [
        (sir().replace(epidemic={}), {}, "epidemic.infected: missing"),
        (sir().replace(epidemic={"infected": ["I"]}), {}, "new_infections: missing"),
        (sir(gamma=0), {}, "R0 is infinite"),
        (sir(beta=-1), {}, "negative"),
        (sir(force="beta*sqrt(I)/N"), {}, "no finite slope"),
        (sir(force="beta*(I + 1)/N"), {}, "No disease-free"),
        (model(SIR | {"I": SIR["I"] + " + 1"}, START), {}, "even when nobody is infected"),
        (model(SIR | {"S": "-force*S - 0.01*S"}, START), {}, "dies out"),
        (model(SIR | {"S": "1 - force*S"}, START), {}, "grows without bound"),
        (model(SIR | {"S": "-1 - 0.01*S - force*S"}, START), {}, "turns negative"),
        (sir(), {"disease_free": {"s": 1}}, "Did you mean 'S'"),
        (sir(), {"disease_free": {"I": 1}}, "as it is infected"),
        (sir(), {"disease_free": {"S": -1}}, "from 0 up"),
        (sir(), {"disease_free": {"S": "M"}}, "disease_free.S"),
        (sir(), {"controls": {"u": 1}}, "not a control"),
        (hcvopt.load("tresna"), {"controls": {"u": 2}}, "outside"),
        (hcvopt.load("tresna"), {"controls": {"u": np.sin}}, "expected a number"),
        (hcvopt.load("tresna"), {"controls": "ful"}, "Did you mean 'full'"),
        ("tresna", {}, "expected a Problem"),
    ],
)
def test_refusals(problem, options, message):
    with pytest.raises(ProblemError, match=message):
        hcvopt.r0(problem, **options)


@pytest.mark.parametrize("force", ["beta*I/N", "beta*I/(S + I + R)", "beta*max(I, 0)/N"])
def test_effective_number_of_sir_however_it_is_written(force):
    run = hcvopt.simulate(sir(force=force))
    assert hcvopt.effective_number(run).to_numpy() == approx(run.states["S"].to_numpy() / 500)


@pytest.mark.parametrize("name", ["tresna", "moneim", "abdullahi"])
def test_effective_number_is_r0_without_infection_and_1_when_endemic(name):
    problem = hcvopt.load(name)
    points = hcvopt.equilibria(problem)[list(problem.states)]
    for row, expected in ((0, hcvopt.r0(problem)), (-1, 1)):
        run = hcvopt.simulate(problem.with_values(**points.iloc[row]), times=[0, 1])
        assert hcvopt.effective_number(run).iloc[0] == approx(expected, rel=1e-8)


def test_effective_number_follows_the_controls():
    problem = sir(force="(1 - u)*beta*I/N", sections={"controls": {"u": [0, 1]}})
    run = hcvopt.simulate(problem, {"u": lambda t: t / 100})
    expected = (1 - run.states.index / 100) * run.states["S"] / 500
    assert hcvopt.effective_number(run).to_numpy() == approx(expected.to_numpy(), abs=1e-9)
