"""The cost of a trial against the batch size and the budget, with compile time and peak memory.

Each line comes from a process of its own, with no cache of compiled code.
"""

import subprocess
import sys
import time
from functools import partial

import jax
import numpy as np
from oscillations import BOUNDS, compiled_misfit, made, misfit
from others import OTHERS, timed_on_all
from timing import peak_gib, timed

import libre_jax as lj

BATCHES = [(count, 150) for count in (1, 16, 256, 4096)]
BUDGETS = [(16, trials) for trials in (1_000, 10_000, 100_000)]

if len(sys.argv) == 1:
    for count, trials in BATCHES + BUDGETS:
        subprocess.run([sys.executable, __file__, str(count), str(trials)], check=True)
    sys.exit()

jax.config.update("jax_enable_compilation_cache", False)
count, trials = map(int, sys.argv[1:])
curves = made(count)[1]
problems = lj.ProblemSet(misfit, BOUNDS, (curves,))
run = partial(lj.sweep, problems, lj.libre(), max_evals=trials, progress=False)

start = time.perf_counter()
run()
first = time.perf_counter() - start
seconds, result = timed(run, repeats=3)
line = (
    f"{count} problems, {trials} trials: first call {first:.1f} s, peak {peak_gib():.2f} GiB; "
    f"microseconds a trial: {1e6 * seconds / result.nfev.sum():.2f}"
)
for name, solver in OTHERS.items():
    # Their cost doesn't depend on the batch.
    seconds, _, counts = timed_on_all(solver, compiled_misfit, BOUNDS, curves[:4], trials)
    line += f"; {name} {1e6 * seconds / np.sum(counts):.2f}"
print(line, flush=True)
