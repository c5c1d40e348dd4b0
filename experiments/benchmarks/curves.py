"""`fit` with no settings, beside `expert.py` at its cheapest setting that is 99% right.

A fit is right if its sum of squares is within 0.1% of the one that a descent from the true
parameters reaches, or lower.
"""

import argparse
from functools import partial

import jax
import numpy as np
from curve_families import FAMILIES
from expert import SETTINGS, descent, expert
from timing import timed

import libre_jax as lj

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("names", nargs="*", default=list(FAMILIES))
parser.add_argument("--curves", type=int, default=5000, help="a multiple of 100")
options = parser.parse_args()
jax.config.update("jax_enable_x64", True)

ratios = []
for name in options.names:
    family, random = FAMILIES[name], np.random.default_rng(0)
    low, high = np.array(family.bounds, float).T
    truth = random.random((options.curves, len(low)))
    curves = np.asarray(jax.vmap(partial(family.model, family.x))(*(low + (high - low) * truth).T))
    curves = curves + family.noise * random.standard_normal(curves.shape)
    bar = 1.001 * np.asarray(jax.jit(jax.vmap(descent(family, 60)))(truth, curves)[1])

    for setting in SETTINGS:
        theirs = expert(family, *setting)
        if (their_share := np.mean(theirs(curves) <= bar)) >= 0.99:
            break
    their_seconds, _ = timed(partial(theirs, curves), repeats=2)
    seconds, fit = timed(partial(lj.fit, family.model, family.x, curves, family.bounds), repeats=2)
    share = np.mean(is_right := fit.chi2 <= bar)
    unseen, doubted = np.sum(~is_right & fit.success & ~fit.doubtful), fit.doubtful[is_right].mean()
    ratios.append(their_seconds / seconds)
    print(
        f"{name}: {share:.1%} right at {len(curves) / seconds:,.0f} a second; the expert "
        f"{their_share:.1%} at {len(curves) / their_seconds:,.0f} with {setting}; {ratios[-1]:.2f}"
        f"; {unseen} wrong without a doubt; {doubted:.1%} of the right doubted",
        flush=True,
    )
print(f"Geometric mean of the ratios: {np.exp(np.mean(np.log(ratios))):.2f}")
