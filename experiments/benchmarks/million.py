"""The peak memory of a sweep over ten thousand small fits, and then over a million."""

import time

import jax.numpy as jnp
import numpy as np
from timing import peak_gib

import libre_jax as lj


def misfit(x: np.ndarray, times: np.ndarray, curve: np.ndarray) -> lj.Outcome:
    return lj.Outcome(residuals=x[0] * jnp.exp(-x[1] * times) - curve)


times, random = np.linspace(0, 2, 8), np.random.default_rng(0)
for shape in ((100, 100), (1000, 1000)):
    truth = random.uniform(0.5, 2, (*shape, 2))
    image = truth[..., :1] * np.exp(-truth[..., 1:] * times)
    problems = lj.ProblemSet(misfit, [(0, 3)] * 2, (times, image), in_axes=(None, (0, 1)))
    start = time.perf_counter()
    fits = lj.sweep(problems, max_evals=64, autodiff=True, stop=lj.Converged())
    right = np.isclose(fits.x, truth).all(axis=-1).mean()
    seconds = time.perf_counter() - start
    print(f"{len(problems)} fits: {right:.2%} right, {seconds:.0f} s, peak {peak_gib():.2f} GiB")
