"""Rounds of 32 trials: their worth on BBOB in 5 variables beside CMA-ES, and their speed-up.

`python rounds.py speed` measures only the latter.
"""

import sys
import time
from collections.abc import Callable

import cma
import ioh
import numpy as np
from bbob import INSTANCES, TARGETS

import libre_jax as lj

BATCH, ROUNDS, BOX = 32, (30, 100), [(-5, 5)] * 5


def ours(fun: Callable[[np.ndarray], float], seed: int) -> np.ndarray:
    budget = BATCH * max(ROUNDS)
    return lj.minimize(fun, BOX, max_evals=budget, batch=BATCH, history=True).history.fun


def cma_es(fun: Callable[[np.ndarray], float], seed: int) -> np.ndarray:
    random, values = np.random.default_rng(seed), list[float]()
    while len(values) < BATCH * max(ROUNDS):
        options = {"popsize": BATCH, "bounds": [-5, 5], "seed": seed + len(values), "verbose": -9}
        strategy = cma.CMAEvolutionStrategy(random.uniform(-5, 5, 5), 2, options)
        while not strategy.stop() and len(values) < BATCH * max(ROUNDS):
            strategy.tell(xs := strategy.ask(), told := [fun(x) for x in xs])
            values += told
    return np.array(values)


def sleepy(x: np.ndarray) -> float:
    time.sleep(0.1)
    return float(np.sum(x * x - np.cos(7 * x + 1)))


def trials_a_second(workers: int, trials: int) -> float:
    start = time.perf_counter()
    lj.minimize(sleepy, BOX, max_evals=trials, batch=BATCH, workers=workers)
    return trials / (time.perf_counter() - start)


for solver in () if "speed" in sys.argv else (ours, cma_es):
    shares = []
    for function in range(1, 25):
        for instance in INSTANCES:
            problem = ioh.get_problem(function, instance, 5)
            gaps = solver(problem, 100 * instance + function) - problem.optimum.y
            shares.append([np.mean(gaps[: BATCH * count].min() <= TARGETS) for count in ROUNDS])
    print(solver.__name__, (100 * np.mean(shares, axis=0)).round(1), flush=True)
trials_a_second(32, 64)  # It compiles.
print(f"32 workers: {trials_a_second(32, 1600) / trials_a_second(1, 64):.1f} times one's trials")
