"""Train the rule of `strategies/learned.py` with pycma, and print its weights.

Each generation is one sweep of all its members for each dimension, on a fresh sample of functions.
They have 11 minima, so they share no random numbers with the standard classes, which have 10.
"""

import argparse
import runpy
from functools import reduce
from operator import add
from pathlib import Path

import cma
import numpy as np

import libre_jax as lj

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--generations", type=int, default=24)
parser.add_argument("--members", type=int, default=12)
options = parser.parse_args()
algorithm = runpy.run_path(str(Path(__file__).parents[2] / "strategies/learned.py"))["algorithm"]

# For each dimension: the distances and radii of its classes, a generation's sample, and the budget.
CLASSES = {
    2: ([(0.85, 0.22), (0.8, 0.12), (0.95, 0.09)], 150, 2_000),
    3: ([(0.6, 0.2), (0.75, 0.22), (0.85, 0.18)], 40, 6_000),
    4: ([(0.6, 0.25), (0.75, 0.22), (0.85, 0.21)], 12, 14_000),
}
pools = {
    d: reduce(add, (lj.problems.gkls(dimension=d, distance=a, radius=r, minima=11) for a, r in own))
    for d, (own, _, _) in CLASSES.items()
}
random, stop = np.random.default_rng(0), lj.NearMinimizer()


def losses(members: list[np.ndarray]) -> np.ndarray:
    """For each member, the mean over the dimensions of the logarithm of its mean first hit."""
    population, means = list(map(algorithm, members)), []
    for d, (_, count, budget) in CLASSES.items():
        problems = pools[d][random.choice(len(pools[d]), count, replace=False)]
        room = lj.Capacity(groups=32 * d)  # So that no run grows, which would compile again.
        result = lj.sweep(problems, population, stop=stop, max_evals=budget, capacity=room)
        hits = np.where(result.success, result.first_hit, 1.5 * budget)
        means.append(hits.mean(axis=1))
    return np.log(means).mean(axis=0)


settings = {"popsize": options.members, "seed": 1, "verbose": -9}
strategy = cma.CMAEvolutionStrategy(
    np.zeros(8), 0.5, settings | {"CMA_stds": [0.8, 0.8, 1, 1.5, 1.5, 0.6, 1.5, 0.8]}
)
means = []
for generation in range(options.generations):
    strategy.tell(members := strategy.ask(), (found := losses(members)).tolist())
    means.append(strategy.result.xfavorite)
    print(generation, f"{np.exp(np.median(found)):.0f}", means[-1].round(2), flush=True)
# The samples make each generation's mean noisy.
print("LEARNED =", ", ".join(map(str, np.mean(means[-8:], axis=0).round(3))))
