"""Time 15,000 trials on each ZDT and DTLZ problem in 4 variables, beside pymoo's NSGA-II."""

import subprocess
import sys
from functools import partial

from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.optimize import minimize
from pymoo.problems import get_problem
from timing import COMPILE_SECONDS, peak_gib, timed

import libre_jax as lj

TRIALS = 15_000
NAMES = [f"zdt{n}" for n in (1, 2, 3, 4, 6)] + [f"dtlz{n}" for n in range(1, 8)]

if len(sys.argv) == 1:
    # A process for each, so that each has its own peak.
    for name in NAMES:
        subprocess.run([sys.executable, __file__, name], check=True)

for name in sys.argv[1:]:
    problems = getattr(lj.problems, name[:-1])(int(name[-1]))
    seconds, result = timed(partial(lj.sweep, problems, lj.libre(0.1), max_evals=TRIALS))
    peer = partial(minimize, get_problem(name, n_var=4), NSGA2(20), ("n_eval", TRIALS), seed=1)
    print(
        f"{name}: {seconds:.1f} s and {sum(COMPILE_SECONDS):.0f} s to compile, peak "
        f"{peak_gib():.1f} GiB, {result.nit[0]} iterations, {result.nfront[0]} on the front; "
        f"NSGA-II {timed(peer)[0]:.1f} s",
        flush=True,
    )
