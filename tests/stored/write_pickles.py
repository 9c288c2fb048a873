"""Writes the sample of pickles. Run it under the release that the file is to stand for."""

import gzip
import pickle
import sys

import hcvopt

problem = hcvopt.Problem(
    horizon=1,
    states={"x": 1},
    parameters={"a": 0},
    controls={"u": (-float("inf"), float("inf"))},
    dynamics={"x": "a*x + u"},
    objective={"running": "x^2 + u^2"},
)
capped = problem.replace(constraints={"integral": ["u^2 <= 0.1"], "path": ["u >= -0.4"]})
epidemic = hcvopt.load("tresna")
try:
    hcvopt.solve(problem, "collocation", mesh=1, tol=1e-12)
except hcvopt.SolveError as error:
    failure = error
samples = {
    "problem": capped,
    "solution": hcvopt.solve(capped),
    "simulation": hcvopt.simulate(problem, {"u": -0.5}),
    "crosscheck": hcvopt.crosscheck(problem),
    "batch": hcvopt.solve_batch(problem, {"x": [1, 2]}, trajectories=True),
    "failure": failure,
    "refusal": hcvopt.ProblemError("horizon: missing."),
    "next generation": hcvopt.next_generation(epidemic),
    "value function": hcvopt.ValueFunction(problem, "x"),
    "schedule objective": hcvopt.ScheduleObjective(problem, 2),
    "functions": {name: getattr(hcvopt, name) for name in hcvopt.__all__},
}
with gzip.open(sys.argv[1], "wb") as file:
    pickle.dump({name: pickle.dumps(sample) for name, sample in samples.items()}, file)
