"""A run's plan: what it shows, that it repeats the run, and that no request is dropped."""

import pickle
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from functions import (
    BRANIN_BOUNDS,
    BRANIN_MINIMUM,
    DECAY,
    DECAY_BOUNDS,
    DECAY_TIMES,
    Recorded,
    branin,
    decay,
    noisy_decay,
)
from paths import DATA
from scipy import optimize

import libre_jax as lj
from libre_jax._core.outcome import OutcomeShape
from libre_jax._inputs.bounds import as_space
from libre_jax._plan.job import Job
from libre_jax._plan.setup import plan_for
from libre_jax.scipy import method
from libre_jax.strategies import CMAES, Descents, Explorer, Iterate, LocalSearch, Round

REALS, MIXED = [(0, 1)] * 3, [lj.Integer(0, 9), lj.Real(0, 1)]


def planned(algorithm=None, bounds=REALS, form=None, **options):
    return plan_for(algorithm, Job(as_space(bounds)[0], form or OutcomeShape(), 1000, **options))


def test_a_plan_prints_in_a_screenful_and_repeats_its_run(tmp_path):
    first = lj.minimize(branin, BRANIN_BOUNDS, max_evals=300, history=True)
    lines = str(first.plan).splitlines()
    assert len(lines) <= 24
    assert max(map(len, lines)) <= 100
    assert all(
        word in str(first.plan) for word in ("TrustRegion", "AxisLines", "CMAES", "share=0.6")
    )
    plan, path = pickle.loads(pickle.dumps(first)).plan, tmp_path / "run"
    lj.minimize(branin, BRANIN_BOUNDS, algorithm=plan, max_evals=100, checkpoint=path)
    again = lj.minimize(branin, BRANIN_BOUNDS, max_evals=300, history=True, checkpoint=path)
    np.testing.assert_array_equal(again.history.x, first.history.x)
    assert str(again.plan) == str(plan)


def test_a_setting_changes_the_trials_and_compiles_nothing(compilations):
    first = lj.minimize(branin, BRANIN_BOUNDS, max_evals=300, history=True)
    compilations.clear()
    algorithms = (
        first.plan.changed({"CMAES.spacing": 0.05}),
        lj.hybrid(settings={"cmaes.spacing": 0.05}),
    )
    a, b = (lj.minimize(branin, BRANIN_BOUNDS, (), each, 300, history=True) for each in algorithms)
    np.testing.assert_array_equal(a.history.x, b.history.x)
    assert not np.array_equal(a.history.x, first.history.x)
    assert not compilations


def test_a_wrong_setting_is_named():
    with pytest.raises(ValueError, match=r"Did you mean 'CMAES\.patience'"):
        planned().changed({"CMAES.patiense": 3})
    with pytest.raises(ValueError, match="share must be a finite number from 0 to 1"):
        planned().changed({"Descents.share": 3})
    with pytest.warns(UserWarning, match=r"'SQP\.good' has no effect"):
        planned(lj.hybrid(settings={"SQP.good": 0.5}))
    with pytest.raises(ValueError, match=r"no setting 'Descents\.dip'"):
        planned().changed({"Descents.dip": 0.5})


def test_the_default_of_a_fit_is_hybrid():
    fit = {"form": OutcomeShape(residuals=9), "traced": True, "sweeps": True}
    assert str(planned(lj.hybrid(), **fit)) == str(planned(**fit))
    assert planned(**fit).survey > 0


def stored_plan(name):
    """As release 0.3.0 pickled it, with the text that it printed."""
    return pickle.loads((DATA / "plans_0_3_0.pickle").read_bytes())[name]


@pytest.mark.parametrize("name", ["bare", "traced fit", "constrained", "integers", "batch"])
def test_a_stored_plan_has_the_parts_and_settings_that_it_printed(name):
    plan, text = stored_plan(name)
    assert str(plan) == text


def test_a_stored_plan_runs():
    found = lj.minimize(branin, BRANIN_BOUNDS, algorithm=stored_plan("bare")[0], max_evals=300)
    assert found.fun == pytest.approx(BRANIN_MINIMUM)


@pytest.mark.slow
def test_a_stored_plan_of_a_traced_fit_still_ends_early():
    def misfit(x):
        return lj.Outcome(residuals=decay(DECAY_TIMES, *x, jnp) - noisy_decay(0))

    plan = stored_plan("traced fit")[0]
    found = lj.solve(misfit, DECAY_BOUNDS, algorithm=plan, max_evals=1000, autodiff=True)
    assert (found.status, found.nfev < 1000) == (lj.Status.CONVERGED, True)
    np.testing.assert_allclose(found.x, DECAY, atol=0.1)


@pytest.mark.parametrize("options", [{"bounds": MIXED}, {"batch": 32}, {}])
def test_evolution_can_be_switched_off_wherever_it_runs(options):
    assert "CMAES" in str(planned(**options))
    assert "CMAES" not in str(planned(lj.hybrid(evolution=False), **options))
    assert "patience=3" in str(planned(lj.hybrid(evolution=CMAES(patience=3)), **options))


