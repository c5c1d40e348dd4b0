"""What XLA's CUDA compiler makes for an H100. It needs the extra `cuda-compiler`, and no card."""

import importlib.util
import json
import os
import subprocess
import sys

import pytest
from paths import ROOT

from libre_jax._host.machine_code import Code

APART = ROOT / "build" / "cuda"
"""CI installs the compiler here, so that no other test's JAX looks for a card."""
needs_the_compiler = pytest.mark.skipif(
    not APART.is_dir() and not importlib.util.find_spec("jax_cuda12_plugin"),
    reason="The extra cuda-compiler isn't installed, so nothing is compiled for a GPU",
)


def printed(*words):
    paths = os.pathsep.join(filter(None, [os.environ.get("PYTHONPATH"), str(APART)]))
    environment = os.environ | {"PYTHONPATH": paths, "JAX_PLATFORMS": "cpu"}
    del environment["XLA_FLAGS"]
    words = sys.executable, "-W", "ignore", *words
    return json.loads(subprocess.check_output(words, cwd=ROOT, env=environment, timeout=900))


@pytest.mark.slow
@needs_the_compiler
def test_the_command_shows_libres_turn():
    (row,) = printed(
        "-m", "libre_jax", "device", "--for", "h100", "--algorithm", "libre", "--format", "json"
    )
    assert 30 < row["kernels"] <= 95
    assert (row["waits"], row["lanes"]) == (0, 4000)
    assert max(row["lanes"] * row["lane_bytes"] / 2**30, row["GiB_used"]) < 12
    assert row["iterations"] <= row["turns"] <= 1.15 * row["iterations"]
    assert row["bytes_copied"] < 4096 * 1024


STUDY = """
import json, runpy, sys, numpy as np, libre_jax as lj
from dataclasses import replace
from libre_jax._drivers.sweeps.forecast import forecast
from libre_jax._host.cards import CARDS
from libre_jax._plan.job import Options
algorithm = {
    "all_verts": lj.libre(bound="all_verts"), "local": lj.libre(lipschitz="local"),
    "direct": lj.direct(), "learned": runpy.run_path("strategies/learned.py")["algorithm"](),
}[sys.argv[1]]
options = Options(replace(algorithm, alpha=np.linspace(1, 40, 40) / 40), None, lj.NearMinimizer())
card = CARDS["h100"].device()
found = forecast(lj.problems.gkls(4), options, card, 30 << 30, sys.argv[1] == "direct")
code, turn = found.code, found.code.cost_of(found.turn)
print(json.dumps({
    "kernels": turn.kernels, "waits": turn.waits,
    "copy": code.cost_of(code.entry).largest / found.lanes,
    "shapes": " ".join(each.shape for each in code.launched(found.turn)),
    "used": found.program_bytes / (found.lanes * found.lane_bytes),
}))
"""
KERNELS = {"all_verts": 113, "local": 124, "direct": 98, "learned": 104}
"""A twentieth above the counts of XLA's CUDA compiler 0.12.1."""


@pytest.mark.slow
@needs_the_compiler
@pytest.mark.parametrize("name", KERNELS)
def test_a_turn_is_straight_and_nothing_large_is_copied(name):
    found = printed("-c", STUDY, name)
    assert (found["waits"], found["kernels"] <= KERNELS[name]) == (0, True), found["kernels"]
    # The smallest array of trials or cells has 16 KiB for each lane.
    assert found["copy"] < 16 << 10
    assert found["used"] < 1.25
    # The grid of all_verts has 288 points.
    assert "288" not in found["shapes"].replace("[", ",").replace("]", ",").split(",")


FIT = """
import json, jax.numpy as jnp, numpy as np, libre_jax as lj
from libre_jax._host.cards import CARDS
from libre_jax._host.machine_code import Code
from libre_jax._host.programs import Program
compiled, loops, card = Program.compiled, {}, CARDS["h100"].device()
def also_for_the_card(program, *arrays, **static):
    if (name := program.function.__name__) not in loops:
        code = Code(program.compiled_for(card, *arrays, **static).as_text())
        loops[name] = sum(each.kind == "while" for each in code.launched(code.entry))
    return compiled(program, *arrays, **static)
Program.compiled = also_for_the_card
t = np.linspace(0, 5, 30)
y = 3 * np.exp(-t) + 0.01 * np.sin(9 * t)
lj.fit(lambda t, a, k: a * jnp.exp(-k * t), t, y, [(0, 9), (0.1, 5)])
print(json.dumps(loops))
"""


@pytest.mark.slow
@needs_the_compiler
def test_the_only_loop_on_data_in_a_fit_is_that_over_its_steps():
    loops = printed("-c", FIT)
    assert len(loops) > 2
    assert {name: count for name, count in loops.items() if count} == {"_descents": 1}


TEXT = """
%body (p: (s32[], f32[8,4])) -> (s32[], f32[8,4]) {
  %p = (s32[], f32[8,4]{1,0}) parameter(0)
  %a = f32[8,4]{1,0} fusion(%p), kind=kLoop, calls=%fused
  ROOT %b = f32[8,4]{1,0} copy(%a)
}

%test (p: (s32[], f32[8,4])) -> pred[] {
  ROOT %c = pred[] fusion(%p), kind=kLoop, calls=%compare
}

ENTRY %main (x: f32[8,4]) -> f32[8,4] {
  %w = (s32[], f32[8,4]) while(%x), condition=%test, body=%body, {"known_trip_count":{"n":"3"}}
  ROOT %v = (s32[], f32[8,4]{1,0}) while(%w), condition=%test, body=%body
}
"""


def test_every_pass_of_a_fixed_loop_counts_and_a_loop_on_data_is_a_wait():
    assert Code(TEXT).cost_of("%main")[:4] == (3 * 2 + 3, 1, 4 * 128, 128)


@pytest.mark.skipif(importlib.util.find_spec("jax_cuda12_plugin"), reason="The compiler is there.")
def test_without_the_compiler_the_command_says_how_to_get_it(command):
    assert 'pip install ".[cuda-compiler]"' in command("device", "--for", "H100", code=2)
