"""The learned rule's mean first hits beside LIBRE's, on GKLS classes and on DIRECTGOLib.

Give the numbers of standard classes, "other" for classes that are neither standard nor trained on,
or "library". With --alphas, LIBRE runs with each.
"""

import argparse
import runpy
from pathlib import Path

import numpy as np

import libre_jax as lj

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("sets", nargs="*", default=[*"12345678", "other", "library"])
parser.add_argument("--alphas", type=float, nargs="*", default=[0.1, 0.2, 0.3, 0.4])
options = parser.parse_args()
learned = runpy.run_path(str(Path(__file__).parents[2] / "strategies/learned.py"))["algorithm"]()
algorithms = {"learned": learned} | {f"libre({alpha})": lj.libre(alpha) for alpha in options.alphas}
OTHER = (
    (2, 0.5, 0.08, 20),
    (2, 0.7, 0.3, 5),
    (3, 0.5, 0.15, 20),
    (3, 0.95, 0.3, 5),
    (4, 0.8, 0.3, 20),
)


def first_hits(name: str, problems: lj.ProblemSet) -> None:
    for label, algorithm in algorithms.items():
        room = lj.Capacity(groups=32 * problems.bounds.shape[1]) if algorithm is learned else None
        result = lj.sweep(problems, algorithm, stop=lj.NearMinimizer(), capacity=room)
        print(
            f"{name}, {label}: {result.first_hit.mean():.1f}, {result.success.sum()} solved",
            flush=True,
        )


def on_the_library() -> None:
    problems = lj.problems.directgolib(2, instances=1)
    stop = lj.Target(problems.minima + 1e-4 * np.where(problems.minima, abs(problems.minima), 1))
    room = lj.Capacity(2048, 8192, groups=256)
    results = lj.sweep(problems, algorithms, stop=stop, max_evals=2_000, capacity=room)
    for label, result in results.items():
        median = np.median(np.where(result.success, result.first_hit, 2_000))
        print(
            f"library, {label}: {result.success.sum()} of {len(problems)} solved, median {median:g}"
        )


for name in options.sets:
    if name == "library":
        on_the_library()
    for d, distance, radius, minima in OTHER if name == "other" else ():
        problems = lj.problems.gkls(dimension=d, distance=distance, radius=radius, minima=minima)
        first_hits(f"d = {d}, distance {distance}, radius {radius}, {minima} minima", problems)
    if name.isdecimal():
        first_hits(f"class {name}", lj.problems.gkls(int(name)))
