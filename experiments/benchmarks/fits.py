"""Problems a second for 10,000 small fits of 150 trials, beside scipy's and NLopt's DIRECT."""

from functools import partial

import jax
import numpy as np
from oscillations import BOUNDS, compiled_misfit, made, misfit
from others import OTHERS, timed_on_all
from timing import timed

import libre_jax as lj

TRIALS = 150
truth, curves = made(10_000)
found = {}

for algorithm in (lj.libre(), lj.hybrid(), lj.direct()):
    problems = lj.ProblemSet(misfit, BOUNDS, (curves,))
    seconds, result = timed(
        partial(lj.sweep, problems, algorithm, max_evals=TRIALS, progress=False)
    )
    found[f"sweep, {algorithm.name}"] = seconds, result.x

fit_all = jax.jit(jax.vmap(lambda curve: lj.solve(misfit, BOUNDS, curve, lj.libre(), TRIALS).x))
found["vmap of solve in float32, libre"] = timed(lambda: np.asarray(fit_all(curves), float))

for name, solver in OTHERS.items():
    found[name] = timed_on_all(solver, compiled_misfit, BOUNDS, curves, TRIALS)[:2]

values = {name: np.array([*map(compiled_misfit, x, curves)]) for name, (_, x) in found.items()}
least = np.min(list(values.values()), axis=0)
for name, (seconds, x) in found.items():
    print(
        f"{name}: {len(curves) / seconds:.0f} fits a second, "
        f"{np.mean(np.abs(x - truth)[:, 0] < 2):.1%} in the right valley, "
        f"{np.mean(values[name] <= least * (1 + 1e-6)):.1%} within a millionth of the best misfit"
    )
