import math
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from functions import bowl_args, bumpy, random_args, stacked

import libre_jax as lj

SQUARE = [(0, 1)] * 2


def solve(args, alpha=0.4, max_evals=300, capacity=lj.Capacity(320), **options):  # noqa: B008
    return lj.solve(
        bumpy, SQUARE, args, lj.libre(alpha), max_evals, capacity=capacity, history=True, **options
    )


def test_under_jit_and_vmap_each_lane_is_its_own_run(x64):
    problems, alphas = [random_args(2, 0), bowl_args(2, 0.0), bowl_args(2, np.nan)], [0.1, 0.4, 1.0]
    batch = jax.jit(jax.vmap(solve))(stacked(*problems), jnp.array(alphas))
    for lane, (args, alpha) in enumerate(zip(problems, alphas, strict=True)):
        alone = solve(args, alpha)
        np.testing.assert_array_equal(batch.history.x[lane], alone.history.x)
        assert batch.status[lane] == alone.status
    assert batch.success.tolist() == [True, True, False]
    assert "No value was finite" in batch.message[2]


def test_float32_is_kept_and_the_global_setting_untouched():
    result = solve(bowl_args(2, centre=0.3))
    assert result.x.dtype == result.fun.dtype == jnp.float32
    np.testing.assert_allclose(result.x, 0.3, atol=0.02)
    assert not jax.config.jax_enable_x64


@pytest.mark.parametrize("budget", [1, 3, 4, 5, 77])
def test_the_budget_is_hard_and_cuts_the_same_run(x64, budget):
    whole, cut = (
        solve(random_args(2, 0)),
        solve(random_args(2, 0), max_evals=budget, capacity=lj.Capacity(320, None, 96)),
    )
    assert cut.nfev == budget
    np.testing.assert_array_equal(cut.history.x[:budget], whole.history.x[:budget])
    assert cut.fun == whole.history.fun[:budget].min()


def test_other_data_and_alpha_compile_nothing(x64, compilations):
    solve(random_args(2, 0))
    compilations.clear()
    solve(random_args(2, 1), alpha=1)
    assert not compilations


def test_a_full_array_is_a_status_that_names_the_capacity_to_ask_for(x64):
    result = solve(random_args(2, 0), max_evals=1000)
    assert result.status == lj.Status.FULL
    assert not result.success
    assert int(re.search(r"Capacity\(trials=(\d+)", result.message)[1]) >= 1000


def test_any_of_several_stops_ends_the_run(x64):
    def run(target, gap, delta):
        stops = [lj.Target(target), lj.Gap(gap), lj.NearMinimizer([0.3, 0.3], delta)]
        return solve(bowl_args(2, centre=0.3), stop=stops)

    result = run(1e-3, 0, 0)
    assert (result.status, result.success) == (lj.Status.TARGET, True)
    assert result.first_hit == 1 + np.argmax(result.history.fun <= 1e-3)
    assert run(-1, 0.2, 0).status == lj.Status.GAP
    near = run(-1, 0, 1e-3)
    assert near.first_hit == 1 + np.argmax((abs(near.history.x - 0.3) <= 1e-3**0.5).all(axis=1))
    missed = run(-1, 0, 0)
    assert (missed.status, missed.success, missed.first_hit) == (lj.Status.MAX_EVALS, False, 0)


@pytest.mark.parametrize(
    "fun",
    [
        lambda x: np.sin(np.asarray(x)).sum(),
        lambda x: math.sin(x[0]),
        lambda x: x[0] if x[0] > 0 else -x[0],
    ],
)
def test_an_untraceable_objective_is_sent_to_minimize(fun):
    with pytest.raises(TypeError, match=r"can't trace.*minimize"):
        lj.solve(fun, SQUARE)
    with pytest.raises(TypeError, match=r"can't trace.*minimize"):
        lj.sweep(lj.ProblemSet(fun, SQUARE))


@pytest.mark.parametrize("entry", [lj.solve, lj.minimize])
@pytest.mark.parametrize(
    "bad", [(1, 0), (0, np.inf), (np.nan, 1), (0,), (0, 1, 2), (None, 1), "ab"]
)
def test_bad_bounds_name_the_variable(entry, bad):
    with pytest.raises(ValueError, match="variable 1"):
        entry(jnp.sum, [(0, 1), bad])


@pytest.mark.parametrize("entry", [lj.solve, lj.minimize])
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": []}, "empty"),
        ({"max_evals": 0}, "max_evals"),
        ({"max_evals": 2.5}, "max_evals"),
        ({"algorithm": lj.libre}, "built by a call"),
        ({"algorithm": lj.libre([0.1, 0.2])}, "use sweep"),
        ({"stop": 0.1}, "is no stop"),
        ({"stop": lj.NearMinimizer()}, "known minimizer"),
        ({"bounds": [(0, 1)] * 15, "algorithm": lj.libre()}, r"15!.*direct\(\)"),
        ({"bounds": [(0, 1)] * 100, "algorithm": lj.disimpl_c()}, r"100!.*direct\(\)"),
        ({"algorithm": lj.pijavskij_shubert(1)}, "one variable"),
    ],
)
def test_bad_arguments_are_refused_before_any_compiling(entry, options, message, compilations):
    with pytest.raises((ValueError, TypeError), match=message):
        entry(jnp.sum, **{"bounds": SQUARE, **options})
    assert not compilations
