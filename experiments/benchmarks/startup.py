"""Whole processes, as multiples of one that only imports jax, equinox and scipy.optimize."""

import os
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

README = (Path(__file__).parents[2] / "README.md").read_text()
EXAMPLE = next(
    each for each in re.findall(r"(?s)```python\n(.*?)```", README) if "lj.minimize(" in each
)


def seconds(*words: str) -> float:
    start = time.perf_counter()
    subprocess.run([sys.executable, *words], check=True, capture_output=True)
    return time.perf_counter() - start


for name, words in {"example": ("-c", EXAMPLE), "sweep": ("-m", "libre_jax", "sweep")}.items():
    with tempfile.TemporaryDirectory() as os.environ["LIBRE_JAX_CACHE"]:
        cold, bare, warm = seconds(*words), [], []
        for _ in range(4):
            bare.append(seconds("-c", "import jax, equinox, scipy.optimize"))
            warm.append(seconds(*words))
    unit = min(bare)
    print(f"{name}: cold {cold / unit:.1f}, warm {min(warm) / unit:.2f} times {unit:.2f} s")