class Never(Descents):
    def grants(self, account, trials):
        return jnp.array(False)


class Marks(LocalSearch):
    def init(self, start, spacing):
        return Iterate(start.x, start.value)

    def propose(self, iterate):
        return Round(jnp.full((1, len(iterate.x)), 0.123))

    def absorb(self, iterate, round, samples):
        return Iterate(samples.x[0], samples.value[0], ended=True)


@pytest.mark.slow
def test_a_users_schedule_and_search_are_used():
    plain = lj.hybrid(lines=False, evolution=False)

    def run(**parts):
        return lj.minimize(np.sum, [(0, 1)] * 2, (), replace(plain, **parts), 60, history=True)

    assert (run(descents=Never()).history.x * 2**30 % 1 == 0).all()
    assert [0.123] * 2 in run(searches=(Explorer(Marks(), after=5),)).history.x.tolist()


CONSTRAINED = OutcomeShape(le=1, residuals=3, ranks_constraints=True)


@pytest.mark.parametrize(
    ("algorithm", "options", "message"),
    [
        (lj.hybrid(local="bfgs"), {"form": CONSTRAINED}, "doesn't see constraints"),
        (lj.hybrid(local="levenberg_marquardt"), {"form": CONSTRAINED}, "doesn't see constraints"),
        (None, {"form": OutcomeShape(2), "autodiff": True}, "autodiff has no effect"),
        (lj.libre(), {"autodiff": True}, "autodiff has no effect"),
        (lj.hybrid(searches=[Marks()]), {"form": OutcomeShape(2)}, "don't run"),
    ],
)
def test_a_request_that_is_not_honoured_is_warned_of(algorithm, options, message):
    with pytest.warns(UserWarning, match=message):
        planned(algorithm, **options)


def test_a_plan_for_another_kind_of_problem_is_refused():
    with pytest.raises(ValueError, match="made for an Integer"):
        planned(planned(bounds=MIXED))
    with pytest.raises(ValueError, match="another number of objectives"):
        planned(planned(), form=OutcomeShape(2))


def test_a_covariance_without_residuals_has_one_message():
    with pytest.raises(ValueError, match="needs residuals") as refused:
        lj.solve(jnp.sum, BRANIN_BOUNDS, covariance=True)
    with pytest.warns(UserWarning, match="needs residuals") as warned:
        assert lj.minimize(branin, BRANIN_BOUNDS, max_evals=9, covariance=True).covariance is None
    assert [str(each.message) for each in warned] == [str(refused.value)]
    assert warned[0].filename == __file__


@pytest.mark.parametrize("together", [False, True])
def test_scipys_jac_is_used(together):
    jac = Recorded(optimize.rosen_der)
    given = {"fun": lambda x: (optimize.rosen(x), jac(x)), "jac": True}
    given = given if together else {"fun": optimize.rosen, "jac": jac}
    options = {"method": method, "bounds": [(-2, 3)] * 2, "options": {"maxfev": 80}}
    found = optimize.minimize(x0=[-1, 1], **given, **options)
    assert found.fun < 1e-12
    assert (found.njev, len(jac.points), type(found.plan.descent).__name__) == (80, 80, "BFGS")


@pytest.mark.slow
def test_a_sweep_takes_guesses_for_all_problems_or_for_each():
    def needle(x, centre):
        return -jnp.exp(-jnp.sum((x - centre) ** 2) * 1e5)

    centres = np.array([0.3, 0.7]) + 2e-3 * np.random.default_rng(0).uniform(-1, 1, (3, 2))
    for shift, x0 in [(0, [0.3, 0.7]), (own := np.c_[[0, 0.1, 0.2]], centres + own + 2e-3)]:
        problems = lj.ProblemSet(needle, [(0, 1)] * 2, (centres + shift,))
        found = lj.sweep(problems, max_evals=60, x0=x0, history=True)
        np.testing.assert_allclose(found.history.x[:, 0], np.broadcast_to(x0, (3, 2)))
        np.testing.assert_allclose(found.x, centres + shift, atol=1e-6)
        assert "Guesses" in str(jax.tree.map(lambda a: a[0], found).plan)
    with pytest.raises(ValueError, match="outside the bounds"):
        lj.sweep(problems, x0=centres + 1)


@pytest.mark.slow
def test_a_linear_constraint_takes_named_variables_in_sorted_order():
    bounds = {"b": BRANIN_BOUNDS[1], "a": BRANIN_BOUNDS[0]}
    left = optimize.LinearConstraint([1, 0], ub=-1)
    found = lj.minimize(lambda x: branin([x["a"], x["b"]]), bounds, max_evals=100, constraints=left)
    assert (found.x["a"], found.fun) == pytest.approx((-np.pi, BRANIN_MINIMUM), abs=1e-4)
    with pytest.raises(ValueError, match="can't involve a Choice"):
        lj.minimize(len, bounds | {"a": lj.Choice([1, 2])}, constraints=left)
