"""Fits and posterior draws by SciPy and emcee over `solve_ivp`, as a careful user writes them."""

import numpy as np
from scipy import optimize, special
from scipy.integrate import solve_ivp

from bench.peers.integrators import rates_and_cost
from hcvopt.model.problem import slot_of, value_vector
from tests.fits import CASES, problem_and_data


class ScipyFit:
    """One published case. The search is in multiples of the problem file's own values."""

    def __init__(self, name: str, method: str, tol: float) -> None:
        self.case, (problem, data) = CASES[name], problem_and_data(name)
        self.method, self.tol, self.noise = method, tol, self.case["noise"]
        self.rates, self.n = rates_and_cost(problem, cost=False), len(problem.states)
        self.values = value_vector(problem)[:-1].copy()
        self.slots = [slot_of(problem, key)[0] for key in self.case["estimate"]]
        self.units = self.values[self.slots]
        self.bounds = np.array([*self.case["estimate"].values()]).T / self.units
        self.states = [slot_of(problem, state)[0] for state in self.case["observe"].values()]
        self.times, self.y = data["time"].to_numpy(), data[[*self.case["observe"]]].to_numpy().T
        self.constant = special.gammaln(self.y + 1).sum()

    def predict(self, x: np.ndarray) -> np.ndarray:
        self.values[self.slots] = x * self.units
        start, p = self.values[: self.n], self.values[self.n :].tolist()
        found = solve_ivp(
            lambda t, state: self.rates(state.tolist(), (), p),
            (0, self.times[-1]),
            start,
            self.method,
            self.times,
            rtol=self.tol,
            atol=self.tol,
        )
        return found.y[self.states] if found.success else np.full(self.y.shape, np.nan)

    def cost(self, x: np.ndarray) -> float:
        """The sum of squares, or else the log-likelihood with its sign changed."""
        means = np.maximum(self.predict(x), 1e-12)
        if self.noise == "normal":
            return float(((means - self.y) ** 2).sum())
        if self.noise == "poisson":
            return float((means - self.y * np.log(means)).sum() + self.constant)
        variances = (np.log(means / self.y) ** 2).mean(axis=1)
        each = self.y.shape[1] / 2 * np.log(2 * np.pi * np.e * variances)
        return float(each.sum() + np.log(self.y).sum())

    def fit(self) -> np.ndarray:
        """One start. Each optimiser stops as early as a result to 1e-5 allows."""
        start = np.ones(len(self.slots))
        if self.noise == "normal":
            misses = lambda x: (self.predict(x) - self.y).ravel()  # noqa: E731
            return optimize.least_squares(misses, start, bounds=self.bounds, ftol=1e-6).x
        options = {"method": "L-BFGS-B", "bounds": self.bounds.T, "options": {"ftol": 1e-7}}
        return optimize.minimize(self.cost, start, **options).x

    def emcee_chains(self, walkers: int, steps: int) -> np.ndarray:
        """(steps, walkers, unknowns). They start in the posterior, so they need no warm-up."""
        import emcee

        def log_density(x: np.ndarray) -> float:
            inside = ((self.bounds[0] <= x) & (x <= self.bounds[1])).all()
            return -self.cost(x) if inside else -np.inf

        known, random = self.case["posterior"], np.random.RandomState(0)
        means, sds = (np.array([*known[key].values()]) for key in ("mean", "sd"))
        starts = random.normal(means, sds, (walkers, len(means))) / self.units
        sampler = emcee.EnsembleSampler(walkers, len(means), log_density)
        sampler.run_mcmc(emcee.State(starts, random_state=random.get_state()), steps)
        return sampler.get_chain() * self.units
