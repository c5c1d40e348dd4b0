"""The default algorithm as a sampler for Optuna."""

import math
import secrets
import threading
import zlib
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

from libre_jax._engine.algorithm import Algorithm
from libre_jax._engine.plan import Plan
from libre_jax._inputs.checks import whole_number
from libre_jax._inputs.extras import needed
from libre_jax._plan.job import MOST_IN_A_BATCH
from libre_jax._plan.resolve import refuse_other_than_algorithm

if TYPE_CHECKING:
    import optuna
else:
    optuna = needed("optuna", "optuna")

from libre_jax._optuna.search import MARK, StudySearch, trials_of
from libre_jax._optuna.space import search_space

__all__ = ["Sampler"]


class Sampler(optuna.samplers.BaseSampler):
    """Searches all parameters that a study has seen, with any number of jobs and processes.

    It keeps nothing that the study's storage doesn't, so a resumed study goes on where it was.

    Args:
        algorithm: As in `minimize`.
        batch: As in `minimize`. Parallel jobs don't need it.
        constraints_func: Maps a finished trial to numbers that must be at most 0. Those given
            to `trial.set_constraint` need no such function.
        seed: For the first trial, and for a parameter that is new to the study. With None it is
            drawn at random.
        warn_independent_sampling: Whether to log a warning for a parameter that is drawn at random
            after the first trial.
    """

    def __init__(
        self,
        algorithm: Algorithm | Plan | None = None,
        *,
        batch: int | None = None,
        constraints_func: Callable[[optuna.trial.FrozenTrial], Sequence[float]] | None = None,
        seed: int | None = 0,
        warn_independent_sampling: bool = True,
    ) -> None:
        if algorithm is not None:
            refuse_other_than_algorithm(algorithm)
        if batch is not None:
            batch = whole_number("batch", batch, most=MOST_IN_A_BATCH)
        seed = secrets.randbits(32) if seed is None else seed
        self._options = algorithm, batch if batch != 1 else None
        self._constraints_func, self._seed = constraints_func, whole_number("seed", seed, 0)
        self._warns = bool(warn_independent_sampling)
        self._search: StudySearch | None = None
        self._lock = threading.Lock()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_search": None, "_lock": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"_warns": True} | state, _lock=threading.Lock())

    def infer_relative_search_space(
        self, study: optuna.Study, trial: optuna.trial.FrozenTrial
    ) -> dict[str, optuna.distributions.BaseDistribution]:
        """Each parameter of the finished trials, with its latest range."""
        return search_space(trials_of(study))

    def sample_relative(
        self,
        study: optuna.Study,
        trial: optuna.trial.FrozenTrial,
        search_space: dict[str, optuna.distributions.BaseDistribution],
    ) -> dict[str, Any]:
        """The next point of the search that no running trial has."""
        if not search_space:
            study._storage.set_trial_system_attr(trial._trial_id, MARK, None)
            return {}
        with self._lock:
            trials = trials_of(study)
            if self._search is None or not self._search.suits(study, search_space, trials):
                self._search = StudySearch(study, search_space, trials, *self._options)
            return self._search.claim(trial)

    def sample_independent(
        self,
        study: optuna.Study,
        trial: optuna.trial.FrozenTrial,
        param_name: str,
        param_distribution: optuna.distributions.BaseDistribution,
    ) -> Any:
        """A random value, for a parameter that the search doesn't hold."""
        is_complete = optuna.trial.TrialState.COMPLETE
        if self._warns and any(each.state == is_complete for each in trials_of(study)):
            optuna.logging.get_logger("optuna.libre_jax").warning(
                f"The parameter {param_name!r} of trial {trial.number} is drawn at random, because "
                "it is new to the study or its range has changed. It is searched from the next "
                "trial on, unless its range keeps changing. To silence this, pass "
                "warn_independent_sampling=False."
            )
        # Seeded by the trial, so that a resumed study doesn't draw its first numbers again.
        seed = zlib.crc32(repr((self._seed, trial.number, param_name)).encode())
        sampler = optuna.samplers.RandomSampler(seed)
        return sampler.sample_independent(study, trial, param_name, param_distribution)

    def after_trial(
        self,
        study: optuna.Study,
        trial: optuna.trial.FrozenTrial,
        state: optuna.trial.TrialState,
        values: Sequence[float] | None,
    ) -> None:
        """Store the values of `constraints_func` with the trial."""
        if self._constraints_func is not None and state == optuna.trial.TrialState.COMPLETE:
            levels = [float(level) for level in self._constraints_func(trial)]
            if any(map(math.isnan, levels)):
                raise ValueError(f"constraints_func gave {levels}, and Optuna takes no NaN.")
            study._storage.set_trial_system_attr(trial._trial_id, "constraints", levels)
