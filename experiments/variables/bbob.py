"""BBOB with integers, beside its peers: `python bbob.py [SOLVER ...]`.

As in COCO's bbob-mixint, four fifths of the variables take 2, 4, 8 and 16 evenly spaced levels, one
of which holds the optimum. The figure is the share of 51 targets, 1e2 to 1e-8, that a run reaches
within 100 and 1,000 trials a variable. A repeated point is no trial.
"""

import sys
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from functools import partial
from itertools import product
from multiprocessing import get_context

import ioh
import numpy as np

TARGETS, BUDGETS, INSTANCES = np.logspace(2, -8, 51), (100, 1000), (1,)
MOST_CALLS_PER_TRIAL = 10


class EndedError(Exception):
    """All targets are reached, or the budget is spent."""


class Mixed:
    def __init__(self, function: int, dimension: int, instance: int, budget: int) -> None:
        self.problem, self.budget = (
            ioh.get_problem(function, instance, dimension),
            budget * dimension,
        )
        levels = np.repeat([2, 4, 8, 16, 0], dimension // 5)
        self.integrality = whole = levels > 0
        self.bounds = np.column_stack([np.where(whole, 0, -5), np.where(whole, levels - 1, 5)])
        self._step, best = np.where(whole, 8 / (levels + 1), 1), np.array(self.problem.optimum.x)
        nearest = np.clip(((best + 4) / self._step - 1).round(), 0, levels - 1)
        self._origin = np.where(whole, best - nearest * self._step, 0)
        self.gaps: dict[bytes, float] = {}
        self.calls, self.least = 0, np.inf

    def __call__(self, x: np.ndarray) -> float:
        x, self.calls = (
            np.where(self.integrality, np.round(x), x).clip(*self.bounds.T) + 0.0,
            self.calls + 1,
        )
        spent = len(self.gaps) == self.budget or self.calls > MOST_CALLS_PER_TRIAL * self.budget
        if spent or self.least <= TARGETS[-1]:
            raise EndedError
        value = self.problem(self._origin + x * self._step)
        self.least = min(
            self.least, self.gaps.setdefault(x.tobytes(), value - self.problem.optimum.y)
        )
        return value

    def reached(self, budget: int) -> float:
        return np.mean(min(list(self.gaps.values())[: budget * len(self.bounds)]) <= TARGETS)


def ours(fun: Mixed, seed: int) -> None:
    import libre_jax as lj

    lj.minimize(fun, fun.bounds, integrality=fun.integrality, max_evals=fun.budget)


def cma_es(fun: Mixed, seed: int) -> None:
    import cma

    lower, upper = (fun.bounds + fun.integrality[:, None] * [-0.49, 0.49]).T
    options = {"bounds": [lower, upper], "CMA_stds": upper - lower, "seed": seed, "verbose": -9}
    options["integer_variables"] = np.flatnonzero(fun.integrality).tolist()
    start = partial(np.random.default_rng(seed).uniform, lower, upper)
    cma.fmin2(fun, start, 0.2, options, restarts=12)


def differential_evolution(fun: Mixed, seed: int) -> None:
    from scipy import optimize

    random = np.random.default_rng(seed)
    while True:
        optimize.differential_evolution(
            fun, fun.bounds, integrality=fun.integrality, rng=random, tol=0, atol=1e-9, polish=False
        )


def tpe(fun: Mixed, seed: int) -> None:
    import optuna

    def objective(trial: optuna.Trial) -> float:
        kinds = (trial.suggest_int if whole else trial.suggest_float for whole in fun.integrality)
        pairs = enumerate(zip(kinds, fun.bounds.tolist(), strict=True))
        return fun(np.array([suggest(str(i), *pair) for i, (suggest, pair) in pairs], float))

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    optuna.create_study(sampler=optuna.samplers.TPESampler(seed=seed)).optimize(objective)


SOLVERS: dict[str, Callable[[Mixed, int], None]] = {
    "libre-jax": ours,
    "CMA-ES": cma_es,
    "differential_evolution": differential_evolution,
    "TPE": tpe,
}


def shares(solver: str, dimension: int, function: int, instance: int) -> list[float]:
    """TPE's own time grows with its trials, so it gets the small budget only."""
    budgets = BUDGETS[:1] if solver == "TPE" else BUDGETS
    fun = Mixed(function, dimension, instance, budgets[-1])
    with suppress(EndedError), warnings.catch_warnings(action="ignore"):
        SOLVERS[solver](fun, 100 * instance + function)
    return [fun.reached(budget) for budget in budgets]


if __name__ == "__main__":
    functions, instances = zip(*product(range(1, 25), INSTANCES), strict=True)
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        for solver, dimension in product(sys.argv[1:] or SOLVERS, (5, 10)):
            if solver == "TPE" and dimension > 5:
                continue
            found = list(pool.map(partial(shares, solver, dimension), functions, instances))
            print(solver, dimension, (100 * np.mean(found, axis=0)).round(1), flush=True)
