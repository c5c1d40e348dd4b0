"""Mean trials up to the first hit on the GKLS classes, with derivatives from JAX."""

import sys

import libre_jax as lj

for number in map(int, sys.argv[1:] or range(1, 9)):
    result = lj.sweep(lj.problems.gkls(number), stop=lj.NearMinimizer(), autodiff=True)
    print(
        f"class {number}: {result.success.sum()} solved, {result.first_hit.mean():.1f} trials, "
        f"{result.njev.mean():.1f} gradients",
        flush=True,
    )
