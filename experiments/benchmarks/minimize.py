"""What `minimize` costs beside scipy.optimize.direct, on a cheap NumPy function."""

import time
from functools import partial

import numpy as np
from scipy import optimize
from timing import peak_gib, timed

import libre_jax as lj


def cheap(x: np.ndarray) -> float:
    return float(np.sum(x * x - np.cos(7 * x + 1)))


def sleepy(x: np.ndarray) -> float:
    time.sleep(0.05)
    return cheap(x)


for dimension in (2, 3, 4):
    bounds, start = [(-2.0, 3.0)] * dimension, time.perf_counter()
    lj.minimize(cheap, bounds, max_evals=100)
    print(f"{dimension} variables, first call: {time.perf_counter() - start:.1f} s", flush=True)
    for trials in (10_000, 100_000) if dimension != 3 else (10_000,):
        ours, _ = timed(partial(lj.minimize, cheap, bounds, max_evals=trials))
        unlimited = {"maxfun": trials, "maxiter": trials, "vol_tol": 0, "len_tol": 0}
        theirs, peer = timed(partial(optimize.direct, cheap, bounds, **unlimited))
        print(
            f"  {trials} trials: {1e6 * ours / trials:.0f} microseconds each; scipy "
            f"{1e6 * theirs / peer.nfev:.0f}",
            flush=True,
        )

for dimension in (2, 4):
    run = partial(lj.minimize, sleepy, [(-2, 3)] * dimension, max_evals=100)
    one, four = (timed(partial(run, workers=workers))[0] for workers in (1, 4))
    print(f"{dimension} variables, 4 workers: {one / four:.1f} times as fast as one")

for calls in (100, 900):
    before = peak_gib()
    for _ in range(calls):
        lj.minimize(cheap, [(-2, 3)] * 2, max_evals=20)
    print(f"{calls} calls raise the peak memory by {1024 * (peak_gib() - before):.0f} MiB")
