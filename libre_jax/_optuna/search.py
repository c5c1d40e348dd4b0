"""A run that follows a study's trials, whoever made them and in whatever order they end."""

import hashlib
import os
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float
from optuna import Study
from optuna.study import StudyDirection
from optuna.trial import FrozenTrial, TrialState

from libre_jax import __version__
from libre_jax._blackbox.checkpoints.description import described
from libre_jax._blackbox.driver.asynchronous import AsynchronousRun
from libre_jax._blackbox.driver.run import FrontOptions
from libre_jax._blackbox.evaluations.evaluated import Evaluation, as_evaluation, is_finite
from libre_jax._blackbox.feasible.region import Region
from libre_jax._core.outcome import Outcome
from libre_jax._optuna import space as spaces
from libre_jax._plan.job import Options
from libre_jax._plan.resolve import Requested

MARK = "libre_jax:point"
"""The attribute of a trial that holds a digest of the search, and the point handed out."""
_BUDGET = 10**8
_OVERDUE = 8
"""A point is handed out again once this many later trials have ended for each running one, since
its process may have died."""
_CLAIMS = 4
"""How often a trial tries for a point that no other process has claimed in the same moment."""

_jax_runs_in: list[int] = []


class StudySearch:
    def __init__(
        self,
        study: Study,
        space: dict[str, Any],
        trials: Sequence[FrozenTrial],
        algorithm: Requested | None,
        batch: int | None,
    ) -> None:
        _refuse_forked_process()
        self._study, self._space = study, space
        self._digest = hashlib.sha256(
            repr((space, described(algorithm), batch, __version__)).encode()
        ).hexdigest()[:12]
        self._signs = [-1 if d == StudyDirection.MAXIMIZE else 1 for d in study.directions]
        region = Region([spaces.variable(each) for each in space.values()], None, False)
        options = Options(algorithm, _BUDGET, None, batch=batch, asynchronous=True)
        self._run = AsynchronousRun(region, FrontOptions(front=len(self._signs) > 1), options)
        self._taken: set[int] = set()
        self._constraints = sorted(_constraints_of(trials))

    def suits(self, study: Study, space: dict[str, Any], trials: Sequence[FrozenTrial]) -> bool:
        """Whether this search can go on with the study. It can't once a failed point succeeds."""
        _refuse_forked_process()
        same = study._storage is self._study._storage and study._study_id == self._study._study_id
        new = [trial for trial in trials if trial.number not in self._taken]
        if not (same and space == self._space and _constraints_of(new).issubset(self._constraints)):
            return False
        log = self._run.log
        earlier = (log.told(key) or log.restored.get(key) for key in self._successes(new))
        return all(values is None or is_finite(values) for values in earlier)

    def claim(self, trial: FrozenTrial) -> dict[str, Any]:
        """The parameters of a new trial, whose point is noted in the storage for all to see."""
        contested: set[bytes] = set()
        for attempt in range(_CLAIMS + 1):
            trials = trials_of(self._study)
            self._take([t for t in trials if t.state.is_finished() and t.number not in self._taken])
            key = None
            if attempt < _CLAIMS:
                key = self._run.take(self._busy(trials, trial.number) | contested)
            point = self._anywhere(trial.number) if key is None else np.frombuffer(key)
            mark = [self._digest, point.tolist()]
            self._study._storage.set_trial_system_attr(trial._trial_id, MARK, mark)
            # Of two processes that claim a point at once, at least one sees the other's claim.
            others = [t for t in trials_of(self._study) if t.number not in self._taken]
            if key is None or key not in self._busy(others, trial.number):
                break
            contested.add(key)
        pairs = zip(self._space.items(), point.tolist(), strict=True)
        return {name: spaces.param(each, x) for (name, each), x in pairs}

    def _busy(self, trials: Sequence[FrozenTrial], own: int) -> set[bytes]:
        """The points of other trials whose values have not been taken in."""
        under_way = [t for t in trials if t.number not in self._taken and t.number != own]
        patience = _OVERDUE * (len(under_way) + 1)
        return {
            x.tobytes()
            for trial in under_way
            if (x := self._handed_out(trial)) is not None
            and sum(later > trial.number for later in self._taken) < patience
        }

    def _take(self, trials: Sequence[FrozenTrial]) -> None:
        """The sampler's own trials are replayed. All others guide the search, as `known` does."""
        log, known, successes = self._run.log, {}, self._successes(trials)
        for trial in trials:
            own = self._handed_out(trial)
            if (x := self._point(trial) if own is None else own) is not None:
                key = x.tobytes()
                evaluation = successes.get(key) or self._evaluation(trial, x)
                is_first = trial.system_attrs.get(MARK, True) is None
                is_own = own is not None or (is_first and "fixed_params" not in trial.system_attrs)
                if key in log.waiting:
                    self._run.tell(key, evaluation)
                elif key in log or key in log.restored:
                    pass
                elif is_own:
                    log.restore([[x.tolist(), *evaluation.record()]])
                elif trial.state == TrialState.COMPLETE:
                    known[key] = evaluation
            self._taken.add(trial.number)
        if known:
            log.add_prior(known)

    def _successes(self, trials: Sequence[FrozenTrial]) -> dict[bytes, Evaluation]:
        """Each point's first finite result."""
        found: dict[bytes, Evaluation] = {}
        for trial in (trial for trial in trials if trial.state == TrialState.COMPLETE):
            own = self._handed_out(trial)
            x = self._point(trial) if own is None else own
            if x is not None and is_finite((evaluation := self._evaluation(trial, x)).values):
                found.setdefault(x.tobytes(), evaluation)
        return found

    def _handed_out(self, trial: FrozenTrial) -> Float[np.ndarray, " n"] | None:
        """The point that this search gave a trial; None if it gave none, or others were used."""
        digest, point = trial.system_attrs.get(MARK) or (None, ())
        if digest != self._digest:
            return None
        for (name, each), x in zip(self._space.items(), point, strict=True):
            given = spaces.number(each, spaces.param(each, x))
            if name in trial.params and not np.isclose(
                spaces.number(each, trial.params[name]), given, 1e-12, 0
            ):
                return None
        return np.array(point, float)

    def _point(self, trial: FrozenTrial) -> Float[np.ndarray, " n"] | None:
        """A parameter that the trial lacks had no effect on it, and is put in mid-range."""
        region = self._run.region
        x = region.at(np.full(region.domain.dimension, 0.5)).copy()
        for i, (name, each) in enumerate(self._space.items()):
            x[i] = spaces.number(each, trial.params[name]) if name in trial.params else x[i]
        return x if trial.params.keys() & self._space.keys() and region.allows(x) else None

    def _evaluation(self, trial: FrozenTrial, x: Float[np.ndarray, " n"]) -> Evaluation:
        """A pruned trial counts as failed, and so does one that lacks a constraint."""
        if trial.state != TrialState.COMPLETE:
            return Evaluation((np.nan,))
        le = [trial.constraints.get(name, np.nan) for name in self._constraints]
        return as_evaluation(Outcome(np.multiply(self._signs, trial.values), le=le), x)

    def _anywhere(self, number: int) -> Float[np.ndarray, " n"]:
        """For when the search has nothing to offer, as in a finite space that is used up."""
        region = self._run.region
        return region.at(np.random.default_rng(number).random(region.domain.dimension))


def trials_of(study: Study) -> list[FrozenTrial]:
    """All trials, from the storage: under a `HyperbandPruner` the study shows only one bracket."""
    return study._storage.get_all_trials(study._study_id, deepcopy=False)


def _refuse_forked_process() -> None:
    if not _jax_runs_in:
        _jax_runs_in.append(os.getpid())
    if _jax_runs_in != [os.getpid()]:
        raise RuntimeError(
            "This process was forked after the sampler had used JAX, which would hang here. Start "
            'your processes before the first trial, or with multiprocessing.get_context("spawn").'
        )


def _constraints_of(trials: Iterable[FrozenTrial]) -> set[str]:
    return set().union(*(t.constraints for t in trials if t.state == TrialState.COMPLETE))
