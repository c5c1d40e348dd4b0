"""Other libraries' optimizers, behind one counter of trials."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from libre_jax._inputs.checks import suggestion, whole_number
from libre_jax._inputs.extras import needed

_CALLS_PER_TRIAL = 20


class _EndedError(Exception):
    pass


class Counter:
    """A trial is an evaluation at a new point. The run ends at the budget, or at the first hit."""

    def __init__(self, problem: Any, budget: int, hits: Callable[[np.ndarray, Any], bool]) -> None:
        self.bounds, self.budget, self.first_hit = np.array(problem.bounds), budget, 0
        self.objectives = 1 if problem.reference is None else len(problem.reference)
        self.values: dict[bytes, Any] = {}
        self._problem, self._hits, self._calls = problem, hits, 0

    @property
    def ended(self) -> bool:
        return (
            self.first_hit > 0
            or len(self.values) >= self.budget
            or self._calls > _CALLS_PER_TRIAL * self.budget
        )

    def __call__(self, x: np.ndarray, *gradient: Any) -> Any:
        if self.ended:
            raise _EndedError
        self._calls += 1
        x = np.asarray(x, float)
        if (key := x.tobytes()) not in self.values:
            self.values[key] = self._problem(x)
            self.first_hit = len(self.values) if self._hits(x, self.values[key]) else 0
        return self.values[key]


def _direct(counter: Counter, **options: Any) -> None:
    unlimited = {
        "maxfun": 2 * counter.budget,
        "maxiter": counter.budget,
        "vol_tol": 0,
        "len_tol": 0,
    }
    _scipy("direct")(counter, counter.bounds.tolist(), **unlimited | options)


def _shgo(counter: Counter, **options: Any) -> None:
    _scipy("shgo")(
        counter,
        counter.bounds.tolist(),
        **{"sampling_method": "sobol", "iters": counter.budget} | options,
    )


def _restarted(name: str) -> Callable[..., None]:
    def run(counter: Counter, seed: int = 0, **options: Any) -> None:
        random = np.random.default_rng(seed)
        while not counter.ended:
            _scipy(name)(counter, counter.bounds.tolist(), seed=random, **options)

    return run


def _nlopt(name: str) -> Callable[..., None]:
    def run(counter: Counter) -> None:
        nlopt = needed("nlopt", "peers")
        optimizer = nlopt.opt(getattr(nlopt, name), len(counter.bounds))
        optimizer.set_lower_bounds(counter.bounds[:, 0])
        optimizer.set_upper_bounds(counter.bounds[:, 1])
        optimizer.set_min_objective(lambda x, gradient: float(counter(x)))
        optimizer.optimize(counter.bounds.mean(axis=1))

    return run


def _nsga2(counter: Counter, seed: int = 0, population: int = 20) -> None:
    from pymoo.algorithms.moo.nsga2 import NSGA2
    from pymoo.core.problem import ElementwiseProblem
    from pymoo.operators.crossover.sbx import SBX
    from pymoo.operators.mutation.pm import PM
    from pymoo.optimize import minimize

    class Counted(ElementwiseProblem):
        def _evaluate(self, x: np.ndarray, out: dict[str, Any], *args: Any, **kwargs: Any) -> None:
            out["F"] = counter(x)

    lower, upper = counter.bounds.T
    problem = Counted(n_var=len(lower), n_obj=counter.objectives, xl=lower, xu=upper)
    algorithm = NSGA2(population, crossover=SBX(prob=0.9, eta=20), mutation=PM(eta=20))
    minimize(problem, algorithm, ("n_eval", _CALLS_PER_TRIAL * counter.budget), seed=seed)


def _scipy(name: str) -> Any:
    from scipy import optimize

    return getattr(optimize, name)


class Peer(NamedTuple):
    run: Callable[..., None]
    package: str


PEERS = {
    "scipy.direct": Peer(_direct, "scipy"),
    "scipy.shgo": Peer(_shgo, "scipy"),
    "scipy.dual_annealing": Peer(_restarted("dual_annealing"), "scipy"),
    "scipy.differential_evolution": Peer(_restarted("differential_evolution"), "scipy"),
    "nlopt.direct": Peer(_nlopt("GN_DIRECT"), "nlopt"),
    "nlopt.direct_l": Peer(_nlopt("GN_DIRECT_L"), "nlopt"),
    "nsga2": Peer(_nsga2, "pymoo"),
}


def check_peer(name: str, options: Mapping[str, Any]) -> None:
    peer = PEERS[name]
    needed(peer.package, "peers")
    known = list(inspect.signature(peer.run).parameters)[1:]
    if peer.package == "scipy":
        known = (
            list(inspect.signature(_scipy(name.removeprefix("scipy."))).parameters)[2:] + known[:-1]
        )
    for key in options:
        if key not in known:
            raise ValueError(f"{name} has no option {key!r}. {suggestion(key, known)}")
    whole_number("seed", options.get("seed", 0), 0)


def try_peer(name: str, options: Mapping[str, Any], problem: Any) -> None:
    """Only the library knows which values its options take, so run it for one trial."""
    try:
        run_peer(name, options, Counter(problem, 1, lambda x, value: False))
    except Exception as error:
        raise ValueError(f"{name} refuses these options: {error}") from error


def run_peer(name: str, options: Mapping[str, Any], counter: Counter) -> None:
    try:
        PEERS[name].run(counter, **options)
    except Exception:
        # Compiled libraries turn the counter's exception into one of their own.
        if not counter.ended:
            raise
