"""Targets reached on BBOB in 5 variables at equal wall time, with run times that are log-normal.

Time is simulated, in units of a trial's mean run time.
"""

import argparse
import heapq
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import cma
import ioh
import numpy as np
import optuna

import libre_jax as lj

BOUNDS, TARGETS, BUDGET = [(-5.0, 5.0)] * 5, np.logspace(2, -8, 51), 10**6

Trial = tuple[float, float, float]
"""When it ended, how long it took, and its value."""


def as_they_come(
    ask: Callable[[], Any], tell: Callable[[Any, float], Any], fun: Any, workers: int, times: Any
) -> Iterator[Trial]:
    now, running, order = 0.0, list[Any](), itertools.count()
    while True:
        while len(running) < workers and (task := ask()) is not None:
            heapq.heappush(running, (now + (took := next(times)), next(order), took, task))
        now, _, took, (label, x) = heapq.heappop(running)
        tell(label, value := fun(x))
        yield now, took, value


def in_rounds(solver: Any, fun: Any, workers: int, times: Any, now: float = 0) -> Iterator[Trial]:
    while len(xs := solver.ask()):
        free, values = [now] * workers, [fun(x) for x in xs]
        for value in values:
            heapq.heappush(free, end := heapq.heappop(free) + (took := next(times)))
            yield end, took, value
        solver.tell(xs, values)
        now = max(free)
        if hasattr(solver, "stop") and solver.stop():
            return


def asynchronous(fun: Any, workers: int, times: Any) -> Iterator[Trial]:
    optimizer = lj.Optimizer(BOUNDS, max_evals=BUDGET, asynchronous=True)
    return as_they_come(lambda: (x := optimizer.ask()[0], x), optimizer.tell, fun, workers, times)


def rounds(fun: Any, workers: int, times: Any) -> Iterator[Trial]:
    optimizer = lj.Optimizer(BOUNDS, max_evals=BUDGET, batch=options.width * workers)
    return in_rounds(optimizer, fun, workers, times)


def pycma(fun: Any, workers: int, times: Any) -> Iterator[Trial]:
    now = 0.0
    for seed in itertools.count(1):
        settings = {
            "bounds": [-5, 5],
            "popsize": options.width * workers,
            "seed": seed,
            "verbose": -9,
        }
        solver = cma.CMAEvolutionStrategy(
            np.random.default_rng(seed).uniform(-4, 4, 5), 2, settings
        )
        for trial in in_rounds(solver, fun, workers, times, now):
            now = max(now, trial[0])
            yield trial


def tpe(fun: Any, workers: int, times: Any) -> Iterator[Trial]:
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    sampler = optuna.samplers.TPESampler(seed=0, multivariate=True, constant_liar=True)
    study = optuna.create_study(sampler=sampler)

    def ask() -> Any:
        trial = study.ask()
        return trial, [trial.suggest_float(str(i), *pair) for i, pair in enumerate(BOUNDS)]

    return as_they_come(ask, study.tell, fun, workers, times)


SOLVERS = {each.__name__: each for each in (asynchronous, rounds, pycma, tpe)}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("solvers", nargs="*", default=list(SOLVERS))
parser.add_argument("--workers", type=int, default=8)
parser.add_argument("--width", type=int, default=1, help="points for each worker in a round")
parser.add_argument("--times", type=float, nargs="+", default=[30, 100, 300])
parser.add_argument("--instance", type=int, default=1)
options = parser.parse_args()

for name in options.solvers:
    reached, busy, end = [], [], max(options.times)
    for function in range(1, 25):
        problem, random = (
            ioh.get_problem(function, options.instance, 5),
            np.random.default_rng(function),
        )
        times = iter(lambda random=random: random.lognormal(-0.5, 1), None)
        trials = SOLVERS[name](lambda x, f=problem: f(list(x)), options.workers, times)
        # A round's trials don't end in order, so the run goes on until a whole round is late.
        late = itertools.accumulate(
            trials,
            lambda old, new, end=end: (*new, (old[3] + 1) * (new[0] > end)),
            initial=(0, 0, np.inf, 0),
        )
        ended, took, values, _ = np.array(
            list(itertools.takewhile(lambda t: t[3] < options.width * options.workers, late))
        ).T
        gaps = [values[ended <= time].min() - problem.optimum.y for time in options.times]
        reached.append([np.mean(gap <= TARGETS) for gap in gaps])
        busy.append(
            (np.minimum(ended, end) - np.minimum(ended - took, end)).sum() / end / options.workers
        )
    shares = ", ".join(f"{share:.1%}" for share in np.mean(reached, axis=0))
    print(f"{name}: {shares} of the targets; workers {np.mean(busy):.1%} busy", flush=True)
