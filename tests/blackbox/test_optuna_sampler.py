"""The sampler for Optuna. Most studies share two shapes, and so their compiled code."""

import logging
import multiprocessing
import os
import pickle
import time

import numpy as np
import optuna
import pytest
from functions import BRANIN_BOUNDS, BRANIN_MINIMUM, branin
from optuna.testing import pytest_samplers

import libre_jax as lj
from libre_jax.optuna import Sampler

optuna.logging.set_verbosity(optuna.logging.ERROR)


def point(trial):
    return np.array([trial.suggest_float(f"x{i}", *pair) for i, pair in enumerate(BRANIN_BOUNDS)])


def objective(trial):
    return branin(point(trial))


def optimized(fun, trials, sampler=None, n_jobs=1, **options):
    study = optuna.create_study(sampler=sampler or Sampler(), **options)
    study.optimize(fun, trials, n_jobs=n_jobs, catch=ZeroDivisionError)
    return study


def points(study):
    return np.array([[trial.params["x0"], trial.params["x1"]] for trial in study.trials])


@pytest.mark.parametrize(("direction", "sign"), [("minimize", 1), ("maximize", -1)])
def test_after_its_first_trial_a_study_makes_those_of_minimize(direction, sign):
    pruner = optuna.pruners.HyperbandPruner(max_resource=81)
    study = optimized(
        lambda trial: sign * objective(trial), 121, direction=direction, pruner=pruner
    )
    alone = lj.minimize(branin, BRANIN_BOUNDS, max_evals=3000, history=True)
    np.testing.assert_array_equal(points(study)[1:], alone.history.x[:120])
    assert sign * study.best_value == pytest.approx(BRANIN_MINIMUM, abs=1e-8)


def test_a_study_goes_on_from_its_storage_or_a_pickle(tmp_path):
    stored = {
        "storage": f"sqlite:///{tmp_path}/study.db",
        "study_name": "a",
        "load_if_exists": True,
    }
    sampler = optimized(objective, 13, **stored).sampler
    optimized(objective, 10, **stored)
    resumed = optimized(objective, 10, pickle.loads(pickle.dumps(sampler)), **stored)
    np.testing.assert_array_equal(points(resumed), points(optimized(objective, 33)))


def test_failed_pruned_and_abandoned_trials_hold_nothing_up():
    def unreliable(trial):
        x = point(trial)
        if x[0] > 7:
            raise optuna.TrialPruned
        return 1 / 0 if x[0] < -1 else branin(x)

    study = optimized(unreliable, 10)
    point(study.ask())
    study.optimize(unreliable, 150, catch=ZeroDivisionError)
    assert {trial.state.name for trial in study.trials} == {"COMPLETE", "FAIL", "PRUNED", "RUNNING"}
    assert study.best_value == pytest.approx(BRANIN_MINIMUM, abs=1e-6)


@pytest.mark.slow
def test_an_enqueued_trial_leads_to_the_bottom_of_its_well():
    def well(trial):
        x = point(trial)
        return branin(x) - 300 * np.exp(-np.sum((x - [-1.3, 2.7]) ** 2) / 1e-3)

    study = optuna.create_study(sampler=Sampler())
    study.enqueue_trial({"x0": -1.28, "x1": 2.72})
    study.optimize(well, 60)
    assert list(study.best_params.values()) == pytest.approx([-1.3, 2.7], abs=1e-3)


@pytest.mark.slow
def test_parallel_jobs_get_different_points():
    def slow(trial):
        value = objective(trial)
        time.sleep(0.01)
        return value

    study = optimized(slow, 250, n_jobs=4)
    assert len(np.unique(points(study), axis=0)) == 250
    assert study.best_value == pytest.approx(BRANIN_MINIMUM, abs=1e-4)


@pytest.mark.slow
def test_every_kind_of_parameter_also_when_the_space_changes():
    def mixed(trial):
        value = np.log10(trial.suggest_float("rate", 1e-6, 1, log=True) / 3e-4) ** 2
        value += (trial.suggest_float("step", 0, 1, step=0.05) - 0.35) ** 2
        value += np.log(trial.suggest_int("width", 1, 1000, log=True) / 12) ** 2
        value += (trial.suggest_int("odd", 1, 9, step=2) - 7) ** 2 + trial.suggest_int("one", 0, 0)
        value += (trial.suggest_int("huge", 0, 2**40) / 2**40 - 0.5) ** 2
        if trial.suggest_categorical("kind", [None, "a", 1, 1.0]) == "a":
            return value
        return value + 1 + trial.suggest_float("only_here", 0, 0.01)

    best = optimized(mixed, 400).best_params
    assert best.pop("kind") == "a"
    assert best == pytest.approx(
        {"rate": 3e-4, "step": 0.35, "width": 12, "odd": 7, "one": 0, "huge": 2**39},
        rel=1e-2,
    )


