"""The time to solve whole GKLS classes, beside scipy's and NLopt's DIRECT."""

import sys
from functools import partial

import numba
import numpy as np
from others import HIT, OTHERS, timed_on_all
from timing import timed

import libre_jax as lj

BUDGET = 200_000


@numba.njit
def gkls(x: np.ndarray, data: np.ndarray) -> float:
    """Kind D. The data are the stop's reach, and then each minimum's radius, value and centre."""
    minima, near = data[1:].reshape(-1, len(x) + 2), True
    for i in range(len(x)):
        near &= abs(x[i] - minima[1, 2 + i]) <= data[0]
    if near:
        return HIT
    for dent in range(1, len(minima)):
        squared = along = axis = 0.0
        for i in range(len(x)):
            offset, to_vertex = x[i] - minima[dent, 2 + i], minima[0, 2 + i] - minima[dent, 2 + i]
            squared, along, axis = (
                squared + offset**2,
                along + offset * to_vertex,
                axis + to_vertex**2,
            )
        radius, value = minima[dent, 0], minima[dent, 1]
        if squared <= radius**2:
            t = np.sqrt(squared) / radius
            s, a = along / max(t * radius**2, 1e-300), (axis - value) / radius**2
            return value + squared * (2 * (s - a) * t + 1 - 4 * s + 3 * a)
    squared = 0.0
    for i in range(len(x)):
        squared += (x[i] - minima[0, 2 + i]) ** 2
    return squared


for number in map(int, sys.argv[1:] or "12345"):
    problems = lj.problems.gkls(number)
    (dents,), bounds = problems.args, problems.bounds[0]
    reach = 2 * problems.delta ** (1 / len(bounds))
    minima = np.dstack([dents.radii, dents.values, dents.centres]).reshape(len(problems), -1)
    rows = np.insert(minima, 0, reach, axis=1)
    for x in np.random.default_rng(0).uniform(-1, 1, (200, len(bounds))):
        assert gkls(x, rows[0]) == HIT or np.isclose(gkls(x, rows[0]), problems[0](x))

    print(f"Class {number}")
    for algorithm in (lj.libre(), lj.hybrid(), lj.direct()):
        run = partial(lj.sweep, problems, algorithm, stop=lj.NearMinimizer(), max_evals=BUDGET)
        seconds, result = timed(partial(run, progress=False), repeats=3 if number < 5 else 1)
        trials, unsolved = result.nfev.mean(), np.sum(~result.success)
        print(f"  {algorithm.name}: {seconds:.3f} s, {trials:.0f} trials, {unsolved} unsolved")
    for name, solver in OTHERS.items():
        seconds, x, trials = timed_on_all(solver, gkls, bounds, rows, BUDGET)
        unsolved = np.sum(np.abs(x - problems.minimizers).max(axis=1) > reach)
        print(
            f"  {name}: {seconds:.3f} s, {trials.mean():.0f} trials, {unsolved} unsolved",
            flush=True,
        )
