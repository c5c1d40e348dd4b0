"""What the hybrid's cap on the slope earns on a stepped function with one huge value."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

import libre_jax as lj


def stepped(x: Float[Array, " d"], centre: Float[Array, " d"]) -> Float[Array, ""]:
    return jnp.where(x.min() == 1, 1e9, jnp.floor(200 * jnp.abs(x - centre)).sum())


centres = np.random.default_rng(0).random((100, 2))
problems = lj.ProblemSet(stepped, [(0, 1)] * 2, (centres,))
for lipschitz in ("capped", "global"):
    result = lj.sweep(problems, lj.hybrid(lipschitz=lipschitz), stop=lj.Target(0), max_evals=2000)
    print(f"{lipschitz}: {result.success.sum()} solved, {result.nfev.mean():.0f} trials on average")