@pytest.mark.slow
@pytest.mark.parametrize("by_function", [False, True])
def test_constraints_are_met_on_their_boundary(by_function):
    def limited(trial):
        x = point(trial)
        trial.set_user_attr("limit", limit := 4 - x[0] * x[1])
        if not by_function:
            trial.set_constraint("area", limit)
        return np.sum(x**2) + np.sum(np.minimum(x, 0) ** 2)

    function = (lambda trial: [trial.user_attrs["limit"]]) if by_function else None
    study = optimized(limited, 100, Sampler(constraints_func=function))
    assert study.best_value == pytest.approx(8, abs=1e-3)


@pytest.mark.slow
def test_several_objectives_get_the_front_of_minimize_pareto():
    def both(x):
        return branin(x), np.sum((x - 5) ** 2)

    study = optimized(lambda trial: both(point(trial)), 101, directions=["minimize"] * 2)
    alone = lj.minimize_pareto(both, BRANIN_BOUNDS, max_evals=3000, history=True)
    np.testing.assert_array_equal(points(study)[1:], alone.history.x[:100])


def test_parallel_trials_need_no_batch_and_a_batch_still_works():
    for sampler in (Sampler(), Sampler(batch=4)):
        study = optimized(objective, 1, sampler)
        assert len({tuple(point(study.ask())) for _ in range(12)}) == 12


def bowl(trial, high):
    z = np.array([trial.suggest_float(f"x{i}", -1, high) for i in range(2)]) - [0.3, 0.4]
    return z @ z + 3 * z.sum() ** 2


@pytest.mark.slow
def test_a_widened_range_is_searched_from_all_that_is_known():
    study = optimized(lambda trial: bowl(trial, 0.2), 40)
    study.optimize(lambda trial: bowl(trial, 2), 40)
    assert study.best_value < 1e-8


@pytest.mark.slow
def test_a_parameter_that_some_trials_lack_is_still_searched_and_a_random_one_is_warned_of(caplog):
    def early(trial):
        if (x := trial.suggest_float("x", -5, 5)) < -4.9:
            return 100
        return (x - 1) ** 2 + (trial.suggest_float("y", -5, 5) - 2) ** 2

    logger = logging.getLogger("optuna.libre_jax")
    logger.addHandler(caplog.handler)
    with caplog.at_level(logging.WARNING, logger.name):
        study = optimized(early, 60)
        assert (study.best_value < 1e-8, caplog.text) == (True, "")
        assert any("y" not in trial.params for trial in study.trials)
        point(study.ask())
    logger.removeHandler(caplog.handler)
    assert "'x0' of trial 60 is drawn at random" in caplog.text


def test_a_point_that_succeeds_at_its_second_try_counts():
    def well(trial):
        x = point(trial)
        return (
            1 / 0
            if trial.number == 1
            else branin(x) - 900 * np.exp(-np.sum((x - [-4.9, 0.1]) ** 2) * 9)
        )

    study = optimized(well, 12)
    study.enqueue_trial(study.trials[1].params)
    study.optimize(well, 40)
    assert list(study.trials[1].params.values()) == [-5, 0]
    assert study.best_value < study.trials[12].value - 50


def add_trials(path):
    study = optuna.load_study(study_name="a", storage=path, sampler=Sampler())
    study.optimize(lambda trial: (objective(trial), time.sleep(0.02))[0], 15)


@pytest.mark.slow
def test_processes_on_one_storage_repeat_no_point(tmp_path):
    simulated = optimized(objective, 30, n_jobs=3)
    study = optuna.create_study(study_name="a", storage=(path := f"sqlite:///{tmp_path}/a.db"))
    with multiprocessing.get_context("spawn").Pool(3) as pool:
        pool.map(add_trials, [path] * 3)
    assert [len(np.unique(points(each), axis=0)) for each in (simulated, study)] == [30, 45]


def test_a_forked_process_gets_an_error_with_the_way_out(monkeypatch):
    study, parent = optimized(objective, 3), os.getpid()
    monkeypatch.setattr(os, "getpid", lambda: parent + 1)
    with pytest.raises(RuntimeError, match="spawn"):
        study.optimize(objective, 1)


class _WithOurSampler:
    @pytest.fixture
    def sampler(self):
        return Sampler


# Optuna's SingleOnlySamplerTestCase doesn't apply, since this sampler takes several objectives.
@pytest.mark.slow
class TestOptunasBasicCases(_WithOurSampler, pytest_samplers.BasicSamplerTestCase):
    pass


@pytest.mark.slow
class TestOptunasRelativeCases(_WithOurSampler, pytest_samplers.RelativeSamplerTestCase):
    pass


class TestOptunasMultiObjectiveCases(
    _WithOurSampler, pytest_samplers.MultiObjectiveSamplerTestCase
):
    pass


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Choices for a categorical")
def test_choices_may_be_lists():
    def size(trial):
        return -sum(trial.suggest_categorical("layers", [[8], [8, 8], [4]]))

    assert optimized(size, 6).best_params == {"layers": [8, 8]}
