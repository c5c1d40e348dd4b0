"""This checkout beside another: `python versions.py FOLDER [CASE ...]`.

For each case it says whether the trials are the same to the last bit, and gives the times of a
first and of a later call as multiples of the other checkout's. They take turns, in new processes.
"""

import hashlib
import json
import os
import subprocess
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np

import libre_jax as lj

REPEATS = int(os.environ.get("REPEATS", "2"))


def ridges(x: np.ndarray) -> float:
    return float(np.sum(x * x - np.cos(7 * x + 1)))


def swept(number: int, algorithm: lj.Algorithm) -> Callable[[], Any]:
    problems, stop = lj.problems.gkls(number), lj.NearMinimizer()
    return partial(lj.sweep, problems, algorithm, stop=stop, max_evals=3000, history=True)


def minimized(dimension: int, algorithm: lj.Algorithm | None = None) -> Callable[[], Any]:
    return partial(lj.minimize, ridges, [(-2, 3)] * dimension, (), algorithm, 2000, history=True)


def solved() -> Callable[[], Any]:
    problems = lj.problems.classic("rosenbrock", numbers=range(1, 33))
    one = partial(lj.solve, problems.fun, problems.bounds[0], max_evals=600, history=True)
    return partial(jax.jit(jax.vmap(lambda shift: one((shift,)))), *problems.args)


CASES: dict[str, Callable[[], Callable[[], Any]]] = {
    "sweep-libre": lambda: swept(4, lj.libre()),
    "sweep-hybrid": lambda: swept(4, lj.hybrid()),
    "minimize-2": lambda: minimized(2),
    "minimize-8": lambda: minimized(8),
    "solve-float32": solved,
    "libre_local": lambda: minimized(2, lj.libre_local()),
    "disimpl_v": lambda: minimized(2, lj.disimpl_v()),
    "disimpl_c": lambda: minimized(2, lj.disimpl_c()),
    "gb_disimpl_v": lambda: minimized(2, lj.gb_disimpl_v()),
    "direct": lambda: minimized(3, lj.direct()),
    "pijavskij_shubert": lambda: minimized(1, lj.pijavskij_shubert(20)),
    "nuc": lambda: partial(lj.sweep, lj.problems.pe1(), lj.nuc((1, 2), 0.07), history=True),
    "worst_case": lambda: partial(lj.sweep, lj.problems.pe1(), lj.worst_case((1, 2)), history=True),
}


def measure(case: str) -> None:
    run, seconds = CASES[case](), []
    for _ in range(4):
        start = time.perf_counter()
        trials = np.asarray(run().history.x)
        seconds.append(time.perf_counter() - start)
    print(json.dumps([hashlib.sha256(trials.tobytes()).hexdigest(), seconds[0], min(seconds)]))


def in_checkout(folder: Path, case: str) -> list[Any]:
    words = [sys.executable, __file__, "--measure", case]
    return json.loads(subprocess.check_output(words, env=os.environ | {"PYTHONPATH": str(folder)}))


if sys.argv[1] == "--measure":
    measure(sys.argv[2])
else:
    folders = Path(__file__).parents[2], Path(sys.argv[1])
    for case in sys.argv[2:] or CASES:
        runs = np.array([[in_checkout(f, case) for f in folders] for _ in range(REPEATS)], object)
        ours, theirs = runs[..., 1:].astype(float).min(axis=0)
        first, later = ours / theirs
        same = "the same" if len(set(runs[..., 0].flat)) == 1 else "OTHER"
        print(f"{case}: {same} trials; first call {first:.2f}, later {later:.2f}", flush=True)
