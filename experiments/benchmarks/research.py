"""What a population, a trace and the straight-line layout cost, beside a plain sweep of GKLS."""

import argparse
import runpy
from functools import partial
from pathlib import Path

import numpy as np
from timing import timed

import libre_jax as lj

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("classes", type=int, nargs="*", default=[2, 4])
learned = runpy.run_path(str(Path(__file__).parents[2] / "strategies/learned.py"))

for number in parser.parse_args().classes:
    run = partial(lj.sweep, lj.problems.gkls(number), stop=lj.NearMinimizer(), progress=False)

    def per_trial(
        algorithm: object, repeats: int = 5, run: partial = run, **options: object
    ) -> float:
        seconds, result = timed(partial(run, algorithm, **options), repeats)
        return seconds / result.nfev.sum()

    weights = learned["LEARNED"] + 0.01 * np.random.default_rng(0).normal(size=(64, 8))
    members, room = list(map(learned["algorithm"], weights)), lj.Capacity(groups=96)
    many, one = per_trial(members, 1, capacity=room), per_trial(members[0], capacity=room)
    print(f"class {number}: a trial of 64 members takes {many / one:.2f} times that of one")
    # By turns, so that a machine's slow minute hits both alike.
    pairs = [[per_trial(lj.libre(), 1, trace=trace) for trace in (False, True)] for _ in range(15)]
    plain, traced = np.min(pairs, axis=0)
    print(f"class {number}: {1e6 * plain:.2f} us a trial, {traced / plain:.2f} times with a trace")
    for room in (None, lj.Capacity(1 << 16, 1 << 19)):
        lanes = per_trial(lj.libre(), 2, layout="lanes", capacity=room)
        print(
            f"class {number}: lanes take {lanes / plain:.1f} times as long, with {room}", flush=True
        )
