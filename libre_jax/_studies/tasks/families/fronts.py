"""pymoo's problems with several objectives."""

from dataclasses import replace
from functools import cache

import numpy as np

from libre_jax._core.outcome import Outcome
from libre_jax._inputs.extras import needed
from libre_jax._inputs.rows import finite_rows
from libre_jax._studies.tasks.counter import Counter
from libre_jax._studies.tasks.families.plain import Plain
from libre_jax._studies.tasks.peers import run_peer

_SCALING_RUN, _SCALING_TRIALS = {"seed": 1, "population": 40, "eta": 15}, 2000
_BEYOND = 0.1


@cache
def pymoo(name: str, dimension: int | None = None, objectives: int | None = None) -> list[Plain]:
    """The reference point lies a tenth of its extent beyond a front that NSGA-II finds."""
    from moocore import filter_dominated

    sizes = {key: size for key, size in (("n_var", dimension), ("n_obj", objectives)) if size}
    get_problem = needed("pymoo.problems", "peers").get_problem
    try:
        theirs = get_problem(name, **sizes)
    except Exception as error:
        raise ValueError(f"pymoo can't make the problem {name!r}: {error}") from None
    if theirs.n_obj < 2:
        raise ValueError(f"{name} has one objective. For g1 to g24, take the family cec2006.")

    def fun(x: np.ndarray) -> Outcome:
        with np.errstate(all="ignore"):
            values, le = theirs.evaluate(x, return_values_of=["F", "G"])
        return Outcome(values, le=le)

    bounds = np.column_stack(theirs.bounds()).astype(float)
    problem = Plain(fun, bounds, reference=np.zeros(theirs.n_obj))
    run_peer("nsga2", _SCALING_RUN, counter := Counter(problem, _SCALING_TRIALS))
    front = filter_dominated(finite_rows(counter.feasible_values))
    return [replace(problem, reference=front.max(axis=0) + _BEYOND * np.ptp(front, axis=0))]
