"""A large model: hepatitis C by age and risk, with 200 states and 10 controls.

Its values are plausible, and fitted to nothing. Each group is susceptible (S), acutely (A) or
chronically (C) infected, cirrhotic (L) or in treatment (T). People age, move between risk levels,
and mix mostly with their own age and risk. Each risk level has treatment and harm reduction.
"""

from itertools import product

from hcvopt import Problem

_STAGES = {"S": 0.7, "A": 0.01, "C": 0.25, "L": 0.03, "T": 0.01}
_PARAMETERS = {
    "beta": 0.3,
    "assortative": 0.6,
    "progression": 2.0,
    "clearance": 0.25,
    "scarring": 0.02,
    "liver_death": 0.05,
    "death": 0.012,
    "uptake": 0.3,
    "completion": 2.0,
    "cure": 0.9,
    "turnover": 0.06,
    "discount": 0.03,
    "w_cirrhosis": 4.0,
    "w_treat": 0.6,
    "w_reduce": 0.3,
}


def stratified(ages: int = 8, risks: int = 5, population: float = 1e6) -> Problem:
    """5 * ages * risks states and 2 * risks controls, over 20 years."""
    groups = list(product(range(ages), range(risks)))
    shares = [0.5**r / sum(0.5**k for k in range(risks)) for r in range(risks)]
    activity = [((r + 1) / risks) ** 2 for r in range(risks)]

    def total(stages: str, members: list[tuple[int, int]], weighted: bool = False) -> str:
        sums = (" + ".join(f"{stage}_{a}_{r}" for stage in stages) for a, r in members)
        weights = (activity[r] if weighted else 1 for _, r in members)
        return " + ".join(f"{w:g}*({people})" for w, people in zip(weights, sums, strict=True))

    definitions = {}
    for a in range(ages):
        members = [(a, r) for r in range(risks)]
        definitions[f"infectious_{a}"] = total("ACL", members, weighted=True)
        definitions[f"active_{a}"] = total("SACLT", members, weighted=True)
    for name in "infectious", "active":
        definitions[name] = " + ".join(f"{name}_{a}" for a in range(ages))

    def moves(stage: str, a: int, r: int) -> str:
        """Ageing, death, and a fall in risk by one level. Entrants are young and susceptible."""
        ageing, own = ages / 50, f"{stage}_{a}_{r}"
        text = f" - ({ageing:g} + death{' + turnover' * (r > 0)})*{own}"
        text += f" + {ageing:g}*{stage}_{a - 1}_{r}" * (a > 0)
        text += f" + turnover*{stage}_{a}_{r + 1}" * (r < risks - 1)
        return text + f" + {population * shares[r] / 40:g}" * (stage == "S" and a == 0)

    states, dynamics = {}, {}
    for a, r in groups:
        S, A, C, L, T = names = [f"{stage}_{a}_{r}" for stage in _STAGES]
        met = f"assortative*infectious_{a}/active_{a} + (1 - assortative)*infectious/active"
        infection, treated = f"infection_{a}_{r}", f"uptake*treat_{r}"
        definitions[infection] = f"beta*{activity[r]:g}*(1 - reduce_{r})*({met})*{S}"
        flows = (
            f"clearance*progression*{A} + cure*completion*{T} - {infection}",
            f"{infection} - progression*{A}",
            f"(1 - clearance)*progression*{A} + (1 - cure)*completion*{T}"
            f" - (scarring + {treated})*{C}",
            f"scarring*{C} - (liver_death + {treated})*{L}",
            f"{treated}*({C} + {L}) - completion*{T}",
        )
        size, exposure = population * shares[r] / ages, (r + 1) / risks
        for name, flow, (stage, share) in zip(names, flows, _STAGES.items(), strict=True):
            states[name] = size * (1 - (1 - share) * exposure if stage == "S" else share * exposure)
            dynamics[name] = flow + moves(stage, a, r)

    efforts = " + ".join(
        f"{population * shares[r]:g}*(w_treat*treat_{r}^2 + w_reduce*reduce_{r}^2)"
        for r in range(risks)
    )
    burden = f"{total('AC', groups)} + w_cirrhosis*({total('L', groups)})"
    return Problem(
        name="stratified",
        time_unit="year",
        horizon=20,
        states=states,
        parameters=_PARAMETERS,
        controls={f"treat_{r}": (0, 1) for r in range(risks)}
        | {f"reduce_{r}": (0, 0.8) for r in range(risks)},
        definitions=definitions,
        dynamics=dynamics,
        objective={"running": f"exp(-discount*t)*({burden} + {efforts})"},
    )
