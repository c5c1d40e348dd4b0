"""The published algorithms, beside their published counts and a plain reference.

All runs of one algorithm have the same shapes, so that it compiles once.
"""

import numpy as np
import pytest
import toolbox

import libre_jax as lj
from libre_jax._studies.reporting.library import published_trials

STEADY = ["Booth", "Branin01", "GoldsteinPrice", "McCormick"]
RUGGED = ["Eggholder", "Langermann"]
NAMES, BUDGET = list(lj.catalogue), 2500


def problems_of(study):
    return lj.problems.directgolib(2, study=study, names=STEADY + RUGGED)


def beside_published(name, study, **options):
    """Our counts and the published ones, on the functions without ties."""
    problems = problems_of(study)
    stop = lj.Target(problems.minima + 1e-4 * np.where(problems.minima, abs(problems.minima), 1))
    found = lj.sweep(
        problems, lj.catalogue[name](**options), stop=stop, max_evals=BUDGET, history=True
    )
    published = [published_trials()[study, function, 2][name] for function in STEADY]
    return found.nfev[: len(STEADY)], np.array(published)


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES[:16])
def test_it_gives_the_published_counts_and_on_other_boxes_the_references_trials(name):
    np.testing.assert_array_equal(*beside_published(name, "TOMS"))
    usual, random = problems_of("TOMS"), np.random.default_rng(0)
    boxes = usual.bounds + np.ptp(usual.bounds, axis=2, keepdims=True) * random.uniform(
        -0.2, 0.2, usual.bounds.shape
    )
    problems = lj.ProblemSet(usual.fun, boxes, usual.args)
    never = lj.Target(np.full(len(problems), -1e9))
    found = lj.sweep(problems, lj.catalogue[name](), stop=never, max_evals=BUDGET, history=True)
    # Deeper than this, the rules without an epsilon compare values that differ by rounding alone.
    budget = (
        250
        if name
        in (
            "DIRECT-G",
            "DIRECT-L",
            "DIRECT-GL",
            "Aggressive DIRECT",
            "DIRECT-restart",
            "MrDIRECT075",
        )
        else 900
    )
    for problem, values in zip(problems, found.history.fun, strict=True):
        expected = toolbox.values_of(name, problem, budget)
        np.testing.assert_allclose(np.sort(values[: len(expected)]), expected, 1e-9, 1e-9)


@pytest.mark.slow
def test_halrect_comes_near_its_published_counts():
    ours, published = beside_published("HALRECT-IA", "JOGO")
    np.testing.assert_allclose(ours, published, rtol=0.12)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "options"), [("N-DTC-GL", {"by_distance": True}), ("1-DBDP-IA", {})]
)
def test_a_member_of_the_family_gives_its_published_counts(name, options):
    np.testing.assert_array_equal(*beside_published(name, "JOGO", **options))


def test_each_entry_has_its_name_and_a_citation():
    assert len(NAMES) == 31
    for name, build in lj.catalogue.items():
        assert build().name == name
        assert "doi:" in build.__doc__ or "report" in build.__doc__


def test_a_wrong_name_or_option_is_explained():
    with pytest.raises(KeyError, match="Did you mean 'PLOR'"):
        lj.catalogue["PLOT"]
    with pytest.raises(ValueError, match="epsilon"):
        lj.catalogue["PLOR"](epsilon=-1)
    assert "DIRECT-X" not in lj.catalogue


def test_a_checkpoint_holds_an_algorithm_of_the_catalogue(tmp_path):
    lj.Optimizer([(0, 1)] * 2, lj.catalogue["HALRECT-GL"]()).save(path := tmp_path / "run")
    assert "HALRECT-GL" in repr(lj.Optimizer.load(path))
