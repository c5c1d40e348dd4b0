"""Time each format of a report on made-up runs: 20 algorithms, 50 seeds, 100 functions."""

import tempfile
import time
from pathlib import Path

import numpy as np

from libre_jax import studies
from libre_jax._studies.reading import experiment
from libre_jax._studies.store import Store
from libre_jax._studies.tasks.task import Row, TaskResult

folder, random = Path(tempfile.mkdtemp()), np.random.default_rng(0)
(file := folder / "study.toml").write_text(f"""problems = {{family = "gkls", class = 1}}
algorithms = {{name = "cma", step = {np.arange(1, 21).tolist()}, seed = "1-50"}}""")
store = Store(db := folder / "runs.sqlite")
for entry in experiment.read(file).entries:
    rows = []
    for number in range(1, 101):
        trials = np.cumsum(random.integers(1, 20 + 3 * entry.task.options["step"], 20))
        course = np.column_stack([trials, np.geomspace(2, 1e-3, 20) - 1])
        counts = number, 2, True, int(trials[-1]), int(trials[-1]), None, course[-1, 1]
        rows.append(Row(*counts, course=course.tobytes(), minimum=-1.0, nans=0))
    store.save(entry.task, TaskResult(rows, None, 0.0, {}))

for options in (
    {},
    {"measure": "profile"},
    {"format": "html"},
    {"format": "latex", "figures": folder},
):
    start = time.perf_counter()
    studies.report(file, db, **options)
    print(f"{options or 'markdown'}: {time.perf_counter() - start:.1f} s")
