"""A broken plug-in gives no figures, and a field can be one value."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from paths import ROOT

import libre_jax as lj
from libre_jax import partitions, strategies
from libre_jax._core.outcome import OutcomeShape
from libre_jax._inputs.bounds import as_space
from libre_jax._plan import admission
from libre_jax._plan.job import Job
from libre_jax._plan.setup import plan_for
from libre_jax._studies.tasks import plugins
from libre_jax.strategies import Bound, Estimate, Selection, whole

NEAR, BOX = lj.NearMinimizer(), [(0, 1)] * 2


def made(base, method="__call__", rule=None, **claims):
    members = {method: lambda self, *given: rule(*given)} | claims
    return type(base)("Mine", (base,), members)()


def as_bound(rule, **claims):
    return lj.libre(bound=made(Bound, rule=rule, **claims))


def as_estimate(rule, **claims):
    return lj.libre(lipschitz=made(Estimate, rule=rule, **claims))


def as_selection(rule, method="__call__", base=Selection):
    usual = {} if method == "__call__" else {"__call__": lambda self, given: given.valid}
    return lj.libre(selection=made(base, method, rule, **usual))


def as_partition(method, rule):
    return lj.libre(partition=made(partitions.BisectedBoxes, method, rule))


BROKEN = [
    (as_bound(lambda cell, L: jnp.nan * cell.lowest), r"Mine.__call__ returns NaN"),
    (as_bound(lambda c, L: c.lowest - L * c.diameter / 2, linear=True), "Mine declares linear"),
    (as_bound(lambda cell, L: cell.values - L), r"Mine.__call__ must return one number.*\(3,\)"),
    (as_bound(lambda cell, L: None), r"Mine.__call__ must return one number"),
    (as_bound(lambda cell, L: 0.0 if L > 0 else 1.0), "raised in Mine.__call__"),
    (as_estimate(lambda cell, context: jnp.sqrt(-context.steepest)), "Mine.__call__ returns NaN"),
    (as_estimate(lambda cell, context: cell.steepest_edge, uniform=True), "Mine declares uniform"),
    (as_estimate(lambda cell, context: context.typical), "Mine .*declare needs_typical"),
    (as_estimate(lambda cell, context: 2 * context.largest), "Mine .*declare needs_largest"),
    (as_estimate(lambda cell, context: context.nearby), "Mine .*NeighbourEstimate"),
    (as_selection(lambda given: jnp.argmin(given.bound)), "Mine.__call__ must return a boolean"),
    (as_selection(lambda given: given.bound < given.mean), "Mine .*declare needs_mean"),
    (as_selection(lambda given: given.bound[:3], "threshold"), "Mine.threshold must return"),
    (
        as_selection(lambda cell, entry: [cell.values], "rankings", strategies.RankedSelection),
        "Mine.rankings must return",
    ),
    (as_partition("sample", lambda cell: cell.centre), "Mine.sample must return a row of 2"),
    (as_partition("size", lambda cell: cell.sides), "Mine.size must return one number"),
    (
        lj.hybrid(starts=[made(strategies.StartRule, rule=lambda *given: jnp.zeros(5))]),
        "Mine.__call__ must return one point",
    ),
]


@pytest.mark.parametrize(("algorithm", "message"), BROKEN)
def test_every_entry_refuses_a_broken_plug_in_before_any_trial(algorithm, message):
    paid = []
    for entry in (
        lambda: lj.sweep(lj.problems.gkls(1, numbers=1), algorithm, stop=NEAR),
        lambda: lj.solve(jnp.sum, BOX, (), algorithm),
        lambda: lj.minimize(paid.append, BOX, (), algorithm),
    ):
        with pytest.raises((ValueError, TypeError), match=message):
            entry()
    assert paid == []


def test_a_study_refuses_a_false_declaration_before_it_runs(folder):
    from libre_jax import studies

    (folder / "mine.py").write_text(
        "import libre_jax as lj\nclass Half(lj.strategies.Bound):\n    linear = True\n"
        "    def __call__(self, cell, L):\n        return cell.lowest - L * cell.diameter / 2"
    )
    (folder / "study.toml").write_text(
        'problems = {family = "gkls", class = 1}\n'
        'algorithms = {name = "libre", bound = "mine.py:Half"}'
    )
    with pytest.raises(studies.ExperimentError, match="Half declares linear"):
        studies.run("study.toml")


def admit(algorithm, dimension=2, objectives=1):
    job = Job(as_space([(0, 1)] * dimension)[0], OutcomeShape(objectives), 100, sweeps=True)
    return plan_for(algorithm, job)


def test_built_in_strategies_are_not_probed_and_a_plug_in_once():
    admission._probe.cache_clear()
    for algorithm in (lj.libre(bound="all_verts"), lj.hybrid(), lj.catalogue["ADC"]()):
        admit(algorithm)
    assert admission._probe.cache_info().misses == 0
    for weights in ([1.0, 0.0, 0.0], [0.7, 0.2, 0.1]):
        admit(lj.libre(bound=Weighted(weights)))
    assert admission._probe.cache_info().misses == 1


def test_each_setting_of_a_batch_must_keep_a_declaration():
    class Scaled(Bound):
        factor: float
        linear = True

        def __call__(self, cell, lipschitz):
            return cell.lowest - self.factor * lipschitz * cell.diameter

    admit(lj.libre(bound=Scaled(np.ones(2))))
    with pytest.raises(ValueError, match="Scaled declares linear"):
        admit(lj.libre(bound=Scaled(np.array([1, 0.9]))))


@pytest.mark.parametrize("dimension", [1, 3])
def test_sound_plug_ins_are_admitted(dimension, monkeypatch):
    """The catalogue is written as plug-ins are, so here it is treated as one."""
    monkeypatch.setattr(admission, "plug_in_of", lambda part: type(part).__name__)
    names = "DIRECT-m", "MrDIRECT", "ADC", "DIRECT-GL", "HALRECT-IO", "1-DBDP-IA"
    files = [plugins.load(f"{ROOT}/strategies/{name}.py:algorithm") for name in ("halo", "learned")]
    for build in [*(lj.catalogue[name] for name in names), *files]:
        assert admit(build(), dimension).name == build().name


class Weighted(Bound):
    weights: jax.Array = whole()
    linear = True

    def __call__(self, cell, lipschitz):
        return self.weights @ cell.values - lipschitz * cell.diameter

    def traced(self, cell):
        return {"size": cell.diameter}


class Gappy(Weighted):
    """It is NaN for the cells whose lowest value is below a level."""

    level: float = -0.5

    def __call__(self, cell, lipschitz):
        return super().__call__(cell, lipschitz) + 0 * jnp.sqrt(cell.lowest - self.level)


def test_whole_weights_make_one_run_and_a_later_nan_is_counted_and_named():
    problems, options = lj.problems.gkls(1), {"stop": NEAR, "max_evals": 1000, "trace": True}
    result = lj.sweep(problems, lj.libre(bound=Gappy([1, 0, 0.0], -2.0)), **options)
    assert (result.nfev.shape, result.nfev.mean(), result.nnan.sum()) == ((100,), 151.92, 0)
    np.testing.assert_allclose(result.trace.own["size"], result.trace.mean_size)
    with pytest.warns(RuntimeWarning, match=r"of 100 runs: Gappy.__call__ returned NaN"):
        result = lj.sweep(problems, lj.libre(bound=Gappy([1, 0, 0.0])), **options)
    np.testing.assert_array_equal(result.nnan > 0, result.fun < -0.5)
    assert "Gappy.__call__" in result.message[result.nnan.argmax()]
    assert "nnan" in repr(result)
    assert strategies.check(Weighted([0.7, 0.2, 0.1])) == []


class Network(Bound):
    net: eqx.nn.MLP = whole()
    order: jax.Array = whole([2, 1, 0])
    seed: int = 0
    linear = True

    def __call__(self, cell, lipschitz):
        rises, tilt = (
            cell.values[self.order] - cell.lowest,
            jax.random.uniform(jax.random.key(self.seed)),
        )
        return cell.lowest + tilt * self.net(rises) * rises[0] - lipschitz * cell.diameter


@pytest.mark.slow
def test_networks_and_seeds_make_a_population_whose_next_generation_compiles_nothing(compilations):
    def generation(first):
        nets = (eqx.nn.MLP(3, "scalar", 4, 1, key=jax.random.key(first + i)) for i in range(3))
        return [lj.libre(bound=Network(net, seed=np.arange(2))) for net in nets]

    problems, (old, new) = lj.problems.gkls(1, numbers=range(1, 6)), map(generation, (0, 3))
    lj.sweep(problems, old, max_evals=200)
    compilations.clear()
    result, alone = (lj.sweep(problems, each, max_evals=200) for each in (new, new[1]))
    assert (result.nit.shape, compilations) == ((3, 2, 5), [])
    np.testing.assert_array_equal(result[1].nit, alone.nit)
    assert len(np.unique(result.nit.reshape(6, 5), axis=0)) == 6
    assert (
        result.to_dataframe().seed.tolist()
        == [0] * 5 + [1] * 5 + [0] * 5 + [1] * 5 + [0] * 5 + [1] * 5
    )


@pytest.mark.slow
def test_minimize_takes_a_whole_field_and_counts_nans_too():
    algorithm = lj.libre(bound=Gappy([0.7, 0.2, 0.1], 0.1))
    with pytest.warns(RuntimeWarning, match="Gappy.__call__ returned NaN"):
        result = lj.minimize(lambda x: x @ x, BOX, (), algorithm, 50)
    assert result.nnan > 0
    assert "Gappy.__call__" in result.message


class Farthest(strategies.Tightness):
    def __call__(self, points, values, bounds, lipschitz):
        return jnp.linalg.norm(values - bounds, axis=1).max()


@pytest.mark.slow
def test_own_tightness_and_inner_optimizer_on_pairs_of_gkls_functions():
    def midway(cell, lipschitz):
        return cell.lowest - lipschitz * cell.diameter

    problems, ours = lj.problems.gkls_pairs(1, numbers=[1, 100]), strategies.AllVertices(midway)
    members = [lj.libre(bound=ours, tightness=Farthest()), lj.libre(tightness="vertex_distance")]
    result = lj.sweep(problems, members, max_evals=200, history=True)
    np.testing.assert_array_equal(*result.history.x)
    single = lj.problems.gkls(1)
    assert problems[1]([0.3, 0.1]).tolist() == [single[99]([0.3, 0.1]), single[0]([0.3, 0.1])]

    volumes = lj.hypervolume(result, problems.reference)
    assert volumes.tolist() == [[lj.hypervolume(f, [8, 8]) for f in own] for own in result.fun]
    np.testing.assert_allclose(lj.measures.hypervolume_history(result, [8, 8])[..., -1], volumes)
    assert lj.measures.igd_plus(result, result.fun[0, 0])[:, 0].tolist() == [0, 0]
    assert lj.measures.uniformity(result[0]).shape == (2,)
    assert [len(ax.collections) for ax in lj.plot.front(result)] == [2, 2]
    assert result.to_xarray().fun.dims == ("member", "problem", "point", "objective")


@pytest.mark.parametrize(
    "strategy",
    [
        strategies.Improvement(),
        strategies.SignedDistance(),
        strategies.WorstCase(),
        strategies.Grid(),
        strategies.Descents(),
        partitions.Simplices(),
        Farthest(),
    ],
    ids=lambda strategy: type(strategy).__name__,
)
def test_the_check_accepts_our_own_parts(strategy):
    assert strategies.check(strategy) == []


def test_the_check_finds_a_broken_tightness():
    assert "one float" in strategies.check(made(strategies.Tightness, rule=lambda *a: a[2]))[0]
    with pytest.raises(ValueError, match=r"Mine.spacing must return"):
        admit(lj.libre(tightness=made(strategies.FrontTightness, "spacing", jnp.abs)), objectives=2)
