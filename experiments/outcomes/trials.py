"""One way to count trials for all solvers, and the peers at their best settings.

A trial is a new point at which the objective or any constraint is evaluated. Peers work in the unit
cube, and those that stop early are restarted from uniform random points.
"""

import warnings
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from multiprocessing import get_context
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, spatial

import libre_jax as lj

LE_TOLERANCE, EQ_TOLERANCE = 1e-6, 1e-4
BUDGETS = 30, 100, 1000
"""In trials a variable."""


class Problem(NamedTuple):
    name: str
    fun: Callable[[np.ndarray], lj.Outcome]
    bounds: np.ndarray
    target: float
    """A feasible value this low solves it."""


class EndedError(Exception):
    """The problem is solved, or the budget is spent."""


class Counter:
    def __init__(self, problem: Problem) -> None:
        self.problem, self.dimension = problem, len(problem.bounds)
        self.budget, self.first_hit = max(BUDGETS) * self.dimension, np.inf
        self.seen: dict[bytes, lj.Outcome] = {}

    def __call__(self, x: np.ndarray) -> lj.Outcome:
        if (key := x.tobytes()) not in self.seen:
            if len(self.seen) == self.budget or self.first_hit < np.inf:
                raise EndedError
            with np.errstate(all="ignore"):
                self.seen[key] = outcome = self.problem.fun(x)
                if is_feasible(outcome) and value_of(outcome) <= self.problem.target:
                    self.first_hit = len(self.seen)
        return self.seen[key]

    def in_cube(self, unit: np.ndarray) -> lj.Outcome:
        lower, upper = self.problem.bounds.T
        return self(lower + np.clip(unit, 0, 1) * (upper - lower))

    def value(self, unit: np.ndarray) -> float:
        return np.nan_to_num(value_of(self.in_cube(unit)), nan=1e30, posinf=1e30)

    def constraints(self, slack: float = 0) -> list[optimize.NonlinearConstraint]:
        sample = self.problem.fun(self.problem.bounds.mean(axis=1))
        limits = {"le": (-np.inf, 0), "eq": (-slack, slack)}
        return [
            optimize.NonlinearConstraint(lambda u, f=name: getattr(self.in_cube(u), f), *sides)
            for name, sides in limits.items()
            if len(_field(sample, name))
        ]


def _field(outcome: lj.Outcome, name: str) -> np.ndarray:
    return np.ravel([] if getattr(outcome, name) is None else getattr(outcome, name))


def value_of(outcome: lj.Outcome) -> float:
    return np.sum(outcome.residuals**2) if outcome.value is None else outcome.value


def is_feasible(outcome: lj.Outcome) -> bool:
    le, eq = _field(outcome, "le"), _field(outcome, "eq")
    return bool((le <= LE_TOLERANCE).all() and (np.abs(eq) <= EQ_TOLERANCE).all())


def ours(counter: Counter, random: np.random.Generator) -> None:
    lj.minimize(counter, counter.problem.bounds, max_evals=counter.budget)


def restarted(method: str, scaled: bool = False, **options: Any) -> Callable[..., None]:
    """With `scaled`, the objective is divided by its size at each start."""

    def run(counter: Counter, random: np.random.Generator) -> None:
        cube, constraints = [(0, 1)] * counter.dimension, counter.constraints()
        while True:
            start = random.random(len(cube))
            size = abs(counter.value(start)) if scaled else 1
            with suppress(np.linalg.LinAlgError):
                optimize.minimize(
                    lambda u, size=size or 1: counter.value(u) / size,
                    start,
                    method=method,
                    bounds=cube,
                    constraints=constraints,
                    options=options,
                )

    return run


def least_squares(counter: Counter, random: np.random.Generator) -> None:
    while True:
        with suppress(ValueError):
            optimize.least_squares(
                lambda u: counter.in_cube(u).residuals,
                random.random(counter.dimension),
                bounds=(0, 1),
                x_scale="jac",
                **dict.fromkeys(("ftol", "xtol", "gtol"), 1e-12),
            )


def differential_evolution(counter: Counter, random: np.random.Generator) -> None:
    cube, constraints = [(0, 1)] * counter.dimension, counter.constraints(EQ_TOLERANCE)
    while True:
        optimize.differential_evolution(
            counter.value, cube, constraints=constraints, rng=random, tol=1e-6, polish=False
        )


def shgo(counter: Counter, random: np.random.Generator) -> None:
    cube, constraints = [(0, 1)] * counter.dimension, counter.constraints()
    # Past this, its triangulations take minutes.
    for doubling in range(4, 9):
        with suppress(spatial.QhullError):
            options = {"constraints": constraints, "n": 2**doubling, "sampling_method": "sobol"}
            optimize.shgo(counter.value, cube, **options)


SOLVERS: dict[str, Callable[[Counter, np.random.Generator], None]] = {
    "libre-jax": ours,
    "SLSQP": restarted("SLSQP", maxiter=200, ftol=1e-9),
    "SLSQP, scaled": restarted("SLSQP", True, maxiter=200, ftol=1e-9),
    "COBYQA": restarted("COBYQA", initial_tr_radius=0.25),
    "shgo": shgo,
    "differential_evolution": differential_evolution,
    "least_squares": least_squares,
}

SHORT_BUDGETS = {"COBYQA": 100, "shgo": 100}
"""Their own time grows too fast for more."""
Maker = Callable[[str, int], Problem]


def first_hits(make: Maker, name: str, solver: str, seeds: list[int]) -> list[float]:
    """In trials a variable; inf if unsolved."""
    hits = []
    for seed in seeds:
        counter = Counter(make(name, seed))
        counter.budget = min(counter.budget, SHORT_BUDGETS.get(solver, np.inf) * counter.dimension)
        with suppress(EndedError), warnings.catch_warnings(action="ignore"):
            SOLVERS[solver](counter, np.random.default_rng([seed, 1]))
        hits.append(counter.first_hit / counter.dimension)
    return hits


def report(make: Maker, names: Iterable[str], solvers: Iterable[str], seeds: list[int]) -> None:
    """Print each solver's first hits, and how many problems it solves on average."""
    names = list(names)
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        for solver in solvers:
            runs = [pool.submit(first_hits, make, name, solver, seeds) for name in names]
            hits = np.array([run.result() for run in runs])
            solved = [f"{(hits <= b).sum() / len(seeds):.1f} at {b} d" for b in BUDGETS]
            print(f"{solver} solves, of {len(names)}: {', '.join(solved)}")
            each = (
                f"{n} {'/'.join(f'{h:.0f}' for h in row)}"
                for n, row in zip(names, hits, strict=True)
            )
            print("  " + ", ".join(each), flush=True)


def disguised(problem: Problem, seed: int) -> Problem:
    """With the variables shuffled and mirrored, so that no corner or order is lucky."""
    random = np.random.default_rng(seed)
    order = random.permutation(len(problem.bounds))
    signs = random.choice([-1.0, 1.0], len(order))
    return problem._replace(
        fun=lambda x: problem.fun((signs * x)[np.argsort(order)]),
        bounds=np.sort(problem.bounds[order] * signs[:, None], axis=1),
    )
