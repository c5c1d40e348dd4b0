"""XLA compiles for about 10 ms on each kernel, so their number sets the time to a first answer."""

from collections import Counter

import pytest
from functions import BRANIN_BOUNDS, branin

import libre_jax as lj
from libre_jax._host.kernel import LINKS_KERNELS
from libre_jax._host.programs import Program

RUNS = {
    "minimize": lambda: lj.minimize(branin, BRANIN_BOUNDS, max_evals=200),
    "sweep": lambda: lj.sweep(lj.problems.gkls(1), stop=lj.NearMinimizer()),
}
MOST = {
    "minimize": {"_opening_points": 3, "_begin": 217, "_turns": 600, "_absorb": 654},
    "sweep": {"_new_lanes": 22, "_advance": 383},
}
"""A tenth above the counts on JAX 0.12.2. The searches' programs are counted together."""


@pytest.mark.slow
@pytest.mark.optimized
@pytest.mark.skipif(not LINKS_KERNELS, reason="Older compilers fuse differently.")
@pytest.mark.parametrize("entry", RUNS)
def test_no_program_gains_kernels(monkeypatch, entry):
    compiled, found = Program.compiled, {}

    def noted(program, *arguments, **static):
        code = compiled(program, *arguments, **static)
        found[code.executable] = program.function.__name__
        return code

    monkeypatch.setattr(Program, "compiled", noted)
    RUNS[entry]()
    counts = Counter()
    for executable, name in found.items():
        counts[name] += executable.result().as_text().count(" fusion(")
    assert all(0 < counts[name] <= most for name, most in MOST[entry].items()), counts
    assert counts.keys() == MOST[entry].keys()
