"""The named algorithms make the very trials that they made in release 0.3.0."""

import numpy as np
import pytest
import snapshot

from libre_jax._presets import PRESETS


def test_every_preset_but_the_default_is_pinned():
    assert set(PRESETS) - set(snapshot.ALGORITHMS) == {"hybrid"}


@pytest.mark.slow
@pytest.mark.parametrize(("name", "dimension"), snapshot.PINNED)
def test_a_named_algorithm_keeps_its_trials(name, dimension):
    found = snapshot.taken(name, dimension)
    np.testing.assert_allclose(found, snapshot.stored(name, dimension), rtol=0, atol=1e-8)
