"""How many times one worker's trials a second 32 workers make, on a function that sleeps."""

import time

import numpy as np

import libre_jax as lj

BATCH = 32


def sleepy(x: np.ndarray) -> float:
    time.sleep(0.1)
    return float(np.sum(x * x - np.cos(7 * x + 1)))


def trials_a_second(workers: int, trials: int) -> float:
    start = time.perf_counter()
    lj.minimize(sleepy, [(-5, 5)] * 5, max_evals=trials, batch=BATCH, workers=workers)
    return trials / (time.perf_counter() - start)


trials_a_second(BATCH, 1600)  # It compiles.
print(f"{trials_a_second(BATCH, 1600) / trials_a_second(1, 64):.1f} times one worker's trials")
