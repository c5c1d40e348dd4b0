"""The true value at the returned point, where each trial has noise, beside CMA-ES.

The noise is normal, and its deviation a share of the function's range. The table gives the median
distance from the minimum as a share of that range, after 200 trials a variable.
"""

from itertools import product

import cma
import ioh
import numpy as np

import libre_jax as lj

FUNCTIONS, INSTANCES, DIMENSION, TRIALS = (1, 7, 8, 15, 17, 21), (1, 2, 3, 4, 5), 3, 600
BOX = [(-5, 5)] * DIMENSION

for share in (0.01, 0.1):
    gaps: dict[str, list[float]] = {}
    for function, instance in product(FUNCTIONS, INSTANCES):
        true = ioh.get_problem(function, instance, DIMENSION)
        random = np.random.default_rng([function, instance])
        extent = max(map(true, random.uniform(-5, 5, (1000, DIMENSION)))) - true.optimum.y

        def noisy(x: np.ndarray, true=true, size=share * extent, random=random) -> float:  # noqa: ANN001
            return true(x) + size * random.normal()

        ours = lj.minimize(noisy, BOX, max_evals=TRIALS)
        options = {"bounds": [-5, 5], "maxfevals": TRIALS, "seed": instance, "verbose": -9}
        theirs = cma.CMAEvolutionStrategy(random.uniform(-5, 5, DIMENSION), 2, options)
        theirs.optimize(noisy)
        points = {
            "libre-jax": ours.x,
            "CMA-ES, best trial": theirs.result.xbest,
            "CMA-ES, mean": theirs.result.xfavorite,
        }
        for name, x in points.items():
            gaps.setdefault(name, []).append((true(x) - true.optimum.y) / extent)
    print(f"{share:.0%}:", {name: f"{np.median(each):.3%}" for name, each in gaps.items()})
